"""The chain that every Monte Carlo acquisition function shares.

The posterior's moments give samples of the outputs, those give samples of the objectives and the
constraints, and a utility reduces these to one value for each q-batch.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dbe.acquisition.closed_form import MomentFunction, MomentFunctionPullback
from botorch_dbe.acquisition.monte_carlo import compiled_improvement
from botorch_dbe.errors import Unsupported, no_gradient
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.cholesky import (
    cholesky_pullback,
    jittered_cholesky,
)
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate

# Derivatives by the objectives and constraints -> by the outputs' samples, and by X.
OutcomePullback = Callable[[Sequence[Array]], tuple[list[Array], Array | None]]
# From `b x q x S` samples of the objectives and then the constraints, to `b` values and a function
# for the derivatives by each of those arrays.
Utility = Callable[[Sequence[Array]], tuple[Array, Callable[[], Sequence[Array]]]]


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

    Weighted sums of the outputs are computed here. Other callables, such as risk measures, run
    through autograd, for their part alone, on a tensor with the shape and dtype that BoTorch would
    pass.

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


@dataclass(frozen=True)
class Sampler:
    """One output's `b x q x S` samples: [mean, loadings, root] @ base.

    `root` is the Cholesky root of covariance - loadings loadingsᵀ: the part of the covariance that
    the samples at a baseline's p points leave unexplained.

    Attributes:
        xp: The array backend.
        base: `(1 + p + q) x S`: a row of ones, the baseline's base samples, and the q points'.
        jitters: What to add to the diagonal, one after another, until the root exists.
    """

    xp: Backend
    base: Array
    jitters: Sequence[float]

    def __call__(self, moments: Moments) -> tuple[Array, Callable[[Array], Moments]]:
        xp = self.xp
        b, q = moments.mean.shape
        factors, to_moments = self._factors(moments)
        samples = xp.product(factors.reshape(b * q, -1), self.base).reshape(b, q, -1)

        def pullback(by_samples: Array) -> Moments:
            # by_factors = by_samples baseᵀ
            by_factors = xp.product(by_samples.reshape(b * q, -1), self.base.T)
            return to_moments(by_factors.reshape(b, q, -1))

        return samples, pullback

    @cached_property
    def _jitter_array(self) -> Array:
        return self.xp.from_list(self.jitters)

    def _factors(self, moments: Moments) -> tuple[Array, Callable[[Array], Moments]]:
        """[mean, loadings, root], of shape `b x q x (1 + p + q)`, and the pullback."""
        xp = self.xp
        mean, covariance, loadings = moments
        q = mean.shape[1]
        if xp.loops:
            return compiled_improvement.factors_of(xp.loops, moments, self._jitter_array)
        known = [mean[..., None]] if loadings is None else [mean[..., None], loadings]
        unexplained = covariance if loadings is None else covariance - loadings @ loadings.mT
        root = jittered_cholesky(xp, unexplained, self.jitters)

        def pullback(by: Array) -> Moments:
            by_covariance = cholesky_pullback(xp, root, by[..., -q:])
            if loadings is None:
                return Moments(by[..., 0], by_covariance)
            # The loadings also enter the root, by covariance - loadings loadingsᵀ.
            by_loadings = by[..., 1:-q] - (by_covariance + by_covariance.mT) @ loadings
            return Moments(by[..., 0], by_covariance, by_loadings)

        return xp.concatenate([*known, root], -1), pullback


@dataclass(frozen=True)
class Sampling:
    """How an acquisition function samples its candidates, and the pending points after them.

    Attributes:
        surrogate: The model.
        q: The number of points in a q-batch, pending ones included. The samples are at
            `surrogate.copies` times as many.
        pending: The pending points, with d columns, or None.
        outputs: The outputs that are sampled.
        samplers: One for each of `outputs`.
        baseline_samples: `S x p x m`, if the function caches no root and so keeps none itself.
    """

    surrogate: Surrogate
    q: int
    pending: Array | None
    outputs: Sequence[Output]
    samplers: Sequence[Sampler]
    baseline_samples: Tensor | None = None

    @property
    def count(self) -> int:
        """S, the number of samples."""
        return self.samplers[0].base.shape[1]


def sample_average(
    sampling: Sampling, outcomes: Outcomes, utility: Utility, width: int = 1
) -> MomentFunction:
    """Join the steps. `width` counts the elements that `utility` needs per sample and point."""
    surrogate = sampling.surrogate
    samplers = sampling.samplers
    q = sampling.q * surrogate.copies  # The number of points that are sampled.
    count = sampling.outputs[0].count  # Above 1 where correlated outputs are sampled jointly.
    alone = count == len(samplers) == 1 and outcomes.is_first_output
    if alone and isinstance(utility, compiled_improvement.CompiledImprovement):
        whole = utility.of_moments(samplers[0].base, samplers[0].jitters)
        return MomentFunction(sampling.outputs, whole, sampling.pending, q * len(samplers[0].base))

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        samples, to_moments = zip(*[sampler(one) for sampler, one in zip(samplers, moments)])
        if count > 1:
            samples = tuple(samples[0][:, j * q : (j + 1) * q] for j in range(count))
        results, to_samples = outcomes(samples, X)
        values, to_results = utility(results)

        def pullback() -> tuple[list[Moments], Array | None]:
            by_samples, by_X = to_samples(to_results())
            if count > 1:
                by_samples = [surrogate.xp.concatenate(by_samples, 1)]
            return [back(by) for back, by in zip(to_moments, by_samples)], by_X

        return values, pullback

    elements = width * sampling.q * sampling.count
    return MomentFunction(sampling.outputs, function, sampling.pending, elements, surrogate.copies)
