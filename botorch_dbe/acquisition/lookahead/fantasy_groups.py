"""Lays out a knowledge gradient's points so that its cost is linear in the number of fantasies.

A fantasy needs the covariance of its own point with the observed ones, and with no other fantasy's.
So the fantasies go in small groups, and each group gets a copy of the observed points.
"""

import math
from typing import Any

import torch
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from torch import Tensor

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.pullbacks import Differentiable, Pullback

_MOST_IN_A_GROUP = 12


class FantasyGroups:
    """Maps `b x (q + num_fantasies + pending) x d` points to `(b count) x (observed + size) x d`.

    Attributes:
        count: The number of groups.
        size: The number of fantasies in each. Copies of the first one fill up the last group.
        observed: The number of points to be observed, after a multi-fidelity `expand`.
    """

    def __init__(self, acqf: Any, surrogate: Surrogate, q: int, pending: int) -> None:
        self._acqf, self._xp, self._q = acqf, surrogate.xp, q
        self._fantasies = acqf.num_fantasies
        self.count = math.ceil(self._fantasies / _MOST_IN_A_GROUP)
        self.size = math.ceil(self._fantasies / self.count)
        self.observed = q + pending
        self._ordered: Differentiable = self._observed_first
        if isinstance(acqf, qMultiFidelityKnowledgeGradient):
            self._ordered = surrogate.member.by_autograd(self._expanded_and_projected)
            some = self._xp.zeros((1, self.observed + self._fantasies, surrogate.d)) + 0.5
            self.observed = self._ordered(some)[0].shape[1] - self._fantasies

    def _observed_first(self, X: Array) -> tuple[Array, Pullback]:
        xp, q, end = self._xp, self._q, self._q + self._fantasies

        def pullback(by: Array) -> Array:
            p = self.observed
            return xp.concatenate([by[:, :q], by[:, p:], by[:, q:p]], 1)

        return xp.concatenate([X[:, :q], X[:, end:], X[:, q:end]], 1), pullback

    def _expanded_and_projected(self, X: Tensor) -> Tensor:
        """Likewise, with the caller's `expand` and `project` in the shapes that they expect."""
        candidates, own, pending = X.tensor_split([self._q, self._q + self._fantasies], 1)
        observed = self._acqf.expand(torch.cat([candidates, pending], 1))
        if self._acqf.project is not None:
            own = self._acqf.project(own.transpose(0, 1)[:, :, None]).squeeze(2).transpose(0, 1)
        return torch.cat([observed, own], 1)

    def grouped(self, array: Array, filling: Array | None = None) -> Array:
        """`b x num_fantasies x ...` -> `b x count x size x ...`. The default filling is 0."""
        missing = self.count * self.size - self._fantasies
        if missing:
            filling = 0.0 * array[:, :1] if filling is None else filling
            array = self._xp.concatenate([array, *[filling] * missing], 1)
        return array.reshape(len(array), self.count, self.size, *array.shape[2:])

    def ungrouped(self, array: Array) -> Array:
        """The inverse of `grouped`."""
        return array.reshape(len(array), -1, *array.shape[3:])[:, : self._fantasies]

    def __call__(self, X: Array) -> tuple[Array, Pullback]:
        xp, p = self._xp, self.observed
        ordered, to_X = self._ordered(X)
        b, _, d = ordered.shape
        observed = xp.broadcast_to(ordered[:, None, :p], (b, self.count, p, d))
        points = xp.concatenate([observed, self.grouped(ordered[:, p:], ordered[:, p : p + 1])], 2)

        def pullback(by: Array) -> Array | None:
            by = by.reshape(points.shape)
            return to_X(xp.concatenate([by[:, :, :p].sum(1), self.ungrouped(by[:, :, p:])], 1))

        return points.reshape(-1, p + self.size, d), pullback
