"""Reads qEHVI, qNEHVI and their logarithmic forms, with the function's own box decomposition."""

import math
from typing import Any

import torch

from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.hypervolume import Cells, hypervolume_utility
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling, Utility, sample_average
from botorch_dbe.acquisition.safe_math import Smoothing
from botorch_dbe.adapters.functions.sampling import constraint_scales, read_outcomes, read_sampling
from botorch_dbe.adapters.values import scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.surrogate import Surrogate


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


def _read_utility(acqf: Any, sampling: Sampling, previous: float) -> tuple[Utility, int]:
    """The utility, and the number of array elements that it needs for each sample of a point."""
    xp = sampling.surrogate.xp
    cells = read_cells(acqf, sampling.surrogate)
    m, count, _ = cells.lower.shape
    scales = constraint_scales(getattr(acqf, "eta", 0), acqf.fat, acqf.constraints)
    taus = [scalar(getattr(acqf, name), name) for name in ("tau_relu", "tau_max") if acqf._log]
    smooth = Smoothing(scales, acqf.fat, *taus)
    utility = hypervolume_utility(xp, cells, sampling.count, smooth, previous)
    return utility, 1 if smooth.is_compiled(xp, m) else count
