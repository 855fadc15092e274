"""What single-objective Monte Carlo functions share: samples, `best_f` and reductions."""

from functools import partial
from typing import Any

from botorch_dbe.acquisition.base import scalar
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling, read_sampling
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported


def sampling_of(acqf: Any, surrogate: Surrogate, q: int, noisy: bool = False) -> Sampling:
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


def check_reduction(reduction: Any, functions: Any, keywords: set[str]) -> None:
    """Refuse a `reduction` unless it is a partial of one of `functions` with just `keywords`."""
    known = isinstance(reduction, partial) and reduction.func in functions
    if not known or set(reduction.keywords) != keywords:
        raise Unsupported("the reduction over q or over samples is not the class's own")
