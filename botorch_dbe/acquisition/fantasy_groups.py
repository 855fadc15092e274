"""Lays out a knowledge gradient's points so that its cost is linear in the number of fantasies.

A fantasy needs the covariance of its own point with the observed ones, and with no other fantasy's.
So the fantasies' points go in small groups, and each group gets a copy of the observed points.
"""

import math

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback

_MAX_IN_A_GROUP = 12


def observed_first(
    xp: Backend, q: int, count: int, projection: tuple[Array, Array] | None
) -> Differentiable:
    """The candidates, the pending points, and then the `count` fantasies' points x W + c."""
    end = q + count

    def ordered(X: Array) -> tuple[Array, Pullback]:
        p = X.shape[1] - count
        own = X[:, q:end] if projection is None else X[:, q:end] @ projection[0] + projection[1]

        def pullback(by: Array) -> Array:
            by_own = by[:, p:] if projection is None else by[:, p:] @ projection[0].T
            return xp.concatenate([by[:, :q], by_own, by[:, q:p]], 1)

        return xp.concatenate([X[:, :q], X[:, end:], own], 1), pullback

    return ordered


class FantasyGroups:
    """Maps `b x (q + own + pending) x d` points to `(b count) x (observed + size) x d`.

    The `own` points are those of all fantasies.

    Attributes:
        count: The number of groups.
        size: The number of own points in each. Copies of the first one fill up the last group.
        observed: The number of points to be observed, after a multi-fidelity `expand`.
    """

    def __init__(self, xp: Backend, own: int, observed: int, ordered: Differentiable) -> None:
        self.xp, self.observed, self._own, self._ordered = xp, observed, own, ordered
        self.count = math.ceil(own / _MAX_IN_A_GROUP)
        self.size = math.ceil(own / self.count)

    def grouped(self, array: Array, filling: Array | None = None) -> Array:
        """`b x own x ...` -> `b x count x size x ...`. The default filling is 0."""
        missing = self.count * self.size - self._own
        if missing:
            filling = 0.0 * array[:, :1] if filling is None else filling
            array = self.xp.concatenate([array, *[filling] * missing], 1)
        return array.reshape(len(array), self.count, self.size, *array.shape[2:])

    def ungrouped(self, array: Array) -> Array:
        """The inverse of `grouped`."""
        return array.reshape(len(array), -1, *array.shape[3:])[:, : self._own]

    def __call__(self, X: Array) -> tuple[Array, Pullback]:
        xp, p = self.xp, self.observed
        ordered, to_X = self._ordered(X)
        b, _, d = ordered.shape
        observed = xp.broadcast_to(ordered[:, None, :p], (b, self.count, p, d))
        points = xp.concatenate([observed, self.grouped(ordered[:, p:], ordered[:, p : p + 1])], 2)

        def pullback(by: Array) -> Array | None:
            by = by.reshape(points.shape)
            return to_X(xp.concatenate([by[:, :, :p].sum(1), self.ungrouped(by[:, :, p:])], 1))

        return points.reshape(-1, p + self.size, d), pullback
