"""Reads the Monte Carlo functions of one objective: qEI, qNEI, their logarithms and their kin."""

from functools import partial
from typing import Any

import torch

from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.monte_carlo import utilities
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling, sample_average
from botorch_dbe.adapters.compat import fatmax, logmeanexp, smooth_amax
from botorch_dbe.adapters.functions.sampling import constraint_scales, read_outcomes, read_sampling
from botorch_dbe.adapters.values import scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.pullbacks import Differentiable

_IS_FAT_MAXIMUM = {fatmax: True, smooth_amax: False}


def log_improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """qLogNEI if `noisy`, and otherwise qLogEI."""
    sampling = _sampling(acqf, surrogate, q, noisy)
    return _in_logarithms(acqf, sampling, acqf.objective, threshold(acqf, sampling, noisy))


def log_feasibility(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    if not acqf._constraints:
        raise Unsupported("there are no outcome constraints")
    return _in_logarithms(acqf, _sampling(acqf, surrogate, q), None, None)


def _in_logarithms(acqf: Any, sampling: Sampling, objective: Any, best: Array) -> MomentFunction:
    _check_reduction(acqf._sample_reduction, [logmeanexp], {"dim"})
    _check_reduction(acqf._q_reduction, _IS_FAT_MAXIMUM, {"dim", "tau"})
    utility = utilities.log_improvement(
        sampling.surrogate.xp,
        best,
        constraint_scales(acqf._eta, acqf._fat, acqf._constraints),
        fat=acqf._fat,
        fat_max=_IS_FAT_MAXIMUM[acqf._q_reduction.func],
        tau=1.0 if best is None else scalar(acqf.tau_relu, "tau_relu"),
        tau_max=scalar(acqf._q_reduction.keywords["tau"], "tau_max"),
    )
    return sample_average(sampling, read_outcomes(sampling, objective, acqf._constraints), utility)


def improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """qNEI if `noisy`, and otherwise qEI."""
    sampling = _sampling(acqf, surrogate, q, noisy)
    best = threshold(acqf, sampling, noisy)
    return _mean_of_maximum(acqf, sampling, partial(utilities.ramp, surrogate.xp, best), best)


def probability_of_improvement(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    sampling = _sampling(acqf, surrogate, q)
    best, tau = threshold(acqf, sampling, noisy=False), scalar(acqf.tau, "tau")
    return _mean_of_maximum(acqf, sampling, partial(utilities.step, surrogate.xp, best, tau))


def simple_regret(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    return _mean_of_maximum(acqf, _unconstrained(acqf, surrogate, q), lambda y: (y, lambda by: by))


def upper_confidence_bound(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    bound = partial(utilities.bound, surrogate.xp, scalar(acqf.beta_prime, "beta"))
    return _mean_of_maximum(acqf, _unconstrained(acqf, surrogate, q), bound)


def _mean_of_maximum(
    acqf: Any, sampling: Sampling, pointwise: Differentiable, best: Array = None
) -> MomentFunction:
    _check_reduction(acqf._sample_reduction, [torch.mean], {"dim"})
    _check_reduction(acqf._q_reduction, [torch.amax], {"dim"})
    scales = constraint_scales(acqf._eta, acqf._fat, acqf._constraints)
    utility = utilities.mean_of_maximum(sampling.surrogate.xp, pointwise, scales, acqf._fat, best)
    outcomes = read_outcomes(sampling, acqf.objective, acqf._constraints)
    return sample_average(sampling, outcomes, utility)


def _unconstrained(acqf: Any, surrogate: Surrogate, q: int) -> Sampling:
    if acqf._constraints is not None:  # BoTorch raises an error as soon as one sample is negative.
        raise Unsupported("a utility that can be negative has outcome constraints")
    return _sampling(acqf, surrogate, q)


def _sampling(acqf: Any, surrogate: Surrogate, q: int, noisy: bool = False) -> Sampling:
    if noisy and not acqf.X_baseline.numel():
        raise Unsupported("`X_baseline` is empty")
    return read_sampling(acqf, surrogate, q, acqf.X_pending, acqf.posterior_transform, noisy)


def threshold(acqf: Any, sampling: Sampling, noisy: bool) -> Array:
    """For each sample `best_f`, or else the baseline's best feasible objective."""
    surrogate = sampling.surrogate
    samples = sampling.baseline_samples
    if not noisy:
        best_f = scalar(acqf.best_f.to(surrogate.dtype), "best_f")
        return surrogate.xp.zeros(sampling.count) + best_f
    if samples is None:
        best = surrogate.select_member(acqf._baseline_best_f, -1)
    else:
        best = acqf._compute_best_feasible_objective(
            samples=samples, obj=acqf.objective(samples, X=acqf.X_baseline)
        )
    return surrogate.xp.from_torch(best.reshape(-1).contiguous())


def _check_reduction(reduction: Any, functions: Any, keywords: set[str]) -> None:
    """Refuse a `reduction` unless it is a partial of one of `functions` with just `keywords`."""
    is_known = isinstance(reduction, partial) and reduction.func in functions
    if not is_known or set(reduction.keywords) != keywords:
        raise Unsupported("the reduction over q or over samples is not the class's own")
