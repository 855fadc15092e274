"""Reads the Monte Carlo functions: qEI, qNEI, qEHVI, qNEHVI, their logarithms and their kin.

A hypervolume comes with the function's own box decomposition.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.hypervolume import Cells, hypervolume_utility
from botorch_dbe.acquisition.monte_carlo import utilities
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling, sample_average
from botorch_dbe.acquisition.safe_math import Smoothing
from botorch_dbe.adapters.compat import fatmax, logmeanexp, smooth_amax
from botorch_dbe.adapters.functions.sampling import read_outcomes, read_sampling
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
    smooth, fat_max = log_smoothing(acqf, best is not None), _IS_FAT_MAXIMUM[acqf._q_reduction.func]
    utility = utilities.log_improvement(sampling.surrogate.xp, best, smooth, fat_max)
    return sample_average(sampling, read_outcomes(sampling, objective, acqf._constraints), utility)


def log_smoothing(acqf: Any, has_ramp: bool = True) -> Smoothing:
    scales = _constraint_scales(acqf._eta, acqf._fat, acqf._constraints)
    tau = scalar(acqf.tau_relu, "tau_relu") if has_ramp else 1.0
    return Smoothing(scales, acqf._fat, tau, scalar(acqf._q_reduction.keywords["tau"], "tau_max"))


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
    smooth = Smoothing(_constraint_scales(acqf._eta, acqf._fat, acqf._constraints), acqf._fat)
    utility = utilities.mean_of_maximum(sampling.surrogate.xp, pointwise, smooth, best)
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


def hypervolume(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """qNEHVI if `noisy`, and otherwise qEHVI, or the logarithmic form of either."""
    pending = acqf.X_pending
    previous = 0.0  # The improvement that cached pending points have already made.
    if noisy and pending is not None and acqf.cache_pending:  # Some may be in the baseline.
        pending = pending[len(acqf.X_baseline) - len(acqf._X_baseline) :]
    if noisy and not (acqf._log and acqf.incremental_nehvi):
        previous = scalar(acqf._prev_nehvi, "_prev_nehvi")
    sampling = read_sampling(acqf, surrogate, q, pending, noisy=noisy)
    cells, smooth = read_cells(acqf, surrogate), hypervolume_smoothing(acqf)
    utility = hypervolume_utility(surrogate.xp, cells, sampling.count, smooth, previous)
    m, count, _ = cells.lower.shape
    width = 1 if smooth.is_compiled(surrogate.xp, m) else count
    outcomes = read_outcomes(sampling, acqf.objective, acqf.constraints)
    return sample_average(sampling, outcomes, utility, width)


def read_cells(acqf: Any, surrogate: Surrogate) -> Cells:
    lower, upper = acqf.cell_lower_bounds, acqf.cell_upper_bounds
    if lower.ndim == 4:
        lower, upper = surrogate.select_member(lower, 1), surrogate.select_member(upper, 1)
    if lower.ndim > 3 or not lower.numel():
        raise Unsupported("the cells have batch dimensions, or there are none")
    longest = math.inf
    if acqf._log:
        longest = 1e10 if surrogate.dtype == torch.float64 else 1e8

    def as_array(ends: torch.Tensor) -> Array:
        by_sample = ends.reshape(-1, *ends.shape[-2:])
        return surrogate.xp.from_torch(by_sample.permute(2, 1, 0).contiguous())

    return Cells(as_array(lower), as_array(upper), as_array(upper.clamp_max(longest) - lower))


def hypervolume_smoothing(acqf: Any) -> Smoothing:
    scales = _constraint_scales(getattr(acqf, "eta", 0), acqf.fat, acqf.constraints)
    taus = [scalar(getattr(acqf, name), name) for name in ("tau_relu", "tau_max") if acqf._log]
    return Smoothing(scales, acqf.fat, *taus)


def _constraint_scales(eta: Any, fat: Any, constraints: Any) -> list[float]:
    """-1 / η for each constraint. BoTorch rounds a plain number to the default dtype."""
    if not isinstance(fat, bool):
        raise Unsupported("`fat` differs between constraints")
    if not constraints:
        return []
    etas = eta if isinstance(eta, Tensor) else torch.full((len(constraints),), eta, device="cpu")
    return [-1.0 / one for one in etas.tolist()]
