"""Reads qEHVI, qNEHVI and their logarithmic forms, with the function's own box decomposition."""

import math
from typing import Any, NamedTuple

import torch

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.hypervolume import CompiledHypervolume, Improvement, LogImprovement
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling, Utility, sample_average
from botorch_dbe.adapters.functions.sampling import constraint_scales, read_outcomes, read_sampling
from botorch_dbe.adapters.values import scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.surrogate import Surrogate


class _Cells(NamedTuple):
    """The C boxes of a decomposition. Each array is `m x C x S`, or `m x C x 1` if samples share.

    Attributes:
        lower: The lower ends.
        upper: The upper ends, which may be infinite.
        sides: The side lengths. For the logarithmic functions BoTorch's cap keeps them finite.
    """

    lower: Array
    upper: Array
    sides: Array


def improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """qNEHVI if `noisy`, and otherwise qEHVI, or the logarithmic form of either."""
    pending = acqf.X_pending
    previous = 0.0  # The improvement that cached pending points have already made.
    if noisy and pending is not None and acqf.cache_pending:  # Some may be in the baseline.
        pending = pending[len(acqf.X_baseline) - len(acqf._X_baseline) :]
    if noisy and not (acqf._log and acqf.incremental_nehvi):
        previous = scalar(acqf._prev_nehvi, "_prev_nehvi")
    sampling = read_sampling(acqf, surrogate, q, pending, noisy=noisy)
    utility, width = _read_utility(acqf, sampling, previous)
    outcomes = read_outcomes(sampling, acqf.objective, acqf.constraints)
    return sample_average(sampling, outcomes, utility, width)


def read_cells(acqf: Any, surrogate: Surrogate) -> _Cells:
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

    return _Cells(as_array(lower), as_array(upper), as_array(upper.clamp_max(longest) - lower))


def _read_utility(acqf: Any, sampling: Sampling, previous: float) -> tuple[Utility, int]:
    """The utility, and the number of array elements that it needs for each sample of a point."""
    xp = sampling.surrogate.xp
    lower, upper, sides = read_cells(acqf, sampling.surrogate)
    m, cells, _ = lower.shape
    fat = acqf.fat
    scales = constraint_scales(getattr(acqf, "eta", 0), fat, acqf.constraints)
    tau, tau_max = 1.0, 0.0
    if acqf._log:
        tau = scalar(acqf.tau_relu, "tau_relu")
        tau_max = scalar(acqf.tau_max, "tau_max")
    if xp.loops and (not acqf._log or (fat and m + len(scales) <= safe_math.MOST_FACTORS)):
        zeros = xp.zeros(sampling.count)  # Broadcasting gives each sample its own cells.
        lower = lower + zeros
        sides = xp.at_least(xp.at_most(sides / tau, 1e100), zeros)
        return CompiledHypervolume(xp, lower, sides, scales, fat, previous, tau, tau_max), 1
    if not acqf._log:
        return Improvement(xp, lower, upper, scales, fat, previous), cells
    in_use = (sides > 0).all(0)
    utility = LogImprovement(
        xp=xp,
        lower=lower / tau,
        log_sides=xp.log(xp.where(in_use, sides / tau, 1.0)),
        log_unit=xp.where(in_use, xp.full_like(sides[0], m * math.log(tau)), -math.inf),
        scales=scales,
        tau_relu=tau,
        tau_max=tau_max,
        fat=fat,
        log_previous=math.log(previous) if previous else -math.inf,
    )
    return utility, cells
