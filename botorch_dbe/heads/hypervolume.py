"""qEHVI, qNEHVI and their logarithmic forms, on the function's own box decomposition."""

import math
from typing import Any

import torch

from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.gp.surrogate import Surrogate
from botorch_dbe.heads.head import Head, scalar
from botorch_dbe.heads.monte_carlo import monte_carlo_head
from botorch_dbe.heads.outcomes import read_steps
from botorch_dbe.heads.sampling import read_sampling
from botorch_dbe.heads.volumes import Improvement, LogImprovement


def improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> Head:
    pending, earlier = acqf.X_pending, 0.0
    if noisy and pending is not None and acqf.cache_pending:  # Some may be in the baseline.
        pending = pending[len(acqf.X_baseline) - len(acqf._X_baseline) :]
    if noisy and not (acqf._log and acqf.incremental_nehvi):
        earlier = scalar(acqf._prev_nehvi, "_prev_nehvi")
    sampling = read_sampling(acqf, surrogate, q, pending, noisy=noisy)
    utility = _read_utility(acqf, surrogate, earlier)
    # The pullback keeps every subset's arrays, so they count towards the width.
    width = utility.lower.shape[1] * max(2**sampling.q // (4 * sampling.q), 1)
    return monte_carlo_head(sampling, acqf.objective, acqf.constraints, utility, width)


def _read_utility(acqf: Any, surrogate: Surrogate, earlier: float) -> Improvement | LogImprovement:
    xp, lower, upper = surrogate.xp, acqf.cell_lower_bounds, acqf.cell_upper_bounds
    if lower.ndim == 4:
        lower, upper = surrogate.own(lower, 1), surrogate.own(upper, 1)
    if lower.ndim > 3 or not lower.numel():
        raise Unsupported("the cells have batch dimensions, or there are none")
    sides = upper.clamp_max(1e10 if surrogate.dtype == torch.float64 else 1e8) - lower
    lower, upper, sides = (
        xp.from_torch(t.reshape(-1, *t.shape[-2:]).permute(2, 1, 0).contiguous())
        for t in (lower, upper, sides)
    )
    steps = read_steps(getattr(acqf, "eta", 0), acqf.fat, acqf.constraints)
    if not acqf._log:
        return Improvement(xp, lower, upper, steps, acqf.fat, earlier)
    in_use, tau = (sides > 0).all(0), scalar(acqf.tau_relu, "tau_relu")
    return LogImprovement(
        xp=xp,
        lower=lower / tau,
        log_sides=xp.log(xp.where(in_use, sides / tau, 1.0)),
        log_unit=xp.where(in_use, xp.full_like(sides[0], len(sides) * math.log(tau)), -math.inf),
        steps=steps,
        tau_relu=tau,
        tau_max=scalar(acqf.tau_max, "tau_max"),
        fat=acqf.fat,
        log_earlier=math.log(earlier) if earlier else -math.inf,
    )
