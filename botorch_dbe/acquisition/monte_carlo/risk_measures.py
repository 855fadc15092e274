"""Risk measures, which reduce the samples at the n_w copies of a point to one.

Each is the mean of a range of order statistics: the lowest few for CVaR, a single one for VaR and
the worst case, and all for the expectation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from botorch_dbe.adapters import known
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.recognition import known_kind


def _lower_quantile(measure: Any, dtype: torch.dtype) -> range:
    """torch rounds the quantile's position in the samples' dtype, so let it find the rank."""
    ranks = torch.arange(measure.n_w, dtype=dtype, device="cpu")
    rank = int(ranks.quantile(measure._q, interpolation="lower"))
    return range(rank, rank + 1)


def _tail(measure: Any, dtype: torch.dtype) -> range:
    return range(measure.n_w - measure.alpha_idx)


_RANKS: dict[type, Callable[[Any, torch.dtype], range]] = {
    known.CVaR: _tail,
    known.VaR: _lower_quantile,
    known.WorstCase: lambda measure, dtype: range(1),
    known.Expectation: lambda measure, dtype: range(measure.n_w),
    known.IndependentCVaR: _tail,
    known.IndependentVaR: lambda measure, dtype: _tail(measure, dtype)[-1:],
    known.MultiOutputWorstCase: lambda measure, dtype: range(1),
    known.MultiOutputExpectation: lambda measure, dtype: range(measure.n_w),
    known.MARS: _lower_quantile,
}


@dataclass(frozen=True)
class RiskMeasure:
    """Maps `b x (q n_w) x S` samples to `b x q x S`.

    Attributes:
        xp: The array backend.
        n_w: The number of copies of each point.
        ranks: The order statistics to average, counted from the lowest.
        preprocessing: The function of the model's outputs whose risk is measured.
    """

    xp: Backend
    n_w: int
    ranks: range
    preprocessing: Any

    def __call__(self, samples: Array) -> tuple[Array, Callable[[Array], Array]]:
        xp, first, count = self.xp, self.ranks.start, len(self.ranks)
        y = samples.reshape(len(samples), -1, self.n_w, samples.shape[-1])
        ordered = y if count == self.n_w else xp.sorted_along_rows(y)
        chosen = ordered[:, :, first : first + count]

        def pullback(by: Array) -> Array:
            # Each of the chosen samples gets by / count.
            by = by[:, :, None] / count
            if count == self.n_w:
                return xp.broadcast_to(by, y.shape).reshape(samples.shape)
            return (by * self._shares(y, ordered)).reshape(samples.shape)

        # NaN is sorted to the end, and must not be lost there.
        return chosen.sum(2) / count + 0.0 * ordered[:, :, -1], pullback

    def _shares(self, y: Array, ordered: Array) -> Array:
        """1 for the samples that have one of the ranks, else 0. Equal samples share equally."""
        stop = self.ranks.stop
        shares = self._among_lowest(y, ordered, stop)
        if self.ranks.start:
            shares = 1.0 * shares - 1.0 * self._among_lowest(y, ordered, self.ranks.start)
        return shares

    def _among_lowest(self, y: Array, ordered: Array, k: int) -> Array:
        last = ordered[:, :, k - 1 : k]
        if k == self.n_w or not self.xp.may_have(last == ordered[:, :, k : k + 1]):
            return y <= last
        ones = self.xp.ones_like(last)
        below, tied = (y < last) * ones, (y == last) * ones
        return below + tied * ((k - below.sum(2)) / tied.sum(2))[:, :, None]


def read_risk_measure(
    objective: Any, xp: Backend, dtype: torch.dtype, copies: int
) -> RiskMeasure | None:
    """None unless `objective` is a known risk measure over all `copies` of a point."""
    kind = known_kind(objective, _RANKS)
    if kind is None or objective.n_w != copies:
        return None
    is_mars = kind is known.MARS
    preprocessing = objective.chebyshev_objective if is_mars else objective.preprocessing_function
    return RiskMeasure(xp, copies, _RANKS[kind](objective, dtype), preprocessing)
