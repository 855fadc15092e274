"""Reads how a Monte Carlo function samples the posterior, and its objective and constraints."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.acquisition.monte_carlo.sampling import Combination, Outcomes, Sampler, Sampling
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.functions.affine import read_affine
from botorch_dbe.adapters.models.distributions import as_posterior
from botorch_dbe.adapters.models.reading import read_scalarization
from botorch_dbe.adapters.recognition import known_kind, recognise
from botorch_dbe.adapters.values import jitters_for, read_points
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.cholesky import jittered_cholesky, least_jitter, past_round_off
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate

_SAMPLERS = (compat.SobolQMCNormalSampler, compat.IIDNormalSampler)
_SMALL_JITTER = 1e-9  # As a share of the prior variance.

_LINEAR = (
    compat.IdentityMCObjective,
    compat.LinearMCObjective,
    compat.IdentityMCMultiOutputObjective,
    compat.WeightedMCMultiOutputObjective,
)


def read_sampling(
    acqf: Any,
    surrogate: Surrogate,
    q: int,
    pending: Tensor | None,
    posterior_transform: Any = None,
    noisy: bool = False,
) -> Sampling:
    """Read the function's base samples. A `noisy` one samples jointly with `acqf.X_baseline`."""
    xp = surrogate.xp
    outputs = surrogate.outputs(read_scalarization(posterior_transform))
    pending_points = read_points(pending, "X_pending", xp)
    baseline: Array = read_points(acqf.X_baseline, "X_baseline", xp) if noisy else None
    if pending_points is not None:
        q += len(pending_points)
    p = 0 if baseline is None else len(baseline) * surrogate.copies
    surrogate.require_joint(p + q * surrogate.copies)
    if p and surrogate.joint is not None:
        raise Unsupported("the baseline's samples of correlated outputs depend on the candidates")
    bases = read_base_samples(acqf, surrogate, outputs, q * surrogate.copies, p)
    jitters = [jitters_for(surrogate.dtype)] * len(outputs)
    samples = None
    if p and acqf._cache_root:
        roots = xp.from_torch(surrogate.select_member(acqf._baseline_L, 0)).reshape(
            len(outputs), p, p
        )
    elif p:
        # The top left of a joint root is the baseline's own, with the jitter of the whole.
        moments = [output(baseline[None])[0] for output in outputs]
        jitters = [least_jitter(xp, one.covariance, jitters[0]) for one in moments]
        roots = xp.concatenate(
            [jittered_cholesky(xp, one.covariance, j) for one, j in zip(moments, jitters)]
        )
        drawn = [one.mean.T + L @ base[:p] for one, L, base in zip(moments, roots, bases)]
        samples = xp.for_model(xp.stack(drawn)).permute(2, 1, 0).to(surrogate.dtype).contiguous()
    if p:
        # A large jitter makes a value rough. The check's shifted copies say so by giving NaN.
        share = 1.0 if outputs[0].parts[0].round_off_shift is None else _SMALL_JITTER
        limits = [share * sum(part.prior_variance for part in one.parts) for one in outputs]
        jitters = list(map(past_round_off, jitters, limits))
        outputs = [
            one.with_baseline(baseline, L) for one, L in zip(outputs, xp.invert_lower(roots))
        ]
    samplers = [
        Sampler(xp, xp.concatenate([xp.ones_like(base[:1]), base]), own)
        for base, own in zip(bases, jitters)
    ]
    return Sampling(surrogate, q, pending_points, outputs, samplers, samples)


def read_base_samples(
    acqf: Any, surrogate: Surrogate, outputs: Sequence[Output], q: int, p: int = 0
) -> list[Array]:
    """For each of `outputs`, `(p + q) x S` for a baseline's p points and q more."""
    m = sum(output.count for output in outputs)
    if acqf.sampler is not None:
        recognise(acqf.sampler, "sampler", _SAMPLERS)
    if not surrogate.member.index:
        _draw_base_samples(acqf, _posterior_of_shape(surrogate, m, p + q), q, p)
    base = _by_output(acqf.sampler, m, p + q)
    return list(surrogate.xp.from_torch(base.reshape(len(outputs), -1, base.shape[-1])))


def read_member_samples(sampler: Any, surrogate: Surrogate, q: int) -> Array:
    """The `q x S` base samples that `sampler` has for one member of a list."""
    recognise(sampler, "sampler", _SAMPLERS)
    sampler._construct_base_samples(_posterior_of_shape(surrogate, 1, q))
    return surrogate.xp.from_torch(_by_output(sampler, 1, q)[0])


def _by_output(sampler: Any, m: int, points: int) -> Tensor:
    """The base samples as `m x points x S`."""
    base, shape = sampler.base_samples, sampler.sample_shape
    if base is None or len(shape) != 1 or base.numel() != shape[0] * points * m:
        raise Unsupported("the base samples have an unusual shape")
    return base.reshape(shape[0], points, m).permute(2, 1, 0)


def _posterior_of_shape(surrogate: Surrogate, m: int, points: int) -> Any:
    """To draw base samples, a sampler needs only a posterior's shape."""
    batch = (1,) if surrogate.member.count is None else (1, 1)
    zeros = surrogate.xp.for_model(surrogate.xp.zeros((m, *batch, points))).to(surrogate.dtype)
    return as_posterior(zeros.unbind(), torch.diag_embed(zeros + 1).unbind())


def _draw_base_samples(acqf: Any, posterior: Any, q: int, p: int) -> None:
    """Have the function draw them as its `forward` would."""
    if p and getattr(acqf, "base_sampler", None) is not None:
        acqf._set_sampler(q_in=q, posterior=posterior)
    if acqf.sampler is None:
        acqf.get_posterior_samples(posterior)
    elif not (p and acqf._cache_root):
        acqf.sampler._construct_base_samples(posterior)


def read_outcomes(sampling: Sampling, objective: Any, constraints: Any) -> Outcomes:
    """`objective` may be None."""
    surrogate, m = sampling.surrogate, sum(output.count for output in sampling.outputs)
    if surrogate.copies > 1:
        if constraints:
            raise Unsupported("there are outcome constraints on the several copies of each point")
        return Outcomes(surrogate.xp, surrogate.dtype, [], objective, [])
    linear = [] if objective is None else _as_combinations(objective, m)
    called = objective if linear is None else None
    outcomes = Outcomes(surrogate.xp, surrogate.dtype, linear or [], called, constraints or [])
    # A callable's numbers may change unseen, as in a closure: they hold only for a single call.
    readable = surrogate.one_call and (called is not None or constraints)
    if not readable:
        return outcomes
    found = read_affine(outcomes.run_callables, surrogate, sampling.count, sampling.q, m)
    if not found:
        return outcomes
    return replace(outcomes, combinations=(linear or []) + found, objective=None, constraints=[])


def _as_combinations(objective: Any, m: int) -> list[Combination] | None:
    """One of BoTorch's linear objectives as combinations of the m outputs, or else None."""
    kind = known_kind(objective, _LINEAR)
    if kind is compat.IdentityMCObjective and m == 1:
        return [Combination([(0, 1.0)])]
    if kind is compat.LinearMCObjective:
        return [Combination(list(enumerate(objective.weights.tolist())))]
    if kind in (compat.IdentityMCMultiOutputObjective, compat.WeightedMCMultiOutputObjective):
        chosen = objective.outcomes.tolist() if hasattr(objective, "outcomes") else range(m)
        weights = [1.0] * len(chosen)
        if hasattr(objective, "weights"):
            weights = objective.weights.tolist()
        if len(weights) == len(chosen):
            return [Combination([pair]) for pair in zip(chosen, weights)]
    return None
