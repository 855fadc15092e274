"""Posterior samples from moments, with the acquisition function's own base samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.acquisition.monte_carlo import compiled_improvement
from botorch_dbe.adapters.known import IIDNormalSampler, SobolQMCNormalSampler
from botorch_dbe.gp.backend import Array, Backend, jitters_for
from botorch_dbe.gp.posterior.cholesky import (
    cholesky_pullback,
    jittered_cholesky,
    least_jitter,
    past_round_off,
)
from botorch_dbe.gp.posterior.distributions import as_posterior
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate
from botorch_dbe.gp.recognition import Unsupported, recognise

_SAMPLERS = (SobolQMCNormalSampler, IIDNormalSampler)


@dataclass(frozen=True)
class Sampler:
    """One output's `b x q x S` samples: [mean, loadings, root] @ base.

    `root` is the Cholesky root of covariance - loadings loadingsᵀ: the part of the covariance that
    the samples at a baseline's p points leave unexplained.

    Attributes:
        xp: The array backend.
        base: `(1 + p + q) x S`: a row of ones, the baseline's base samples, and the q points'.
        jitters: What to add to the diagonal, one after another, until the root exists.
    """

    xp: Backend
    base: Array
    jitters: Sequence[float]

    def __call__(self, moments: Moments) -> tuple[Array, Callable[[Array], Moments]]:
        xp = self.xp
        b, q = moments.mean.shape
        factors, to_moments = self._factors(moments)
        samples = xp.product(factors.reshape(b * q, -1), self.base).reshape(b, q, -1)

        def pullback(by_samples: Array) -> Moments:
            # by_factors = by_samples baseᵀ
            by_factors = xp.product(by_samples.reshape(b * q, -1), self.base.T)
            return to_moments(by_factors.reshape(b, q, -1))

        return samples, pullback

    @cached_property
    def _jitter_array(self) -> Array:
        return self.xp.from_list(self.jitters)

    def _factors(self, moments: Moments) -> tuple[Array, Callable[[Array], Moments]]:
        """[mean, loadings, root], of shape `b x q x (1 + p + q)`, and the pullback."""
        xp = self.xp
        mean, covariance, loadings = moments
        q = mean.shape[1]
        if xp.loops:
            return compiled_improvement.factors_of(xp.loops, moments, self._jitter_array)
        known = [mean[..., None]] if loadings is None else [mean[..., None], loadings]
        unexplained = covariance if loadings is None else covariance - loadings @ loadings.mT
        root = jittered_cholesky(xp, unexplained, self.jitters)

        def pullback(by: Array) -> Moments:
            by_covariance = cholesky_pullback(xp, root, by[..., -q:])
            if loadings is None:
                return Moments(by[..., 0], by_covariance)
            # The loadings also enter the root, by covariance - loadings loadingsᵀ.
            by_loadings = by[..., 1:-q] - (by_covariance + by_covariance.mT) @ loadings
            return Moments(by[..., 0], by_covariance, by_loadings)

        return xp.concatenate([*known, root], -1), pullback


@dataclass(frozen=True)
class Sampling:
    """How an acquisition function samples its candidates, and the pending points after them.

    Attributes:
        surrogate: The model.
        q: The number of points in a q-batch, pending ones included. The samples are at
            `surrogate.copies` times as many.
        pending: The pending points, with d columns, or None.
        outputs: The outputs that are sampled.
        samplers: One for each of `outputs`.
        baseline_samples: `S x p x m`, if the function caches no root and so keeps none itself.
    """

    surrogate: Surrogate
    q: int
    pending: Array | None
    outputs: Sequence[Output]
    samplers: Sequence[Sampler]
    baseline_samples: Tensor | None = None

    @property
    def count(self) -> int:
        """S, the number of samples."""
        return self.samplers[0].base.shape[1]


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
    outputs = surrogate.outputs(posterior_transform)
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
        samples = xp.to_torch(xp.stack(drawn)).permute(2, 1, 0).to(surrogate.dtype).contiguous()
    if p:
        variances = [sum(part.prior_variance for part in one.parts) for one in outputs]
        jitters = list(map(past_round_off, jitters, variances))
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
        _draw_base_samples(acqf, surrogate, m, q, p)
    base = acqf.sampler.base_samples
    shape = acqf.sampler.sample_shape
    if base is None or len(shape) != 1 or base.numel() != shape[0] * (p + q) * m:
        raise Unsupported("the base samples have an unusual shape")
    base = base.reshape(shape[0], p + q, m).permute(2, 1, 0).reshape(len(outputs), -1, shape[0])
    return list(surrogate.xp.from_torch(base))


def _draw_base_samples(acqf: Any, surrogate: Surrogate, m: int, q: int, p: int) -> None:
    """Have the function draw them as its `forward` would, which needs only a posterior's shape."""
    batch = (1,) if surrogate.member.count is None else (1, 1)
    zeros = surrogate.xp.to_torch(surrogate.xp.zeros((m, *batch, p + q))).to(surrogate.dtype)
    posterior = as_posterior(zeros.unbind(), torch.diag_embed(zeros + 1).unbind())
    if p and getattr(acqf, "base_sampler", None) is not None:
        acqf._set_sampler(q_in=q, posterior=posterior)
    if acqf.sampler is None:
        acqf.get_posterior_samples(posterior)
    elif not (p and acqf._cache_root):
        acqf.sampler._construct_base_samples(posterior)


def read_points(points: Tensor | None, name: str, xp: Backend) -> Array | None:
    """`n x d` points as an array, or None if there are none. `name` is for the refusal."""
    if points is None or not points.numel():
        return None
    if points.ndim != 2:
        raise Unsupported(f"`{name}` has batch dimensions")
    return xp.from_torch(points)
