"""Lays out a knowledge gradient's points so that its cost is linear in the number of fantasies.

A fantasy needs the covariance of its own point with the observed ones, and with no other fantasy's.
So the fantasies go in small groups, and each group gets a copy of the observed points.
"""

import math
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.acquisition.monte_carlo.affine import read_affine
from botorch_dbe.adapters.known import qMultiFidelityKnowledgeGradient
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
        self._projection: tuple[Array, Array] | None = None
        if not isinstance(acqf, qMultiFidelityKnowledgeGradient):
            return
        no_expansion = signature(qMultiFidelityKnowledgeGradient).parameters["expand"].default
        if acqf.expand is no_expansion and acqf.project is not None and surrogate.one_call:
            self._projection = _affine_projection(acqf, surrogate)
        if self._projection is None:
            self._ordered = surrogate.member.by_autograd(self._expanded_and_projected)
            some = self._xp.zeros((1, self.observed + self._fantasies, surrogate.d)) + 0.5
            self.observed = self._ordered(some)[0].shape[1] - self._fantasies

    def _observed_first(self, X: Array) -> tuple[Array, Pullback]:
        """The candidates, the pending points, and then the fantasies' points after `project`."""
        xp, q, p, projection = self._xp, self._q, self.observed, self._projection
        end = q + self._fantasies
        own = X[:, q:end] if projection is None else X[:, q:end] @ projection[0] + projection[1]

        def pullback(by: Array) -> Array:
            by_own = by[:, p:] if projection is None else by[:, p:] @ projection[0].T
            return xp.concatenate([by[:, :q], by_own, by[:, q:p]], 1)

        return xp.concatenate([X[:, :q], X[:, end:], own], 1), pullback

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


def _affine_projection(acqf: Any, surrogate: Surrogate) -> tuple[Array, Array] | None:
    """W and c, if `project` demonstrably maps x to x W + c, as BoTorch's own does."""
    d, xp = surrogate.d, surrogate.xp

    def features(X: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        return acqf.project(X).unbind(-1)

    columns = read_affine(features, surrogate, acqf.num_fantasies, 1, d, constants=True)
    if columns is None or len(columns) != d:
        return None
    weights = [[dict(column.terms).get(i, 0.0) for column in columns] for i in range(d)]
    return xp.from_list(weights), xp.from_list([column.offset for column in columns])
