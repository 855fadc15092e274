"""qEHVI, qNEHVI and their logarithmic forms, on the function's own box decomposition."""

import math
from typing import Any

import torch

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.base import MomentFunction, scalar
from botorch_dbe.acquisition.hypervolume.volumes import (
    CompiledHypervolume,
    Improvement,
    LogImprovement,
)
from botorch_dbe.acquisition.monte_carlo.objectives import read_steps
from botorch_dbe.acquisition.monte_carlo.sample_average import Utility, sample_average
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling, read_sampling
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported


def improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    pending, earlier = acqf.X_pending, 0.0
    if noisy and pending is not None and acqf.cache_pending:  # Some may be in the baseline.
        pending = pending[len(acqf.X_baseline) - len(acqf._X_baseline) :]
    if noisy and not (acqf._log and acqf.incremental_nehvi):
        earlier = scalar(acqf._prev_nehvi, "_prev_nehvi")
    sampling = read_sampling(acqf, surrogate, q, pending, noisy=noisy)
    utility, width = _read_utility(acqf, sampling, earlier)
    return sample_average(sampling, acqf.objective, acqf.constraints, utility, width)


def _read_cells(acqf: Any, surrogate: Surrogate) -> list[Array]:
    """Their lower ends, upper ends and sides, each `m x C x S`, or `m x C x 1` if shared."""
    lower, upper = acqf.cell_lower_bounds, acqf.cell_upper_bounds
    if lower.ndim == 4:
        lower, upper = surrogate.own(lower, 1), surrogate.own(upper, 1)
    if lower.ndim > 3 or not lower.numel():
        raise Unsupported("the cells have batch dimensions, or there are none")
    longest = math.inf if not acqf._log else 1e10 if surrogate.dtype == torch.float64 else 1e8
    return [
        surrogate.xp.from_torch(t.reshape(-1, *t.shape[-2:]).permute(2, 1, 0).contiguous())
        for t in (lower, upper, upper.clamp_max(longest) - lower)
    ]


def _read_utility(acqf: Any, sampling: Sampling, earlier: float) -> tuple[Utility, int]:
    """With the elements that it needs for each sample of a point."""
    xp, (lower, upper, sides) = sampling.surrogate.xp, _read_cells(acqf, sampling.surrogate)
    (m, cells, _), fat = lower.shape, acqf.fat
    steps = read_steps(getattr(acqf, "eta", 0), fat, acqf.constraints)
    tau, tau_max = 1.0, 0.0
    if acqf._log:
        tau, tau_max = scalar(acqf.tau_relu, "tau_relu"), scalar(acqf.tau_max, "tau_max")
    if xp.loops and (not acqf._log or (fat and m + len(steps) <= safe_math.MOST_FACTORS)):
        each = xp.zeros(sampling.count)
        ends = lower + each, xp.at_least(xp.at_most(sides / tau, 1e100), each)
        return CompiledHypervolume(xp, *ends, steps, fat, earlier, tau, tau_max), 1
    if not acqf._log:
        return Improvement(xp, lower, upper, steps, fat, earlier), cells
    in_use = (sides > 0).all(0)
    return LogImprovement(
        xp=xp,
        lower=lower / tau,
        log_sides=xp.log(xp.where(in_use, sides / tau, 1.0)),
        log_unit=xp.where(in_use, xp.full_like(sides[0], m * math.log(tau)), -math.inf),
        steps=steps,
        tau_relu=tau,
        tau_max=tau_max,
        fat=fat,
        log_earlier=math.log(earlier) if earlier else -math.inf,
    ), cells
