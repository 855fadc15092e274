"""What all Monte Carlo heads share: moments -> samples -> outcomes -> utility."""

from collections.abc import Callable, Sequence
from typing import Any

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.moments import Moments
from botorch_dbe.gp.reading import Surrogate
from botorch_dbe.heads.head import Head, HeadPullback
from botorch_dbe.heads.outcomes import read_outcomes
from botorch_dbe.heads.sampling import (
    draw_base_samples,
    read_pending,
    read_samplers,
    with_baseline,
)

# From `b x q x S` samples of the objectives and then the constraints, to `b` values and a function
# for the derivatives by each of those arrays.
Utility = Callable[[Sequence[Array]], tuple[Array, Callable[[], Sequence[Array]]]]


def monte_carlo_head(
    acqf: Any,
    surrogate: Surrogate,
    q: int,
    utility: Utility,
    *,
    objective: Any,
    constraints: Any,
    pending: Any,
    posterior_transform: Any = None,
    noisy: bool = False,
    width: int = 1,
) -> Head:
    """`noisy` heads sample jointly with `acqf.X_baseline`. `width` is elements per sample point."""
    xp, outputs = surrogate.xp, surrogate.outputs(posterior_transform)
    pending = read_pending(pending, xp)
    q += 0 if pending is None else len(pending)
    if noisy:
        outputs = with_baseline(acqf, xp, outputs)
    baseline = len(acqf.X_baseline) if noisy else 0
    points = q + baseline
    surrogate.require_joint(points)
    draw_base_samples(acqf, surrogate, q, baseline, len(outputs))
    samplers = read_samplers(acqf, surrogate, points, len(outputs))
    outcomes = read_outcomes(objective, constraints, surrogate, len(outputs))

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, HeadPullback]:
        samples, to_moments = zip(*(sampler(one) for sampler, one in zip(samplers, moments)))
        results, to_samples = outcomes(samples, X)
        values, to_results = utility(results)

        def pullback() -> tuple[list[Moments], Array | None]:
            by_samples, by_X = to_samples(to_results())
            return [back(by) for back, by in zip(to_moments, by_samples)], by_X

        return values, pullback

    return Head(outputs, function, pending, width * q * samplers[0].base.shape[1])
