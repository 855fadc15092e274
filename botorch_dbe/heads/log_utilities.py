"""Monte Carlo heads in log space: qLogEI, qLogNEI and feasibility."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, imul, mul
from typing import Any

from botorch.utils import safe_math

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.gp.surrogate import Surrogate
from botorch_dbe.heads import compiled, smooth
from botorch_dbe.heads.head import Head, scalar
from botorch_dbe.heads.monte_carlo import Utility, monte_carlo_head
from botorch_dbe.heads.outcomes import read_steps
from botorch_dbe.heads.scalar import check_reduction, sampling_of, threshold

_MAXIMA = {safe_math.fatmax: True, safe_math.smooth_amax: False}


def _log_improvement(acqf: Any, xp: Backend, best: Array | None) -> Utility:
    """log mean over samples of max over q of ramp(objective - best) Π step(-constraint / η)."""
    check_reduction(acqf._sample_reduction, [safe_math.logmeanexp], {"dim"})
    check_reduction(acqf._q_reduction, _MAXIMA, {"dim", "tau"})
    fat, fat_max = acqf._fat, _MAXIMA[acqf._q_reduction.func]
    tau_max = scalar(acqf._q_reduction.keywords["tau"], "tau_max")
    tau = 1.0 if best is None else scalar(acqf.tau_relu, "tau_relu")
    ramps = 0 if best is None else 1
    scales = [1.0 / tau] * ramps + read_steps(acqf._eta, fat, acqf._constraints)
    if xp.loops and ramps and fat and fat_max and len(scales) <= smooth.MOST_FACTORS:
        return compiled.Improvement(xp, best, scales[1:], fat, tau, tau_max)

    def as_product(z: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        """For q = 1 there is no maximum, and fat factors need no logarithms."""
        factors = [smooth.fat_ramp(xp, one) for one in z[:ramps]]
        factors += [smooth.fat_step(xp, one) for one in z[ramps:]]
        total = reduce(mul, (value for value, _ in factors)).sum(-1)

        def pullback() -> list[Array]:
            results = []
            for (_, slope), scale in zip(factors, scales):
                others = (value for value, other in factors if other is not slope)
                results.append(reduce(imul, [*others, scale / total[..., None]], slope()))
            return results

        return xp.log(total[:, 0] * (tau / z[0].shape[-1])), pullback

    def utility(results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        z = [imul(y - best, scales[0]) for y in results[:ramps]]
        z += [c * scale for c, scale in zip(results[ramps:], scales[ramps:])]
        if fat and z[0].shape[1] == 1 and len(z) <= smooth.MOST_FACTORS:
            return as_product(z)
        terms = [smooth.log_ramp(xp, one, fat) for one in z[:ramps]]
        terms += [smooth.log_step(xp, one, fat) for one in z[ramps:]]
        top, top_slope = smooth.maximum(xp, reduce(add, (v for v, _ in terms)), tau_max, fat_max)
        values, mean_slope = smooth.log_mean_exp(xp, top)

        def pullback() -> list[Array]:
            by_sum = top_slope() * mean_slope()[:, None]
            return [scale * by_sum * slope() for (_, slope), scale in zip(terms, scales)]

        return values + math.log(tau), pullback

    return utility


def improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> Head:
    sampling = sampling_of(acqf, surrogate, q, noisy)
    utility = _log_improvement(acqf, surrogate.xp, threshold(acqf, sampling, noisy))
    return monte_carlo_head(sampling, acqf.objective, acqf._constraints, utility)


def feasibility(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    if not acqf._constraints:
        raise Unsupported("there are no outcome constraints")
    utility = _log_improvement(acqf, surrogate.xp, None)
    return monte_carlo_head(sampling_of(acqf, surrogate, q), None, acqf._constraints, utility)
