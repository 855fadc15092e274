"""Increasing maps of one outcome, which make it easier for a GP to model.

Trials crowd where the search converges, often on a constraint's bound. A map that magnifies such a
crowd shows the GP a cliff, which then holds the search there. Both maps are built to avoid that.
"""

import numpy as np
from scipy.special import ndtri


class RankWarp:
    """Pulls the worse half of an objective's values in towards the median, by their ranks.

    Neighbours there end up no further apart than normal quantiles with the better half's spread,
    and no further apart than they were. The better half keeps its shape. The map is linear between
    the values, and its result is in units of that spread.

    Args:
        values: The observed values. Equal ones count once, so that a plateau is not the median.
        feasible: Those that satisfy the constraints. Their median is taken if it is the worse one.
        minimize: Whether lower values are better.
    """

    def __init__(self, values: np.ndarray, feasible: np.ndarray, minimize: bool) -> None:
        self.sign = -1.0 if minimize else 1.0
        gains = np.unique(self.sign * values)
        self.median = min(np.median(np.unique(self.sign * y)) for y in (values, feasible) if len(y))
        self.spread = np.sqrt(np.mean((gains[gains >= self.median] - self.median) ** 2)) or 1.0
        worse = gains[gains < self.median]
        count = 2 * len(worse) + (self.median in gains)
        quantiles = np.append(ndtri((np.arange(len(worse)) + 0.5) / count), 0.0)
        self.knots = np.append((worse - self.median) / self.spread, 0.0)
        gaps = np.minimum(np.diff(self.knots), np.diff(quantiles))
        self.images = np.append(-np.cumsum(gaps[::-1])[::-1], 0.0)

    def forward(self, y: np.ndarray) -> np.ndarray:
        gain = (self.sign * y - self.median) / self.spread
        return self.sign * _through(self.knots, self.images, gain)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        gain = _through(self.images, self.knots, self.sign * z)
        return self.sign * (self.median + self.spread * gain)


def _through(knots: np.ndarray, images: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Linear between the knots, which end at 0, and along their chord below. Above, it is y."""
    chord = images[0] / knots[0] if len(knots) > 1 else 1.0
    return np.interp(y, knots, images) + chord * np.minimum(y - knots[0], 0) + np.maximum(y, 0)


class Bilog:
    """sign(u) log(1 + |u|), where u is the distance from `bound` in units of its upper quartile."""

    def __init__(self, values: np.ndarray, bound: float) -> None:
        distances = np.abs(values[values != bound] - bound)
        self.bound, self.scale = bound, np.quantile(distances, 0.75) if len(distances) else 1.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.sign(y - self.bound) * np.log1p(np.abs(y - self.bound) / self.scale)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self.bound + self.scale * np.sign(z) * np.expm1(np.abs(z))
