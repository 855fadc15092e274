"""From samples of the outputs to samples of objectives and constraints.

Linear objectives are computed here. The user's callables run through autograd, for their part
alone, on a tensor with the shape and dtype that BoTorch would pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.multi_objective.objective import (
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.acquisition.objective import IdentityMCObjective, LinearMCObjective
from torch import Tensor

from botorch_dbe.errors import no_gradient
from botorch_dbe.evaluators.backend import Array, Backend
from botorch_dbe.evaluators.reading import Surrogate
from botorch_dbe.evaluators.recognition import Unsupported, alteration

# Derivatives by the objectives and constraints -> by the outputs' samples, and by X.
OutcomePullback = Callable[[Sequence[Array]], tuple[list[Array], Array | None]]
Combination = list[tuple[int, float]]  # Pairs of output and weight.


@dataclass(frozen=True)
class Outcomes:
    """Maps `b x q x S` samples, one array per output, to the objectives' and then the constraints'.

    The objectives are `combinations` of outputs, or else the result of `objective`.
    """

    xp: Backend
    dtype: torch.dtype
    combinations: list[Combination]
    objective: Any
    constraints: Sequence[Callable[[Tensor], Tensor]]

    def __call__(self, samples: Sequence[Array], X: Array) -> tuple[list[Array], OutcomePullback]:
        linear = [_combine([(samples[j], w) for j, w in terms]) for terms in self.combinations]
        called, through_callables = self._call(samples, X)

        def pullback(by: Sequence[Array]) -> tuple[list[Array], Array | None]:
            by_samples, by_X = through_callables(by[len(linear) :])
            for by_objective, terms in zip(by, self.combinations):
                for j, weight in terms:
                    term = _combine([(by_objective, weight)])
                    by_samples[j] = term if by_samples[j] is None else by_samples[j] + term
            return [self.xp.zeros_like(samples[0]) if s is None else s for s in by_samples], by_X

        return linear + called, pullback

    def _call(self, samples: Sequence[Array], X: Array) -> tuple[list[Array], OutcomePullback]:
        xp = self.xp
        if self.objective is None and not self.constraints:
            return [], lambda by: ([None] * len(samples), None)
        b, q, S = samples[0].shape
        points = xp.to_torch(X).to(self.dtype, copy=True)
        Y = points.new_empty(S, b, q, len(samples))
        for j, output in enumerate(samples):
            Y[..., j] = xp.to_torch(output).permute(2, 0, 1)
        for leaf in (Y, points):
            leaf.requires_grad_(torch.is_grad_enabled())
        results = []
        if self.objective is not None:
            values = self.objective(Y, X=points)
            results = list(values.unbind(-1)) if values.ndim == 4 else [values]
        results += [constraint(Y) for constraint in self.constraints]
        if any(result.shape != (S, b, q) for result in results):
            raise Unsupported("an objective or constraint changes the shape of the samples")

        def pullback(by: Sequence[Array]) -> tuple[list[Array], Array | None]:
            live = [i for i, result in enumerate(results) if result.requires_grad]
            seeds = [xp.to_torch(by[i]).permute(2, 0, 1).to(results[i].dtype) for i in live]
            by_Y = by_X = None
            if live:
                roots = [results[i] for i in live]
                by_Y, by_X = torch.autograd.grad(roots, (Y, points), seeds, allow_unused=True)
            elif not self.combinations:
                raise no_gradient()
            by_samples: list[Array] = [None] * len(samples)
            if by_Y is not None:
                by_samples = list(xp.from_torch(by_Y.permute(3, 1, 2, 0).contiguous()))
            return by_samples, None if by_X is None else xp.from_torch(by_X)

        return [xp.from_torch(r.detach().permute(1, 2, 0).contiguous()) for r in results], pullback


def _combine(terms: Sequence[tuple[Array, float]]) -> Array:
    first, *others = (array if weight == 1.0 else weight * array for array, weight in terms)
    return sum(others, first)


def read_outcomes(objective: Any, constraints: Any, surrogate: Surrogate, m: int) -> Outcomes:
    """`objective` is None for a head that has none."""
    combinations = [] if objective is None else _as_combinations(objective, m)
    called = objective if combinations is None else None
    return Outcomes(surrogate.xp, surrogate.dtype, combinations or [], called, constraints or [])


def _as_combinations(objective: Any, m: int) -> list[Combination] | None:
    kind = type(objective)
    if not issubclass(kind, torch.nn.Module) or alteration(objective):
        return None
    if kind is IdentityMCObjective and m == 1:
        return [[(0, 1.0)]]
    if kind is LinearMCObjective:
        return [list(enumerate(objective.weights.tolist()))]
    if kind in (IdentityMCMultiOutputObjective, WeightedMCMultiOutputObjective):
        chosen = objective.outcomes.tolist() if hasattr(objective, "outcomes") else range(m)
        weights = (
            objective.weights.tolist() if hasattr(objective, "weights") else [1.0] * len(chosen)
        )
        if len(weights) == len(chosen):
            return [[pair] for pair in zip(chosen, weights)]
    return None


def read_etas(eta: Any, count: int) -> list[float]:
    """The constraints' temperatures. BoTorch rounds a plain number to the default dtype."""
    if not count:
        return []
    return (eta if isinstance(eta, Tensor) else torch.full((count,), eta, device="cpu")).tolist()
