"""The chain that every Monte Carlo acquisition function shares.

The posterior's moments give samples of the outputs, those give samples of the objectives and the
constraints, and a utility reduces these to one value for each q-batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from botorch_dbe.acquisition.closed_form import MomentFunction, MomentFunctionPullback
from botorch_dbe.acquisition.monte_carlo import compiled_improvement
from botorch_dbe.acquisition.monte_carlo.objectives import Outcomes
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.cholesky import (
    cholesky_pullback,
    jittered_cholesky,
)
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate

# From `b x q x S` samples of the objectives and then the constraints, to `b` values and a function
# for the derivatives by each of those arrays.
Utility = Callable[[Sequence[Array]], tuple[Array, Callable[[], Sequence[Array]]]]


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
