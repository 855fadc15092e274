"""Reads qLogEI, qLogNEI or qLogNEHVI into a `Batch`, for picking from a list of rows.

The function must have a closed form, whose reader has refused all that it does not understand.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from botorch_dbe.acquisition.greedy import Batch, Member
from botorch_dbe.acquisition.monte_carlo.gains import Gain, HypervolumeGain, ImprovementGain
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.functions.monte_carlo import (
    hypervolume_smoothing,
    log_smoothing,
    read_cells,
    threshold,
)
from botorch_dbe.adapters.functions.sampling import read_outcomes, read_sampling
from botorch_dbe.adapters.models.reading import read_model, submodels
from botorch_dbe.adapters.models.transforms import count_copies
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.adapters.values import read_points, scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.point_lists import PointLists
from botorch_dbe.gp.posterior.surrogate import Surrogate

_KINDS = (
    compat.qLogExpectedImprovement,
    compat.qLogNoisyExpectedImprovement,
    compat.qLogNoisyExpectedHypervolumeImprovement,
)
_SHARP = 1e-2  # BoTorch's default `tau_max`. Up to it, we take the maximum over a batch as exact.


def require_updates(acqf: Any) -> None:
    """Refuses a function whose value for a growing batch is none of the gains."""
    kind = known_kind(acqf, _KINDS)
    if kind is None:
        raise Unsupported(f"no update for the acquisition function {type(acqf).__name__}")
    if kind is compat.qLogNoisyExpectedHypervolumeImprovement:
        if not acqf.cache_pending or acqf._max_iep:
            raise Unsupported("`cache_pending` is off, or `max_iep` is set")
    elif _joins_pending(acqf) and scalar(acqf._q_reduction.keywords["tau"], "tau_max") > _SHARP:
        raise Unsupported(f"`tau_max` is above {_SHARP}")


def read_batch(acqf: Any, xp: Backend, X: Array) -> Batch:
    """With the function's pending points in it. X has a few rows of the list."""
    d = X.shape[-1]
    if count_copies(submodels(acqf.model), d) != 1:
        raise Unsupported("an input transform turns each point into several")
    surrogates = [replace(one, d=d, one_call=True) for one in read_model(acqf.model, xp, d)]
    members = [_read_member(acqf, surrogate) for surrogate in surrogates]
    _require_pointwise(xp, members[0], X)
    batch = Batch(xp, members, abs(acqf.sampler.seed))
    pending = read_points(acqf.X_pending, "X_pending", xp) if _joins_pending(acqf) else None
    for x in () if pending is None else pending:
        batch.add(x[None])
    return batch


def _joins_pending(acqf: Any) -> bool:
    """Whether it values a candidate and the pending points jointly, or else as its baseline."""
    if isinstance(acqf, compat.qLogNoisyExpectedImprovement):
        return not acqf.incremental
    return isinstance(acqf, compat.qLogExpectedImprovement)


def _read_member(acqf: Any, surrogate: Surrogate) -> Member:
    if surrogate.joint is not None or surrogate.groups:
        raise Unsupported("the outputs are correlated, or a list's member has several")
    several = isinstance(acqf, compat.qLogNoisyExpectedHypervolumeImprovement)
    noisy = not isinstance(acqf, compat.qLogExpectedImprovement)
    transform = None if several else acqf.posterior_transform
    sampling = read_sampling(acqf, surrogate, 1, None, transform, noisy)
    constraints = acqf.constraints if several else acqf._constraints
    outcomes = read_outcomes(sampling, acqf.objective, constraints)
    gain: Gain
    if several:
        lower, _, sides = read_cells(acqf, surrogate)
        gain = HypervolumeGain(surrogate.xp, hypervolume_smoothing(acqf), lower, lower + sides)
    else:
        best = threshold(acqf, sampling, noisy)
        top = surrogate.xp.zeros(sampling.count) if _joins_pending(acqf) else None
        gain = ImprovementGain(surrogate.xp, log_smoothing(acqf), best, top)
    return Member(
        lists=[PointLists(output.parts) for output in sampling.outputs],
        bases=[sampler.base for sampler in sampling.samplers],
        outcomes=lambda samples, X: outcomes(samples, X)[0],
        gain=gain,
        nugget=0.1 * torch.finfo(surrogate.dtype).eps ** 0.5,
    )


def _require_pointwise(xp: Backend, member: Member, X: Array) -> None:
    """An objective or a constraint sees a whole q-batch, and so it may relate its points."""

    def together(arrays: Sequence[Array]) -> list[Array]:
        return [xp.permuted(array, (1, 0, 2)) for array in arrays]

    samples = member.samples(member.posteriors(X))
    apart = together(member.outcomes(samples, X[:, None]))
    for one, other in zip(apart, member.outcomes(together(samples), X[None])):
        if not (abs(one - other) <= 1e-5 * abs(one).max()).all():
            raise Unsupported("an objective or constraint relates the points of a batch")
