"""Monte Carlo heads with one objective or none: qLogEI, qLogNEI, qUCB and feasibility."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, imul, mul
from typing import Any

import torch
from botorch.utils import safe_math

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.reading import Surrogate
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.heads import smooth
from botorch_dbe.heads.head import Head, scalar
from botorch_dbe.heads.monte_carlo import Utility, monte_carlo_head
from botorch_dbe.heads.outcomes import read_etas

_MAXIMA = {safe_math.fatmax: True, safe_math.smooth_amax: False}
# A fat factor is rarely below 1e-30, so a product of this many does not underflow.
_MOST_FACTORS = 8


def _head(acqf: Any, surrogate: Surrogate, q: int, utility: Utility, **changes: Any) -> Head:
    parts = {
        "objective": acqf.objective,
        "constraints": acqf._constraints,
        "pending": acqf.X_pending,
        "posterior_transform": acqf.posterior_transform,
    }
    return monte_carlo_head(acqf, surrogate, q, utility, **(parts | changes))


def _check_reduction(reduction: Any, functions: Any, keywords: set[str]) -> None:
    known = isinstance(reduction, partial) and reduction.func in functions
    if not known or set(reduction.keywords) != keywords:
        raise Unsupported("the reduction over q or over samples is not the class's own")


def _log_improvement(acqf: Any, xp: Backend, best: Array | None) -> Utility:
    """log mean over samples of max over q of ramp(objective - best) Π step(-constraint / η)."""
    _check_reduction(acqf._sample_reduction, [safe_math.logmeanexp], {"dim"})
    _check_reduction(acqf._q_reduction, _MAXIMA, {"dim", "tau"})
    if not isinstance(fat := acqf._fat, bool):
        raise Unsupported("`fat` differs between constraints")
    fat_max = _MAXIMA[acqf._q_reduction.func]
    tau_max = scalar(acqf._q_reduction.keywords["tau"], "tau_max")
    tau = 1.0 if best is None else scalar(acqf.tau_relu, "tau_relu")
    ramps = 0 if best is None else 1
    etas = read_etas(acqf._eta, len(acqf._constraints or ()))
    scales = [1.0 / tau] * ramps + [-1.0 / eta for eta in etas]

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
        if fat and z[0].shape[1] == 1 and len(z) <= _MOST_FACTORS:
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


def log_ei(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    best = scalar(acqf.best_f.to(surrogate.dtype), "best_f")
    return _head(acqf, surrogate, q, _log_improvement(acqf, surrogate.xp, best))


def log_noisy_ei(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    if not acqf._cache_root:
        raise Unsupported("`cache_root` is off")
    best = surrogate.xp.from_torch(acqf._baseline_best_f).reshape(-1)
    return _head(acqf, surrogate, q, _log_improvement(acqf, surrogate.xp, best), noisy=True)


def log_feasibility(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    if not acqf._constraints:
        raise Unsupported("there are no outcome constraints")
    return _head(acqf, surrogate, q, _log_improvement(acqf, surrogate.xp, None), objective=None)


def upper_confidence_bound(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    """Mean over samples of max over q of ȳ + β' |y - ȳ|, where ȳ is the mean over samples."""
    _check_reduction(acqf._sample_reduction, [torch.mean], {"dim"})
    _check_reduction(acqf._q_reduction, [torch.amax], {"dim"})
    if acqf._constraints is not None:
        raise Unsupported("qUCB has outcome constraints")
    xp, beta = surrogate.xp, scalar(acqf.beta_prime, "beta")

    def utility(results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        (y,) = results
        mean = y.mean(-1)[..., None]
        bound = mean + beta * abs(y - mean)
        top = xp.amax(bound, 1)

        def pullback() -> list[Array]:
            is_top = (bound == top[:, None]) * xp.ones_like(mean)
            by_bound = is_top / (y.shape[-1] * is_top.sum(1)[:, None])
            direct = beta * by_bound * xp.sign(y - mean)
            return [direct + (by_bound - direct).mean(-1)[..., None]]

        return top.mean(-1), pullback

    return _head(acqf, surrogate, q, utility)
