"""From samples of the outputs to samples of objectives and constraints.

Weighted sums of the outputs are computed here. Other callables of the user's run through autograd,
for their part alone, on a tensor with the shape and dtype that BoTorch would pass.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition.multi_objective.objective import (
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.acquisition.objective import IdentityMCObjective, LinearMCObjective
from torch import Tensor

from botorch_dbe.acquisition.monte_carlo.affine import Combination, read_affine
from botorch_dbe.errors import no_gradient
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported, known_kind

_LINEAR = (
    *(IdentityMCObjective, LinearMCObjective),
    *(IdentityMCMultiOutputObjective, WeightedMCMultiOutputObjective),
)
# Derivatives by the objectives and constraints -> by the outputs' samples, and by X.
OutcomePullback = Callable[[Sequence[Array]], tuple[list[Array], Array | None]]


@dataclass(frozen=True)
class Outcomes:
    """Maps `b x q x S` samples, one array per output, to the objectives' and then the constraints'.

    The first results are `combinations` of outputs. `objective` and `constraints` give the rest.
    """

    xp: Backend
    dtype: torch.dtype
    combinations: list[Combination]
    objective: Any
    constraints: Sequence[Callable[[Tensor], Tensor]]

    @property
    def is_first_output(self) -> bool:
        return self.combinations == [Combination([(0, 1.0)])] and not self.constraints

    def __call__(self, samples: Sequence[Array], X: Array) -> tuple[list[Array], OutcomePullback]:
        if len(samples) == 1 and self.is_first_output:
            return list(samples), lambda by: (list(by), None)
        linear = [
            _combine([(samples[j], weight) for j, weight in terms], offset)
            for terms, offset in self.combinations
        ]
        called, through_callables = self._call(samples, X)

        def pullback(by: Sequence[Array]) -> tuple[list[Array], Array | None]:
            by_samples, by_X = through_callables(by[len(linear) :])
            for by_result, (terms, _) in zip(by, self.combinations):
                for j, weight in terms:
                    term = _combine([(by_result, weight)])
                    by_samples[j] = term if by_samples[j] is None else by_samples[j] + term
            return [self.xp.zeros_like(samples[0]) if s is None else s for s in by_samples], by_X

        return linear + called, pullback

    def called(self, Y: Tensor, X: Tensor) -> Iterator[Tensor]:
        if self.objective is not None:
            values = self.objective(Y, X=X)
            yield from values.unbind(-1) if values.ndim == 4 else [values]
        for constraint in self.constraints:
            yield constraint(Y)

    def _call(self, samples: Sequence[Array], X: Array) -> tuple[list[Array], OutcomePullback]:
        xp = self.xp
        if self.objective is None and not self.constraints:
            return [], lambda by: ([None] * len(samples), None)
        b, q, S = samples[0].shape
        leaves = [
            xp.to_torch(one).detach().requires_grad_(torch.is_grad_enabled())
            for one in (xp.stack([xp.permuted(one, (2, 0, 1)) for one in samples], -1), X)
        ]
        # Copies, and each result copied at once: a callable may write into what it is given.
        Y = leaves[0].to(self.dtype, copy=True, memory_format=torch.contiguous_format)
        points = leaves[1] if self.objective is None else leaves[1].to(self.dtype, copy=True)

        def kept(result: Tensor) -> Tensor:
            if result.shape != (S, b, q):
                raise Unsupported("an objective or constraint changes the shape of the samples")
            return result.to(torch.float64, copy=True)

        results = [kept(result) for result in self.called(Y, points)]

        def pullback(by: Sequence[Array]) -> tuple[list[Array], Array | None]:
            live = [i for i, result in enumerate(results) if result.requires_grad]
            if not live and not self.combinations:
                raise no_gradient()
            by_Y = by_X = None
            if live:
                seeds = [xp.to_torch(xp.permuted(by[i], (2, 0, 1))) for i in live]
                roots = [results[i] for i in live]
                by_Y, by_X = torch.autograd.grad(roots, leaves, seeds, allow_unused=True)
            by_samples: list[Array] = [None] * len(samples)
            if by_Y is not None:
                by_samples = list(xp.permuted(xp.from_torch(by_Y), (3, 1, 2, 0)))
            return by_samples, None if by_X is None else xp.from_torch(by_X)

        return [xp.permuted(xp.from_torch(result), (1, 2, 0)) for result in results], pullback


def _combine(terms: Sequence[tuple[Array, float]], offset: float = 0.0) -> Array:
    first, *others = (array if weight == 1.0 else weight * array for array, weight in terms)
    return sum(others, first + offset if offset else first)


def read_outcomes(
    objective: Any, constraints: Any, surrogate: Surrogate, S: int, q: int, m: int
) -> Outcomes:
    """For S samples of q points and m outputs. `objective` is None for a head that has none."""
    known = [] if objective is None else _as_combinations(objective, m)
    called = objective if known is None else None
    outcomes = Outcomes(surrogate.xp, surrogate.dtype, known or [], called, constraints or [])
    # A callable's numbers may change unseen, as in a closure: they hold only for a single call.
    readable = surrogate.one_call and (called is not None or constraints)
    if readable and (found := read_affine(outcomes.called, surrogate, S, q, m)):
        return replace(outcomes, combinations=(known or []) + found, objective=None, constraints=[])
    return outcomes


def _as_combinations(objective: Any, m: int) -> list[Combination] | None:
    kind = known_kind(objective, _LINEAR)
    if kind is IdentityMCObjective and m == 1:
        return [Combination([(0, 1.0)])]
    if kind is LinearMCObjective:
        return [Combination(list(enumerate(objective.weights.tolist())))]
    if kind in (IdentityMCMultiOutputObjective, WeightedMCMultiOutputObjective):
        chosen = objective.outcomes.tolist() if hasattr(objective, "outcomes") else range(m)
        weights = (
            objective.weights.tolist() if hasattr(objective, "weights") else [1.0] * len(chosen)
        )
        if len(weights) == len(chosen):
            return [Combination([pair]) for pair in zip(chosen, weights)]
    return None


def read_steps(eta: Any, fat: Any, constraints: Any) -> list[float]:
    """-1 / η for each constraint. BoTorch rounds a plain number to the default dtype."""
    if not isinstance(fat, bool):
        raise Unsupported("`fat` differs between constraints")
    if not constraints:
        return []
    etas = eta if isinstance(eta, Tensor) else torch.full((len(constraints),), eta, device="cpu")
    return [-1.0 / one for one in etas.tolist()]
