"""The chain that every Monte Carlo acquisition function shares.

The posterior's moments give samples of the outputs, those give samples of the objectives and the
constraints, and a utility reduces these to one value for each q-batch.
"""

from collections.abc import Callable, Sequence
from typing import Any

from botorch_dbe.acquisition.base import MomentFunction, MomentFunctionPullback
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import CompiledImprovement
from botorch_dbe.acquisition.monte_carlo.objectives import read_outcomes
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.moments import Moments

# From `b x q x S` samples of the objectives and then the constraints, to `b` values and a function
# for the derivatives by each of those arrays.
Utility = Callable[[Sequence[Array]], tuple[Array, Callable[[], Sequence[Array]]]]


def sample_average(
    sampling: Sampling, objective: Any, constraints: Any, utility: Utility, width: int = 1
) -> MomentFunction:
    """Join the steps. `width` counts the elements that `utility` needs per sample and point."""
    surrogate = sampling.surrogate
    samplers = sampling.samplers
    q = sampling.q * surrogate.copies  # The number of points that are sampled.
    count = sampling.outputs[0].count  # Above 1 where correlated outputs are sampled jointly.
    outcomes = read_outcomes(
        objective, constraints, surrogate, sampling.count, q, count * len(samplers)
    )
    alone = count == len(samplers) == 1 and outcomes.is_first_output
    if alone and isinstance(utility, CompiledImprovement):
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
