"""From samples of the outputs to samples of objectives and constraints.

Weighted sums of the outputs are computed here. Other callables, such as risk measures, run through
autograd, for their part alone, on a tensor with the shape and dtype that BoTorch would pass.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dbe.errors import Unsupported, no_gradient
from botorch_dbe.gp.backend import Array, Backend

# Derivatives by the objectives and constraints -> by the outputs' samples, and by X.
OutcomePullback = Callable[[Sequence[Array]], tuple[list[Array], Array | None]]


class Combination(NamedTuple):
    """An affine function of the model's outputs.

    Attributes:
        terms: Pairs of an output's index and its weight.
        offset: The constant that is added to the weighted sum.
    """

    terms: list[tuple[int, float]]
    offset: float = 0.0


@dataclass(frozen=True)
class Outcomes:
    """Maps `b x q x S` samples, one array per output, to the objectives' and then the constraints'.

    Attributes:
        xp: The array backend.
        dtype: The dtype in which the user's callables get their samples.
        combinations: The first results, which are affine in the outputs.
        objective: The user's objective, or None if there is none or `combinations` hold it.
        constraints: The user's outcome constraints, unless `combinations` hold them.
    """

    xp: Backend
    dtype: torch.dtype
    combinations: list[Combination]
    objective: Callable[..., Tensor] | None
    constraints: Sequence[Callable[[Tensor], Tensor]]

    @property
    def is_first_output(self) -> bool:
        """Whether the only result is the first output, unchanged."""
        return self.combinations == [Combination([(0, 1.0)])] and not self.constraints

    def __call__(self, samples: Sequence[Array], X: Array) -> tuple[list[Array], OutcomePullback]:
        if len(samples) == 1 and self.is_first_output:
            return list(samples), lambda by: (list(by), None)
        linear = [
            _combine([(samples[j], weight) for j, weight in terms], offset)
            for terms, offset in self.combinations
        ]
        called, through_callables = self._by_autograd(samples, X)

        def pullback(by: Sequence[Array]) -> tuple[list[Array], Array | None]:
            by_samples, by_X = through_callables(by[len(linear) :])
            # result = offset + Σ weight sample, so each sample gets weight by_result.
            for by_result, (terms, _) in zip(by, self.combinations):
                for j, weight in terms:
                    term = _combine([(by_result, weight)])
                    by_samples[j] = term if by_samples[j] is None else by_samples[j] + term
            return [self.xp.zeros_like(samples[0]) if s is None else s for s in by_samples], by_X

        return linear + called, pullback

    def run_callables(self, Y: Tensor, X: Tensor) -> Iterator[Tensor]:
        """The `S x b x q` results of the callables, for `S x b x q x m` samples Y."""
        if self.objective is not None:
            values = self.objective(Y, X=X)
            yield from values.unbind(-1) if values.ndim == 4 else [values]
        for constraint in self.constraints:
            yield constraint(Y)

    def _by_autograd(
        self, samples: Sequence[Array], X: Array
    ) -> tuple[list[Array], OutcomePullback]:
        """The callables' results. Their pullback gives None for samples that they do not use."""
        xp = self.xp
        if self.objective is None and not self.constraints:
            return [], lambda by: ([None] * len(samples), None)
        b, _, S = samples[0].shape
        q = X.shape[1]  # The callables reduce any copies of a point.
        stacked = xp.stack([xp.permuted(one, (2, 0, 1)) for one in samples], -1)  # S x b x q x m
        gradient = torch.is_grad_enabled()
        leaves = [xp.for_model(one).detach().requires_grad_(gradient) for one in (stacked, X)]
        # Copies, and each result copied at once: a callable may write into what it is given.
        Y = leaves[0].to(self.dtype, copy=True, memory_format=torch.contiguous_format)
        points = leaves[1] if self.objective is None else leaves[1].to(self.dtype, copy=True)

        def checked_copy(result: Tensor) -> Tensor:
            if result.shape != (S, b, q):
                raise Unsupported("an objective or constraint changes the shape of the samples")
            return result.clone()

        results = [checked_copy(result) for result in self.run_callables(Y, points)]

        def pullback(by: Sequence[Array]) -> tuple[list[Array], Array | None]:
            differentiable = [i for i, result in enumerate(results) if result.requires_grad]
            if not differentiable and not self.combinations:
                raise no_gradient()
            by_Y = by_X = None
            if differentiable:
                grad_outputs = [xp.for_model(xp.permuted(by[i], (2, 0, 1))) for i in differentiable]
                outputs = [results[i] for i in differentiable]
                by_Y, by_X = torch.autograd.grad(outputs, leaves, grad_outputs, allow_unused=True)
            by_samples: list[Array] = [None] * len(samples)
            if by_Y is not None:
                by_samples = list(xp.permuted(xp.from_torch(by_Y), (3, 1, 2, 0)))
            return by_samples, None if by_X is None else xp.from_torch(by_X)

        return [xp.permuted(xp.from_torch(result), (1, 2, 0)) for result in results], pullback


def _combine(terms: Sequence[tuple[Array, float]], offset: float = 0.0) -> Array:
    """offset + Σ weight array, with no arithmetic for a weight of 1 or an offset of 0."""
    first, *others = (array if weight == 1.0 else weight * array for array, weight in terms)
    return sum(others, first + offset if offset else first)
