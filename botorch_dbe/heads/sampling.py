"""Posterior samples from moments, with the acquisition function's own base samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from linear_operator import settings
from torch import Tensor

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.moments import Moments, Output
from botorch_dbe.gp.posteriors import as_posterior
from botorch_dbe.gp.reading import Surrogate
from botorch_dbe.gp.recognition import Unsupported, recognise

_SAMPLERS = (SobolQMCNormalSampler, IIDNormalSampler)


@dataclass(frozen=True)
class Sampler:
    """One output's `b x q x S` samples: [mean, loadings, root] @ base.

    `base` stacks a row of ones, the baseline's p base samples and those of the q points. `root` is
    the Cholesky root of the covariance that the loadings leave unexplained.
    """

    xp: Backend
    base: Array  # (1 + p + q) x S
    jitters: list[float]

    def __call__(self, moments: Moments) -> tuple[Array, Callable[[Array], Moments]]:
        xp, (mean, covariance, loadings) = self.xp, moments
        b, q = mean.shape
        if loadings is None:
            root = self._root(covariance)
            factors = xp.concatenate([mean[..., None], root], -1)
        else:
            root = self._root(covariance - loadings @ loadings.mT)
            factors = xp.concatenate([mean[..., None], loadings, root], -1)

        def pullback(by_samples: Array) -> Moments:
            by_factors = xp.product(by_samples.reshape(b * q, -1), self.base.T).reshape(b, q, -1)
            by_covariance = self._through_root(root, by_factors[..., -q:])
            if loadings is None:
                return Moments(by_factors[..., 0], by_covariance)
            by_loadings = by_factors[..., 1:-q] - (by_covariance + by_covariance.mT) @ loadings
            return Moments(by_factors[..., 0], by_covariance, by_loadings)

        return xp.product(factors.reshape(b * q, -1), self.base).reshape(b, q, -1), pullback

    def _root(self, covariance: Array) -> Array:
        """As in BoTorch, a matrix that has no root gets the least jitter that gives it one."""
        xp, q = self.xp, covariance.shape[-1]
        factorize = xp.sqrt if q == 1 else xp.cholesky
        root = factorize(covariance)
        for jitter in self.jitters:
            failed = ~(root[:, -1:, -1:] > 0.0)
            if not xp.may_have(failed):
                break
            root = xp.where(failed, factorize(covariance + jitter * xp.eye(q)), root)
        return root

    def _through_root(self, root: Array, by_root: Array) -> Array:
        # From dΣ = dL Lᵀ + L dLᵀ follows dL = L Φ(L⁻¹ dΣ L⁻ᵀ), where Φ keeps the lower triangle and
        # halves the diagonal. Its adjoint is by_Σ = L⁻ᵀ Φ(Lᵀ by_L) L⁻¹.
        xp, q = self.xp, root.shape[-1]
        if q == 1:
            return by_root / (root + root)
        inverse = xp.invert_lower(root)
        return inverse.mT @ (xp.tril(root.mT @ by_root) * (1.0 - 0.5 * xp.eye(q))) @ inverse


def draw_base_samples(acqf: Any, surrogate: Surrogate, q: int, baseline: int, m: int) -> None:
    """Have the function draw them as its `forward` would, which needs only a posterior's shape."""
    if acqf.sampler is not None:
        recognise(acqf.sampler, "sampler", _SAMPLERS)
    like = surrogate.xp.to_torch(surrogate.processes[0].scale)
    zeros = like.new_zeros(1, m, q + baseline, dtype=surrogate.dtype)
    posterior = as_posterior(zeros.unbind(1), torch.diag_embed(zeros + 1).unbind(1))
    if baseline:
        acqf._set_sampler(q_in=q, posterior=posterior)
    elif acqf.sampler is None:
        acqf.get_posterior_samples(posterior)
    else:
        acqf.sampler._construct_base_samples(posterior)


def read_samplers(acqf: Any, surrogate: Surrogate, points: int, m: int) -> list[Sampler]:
    """One for each of `m` outputs. `points` counts baseline, candidates and pending points."""
    recognise(acqf.sampler, "sampler", _SAMPLERS)
    xp, base, shape = surrogate.xp, acqf.sampler.base_samples, acqf.sampler.sample_shape
    if base is None or len(shape) != 1 or base.numel() != shape[0] * points * m:
        raise Unsupported("the base samples have an unusual shape")
    base = base.reshape(shape[0], points, m).permute(2, 1, 0)
    ones = xp.from_torch(base.new_ones(1, shape[0]))
    first = settings.cholesky_jitter.value(surrogate.dtype)
    jitters = [first * 10**i for i in range(settings.cholesky_max_tries.value())]
    return [Sampler(xp, xp.concatenate([ones, xp.from_torch(rows)]), jitters) for rows in base]


def with_baseline(acqf: Any, xp: Backend, outputs: list[Output]) -> list[Output]:
    """The outputs, extended by the cached root of the acquisition function's baseline."""
    points = acqf.X_baseline
    if points.ndim != 2:
        raise Unsupported("`X_baseline` has batch dimensions")
    if not len(points):
        return outputs
    if not acqf._cache_root:
        raise Unsupported("`cache_root` is off")
    roots = xp.from_torch(acqf._baseline_L).reshape(len(outputs), len(points), len(points))
    return [
        output.with_baseline(xp.from_torch(points), inverse)
        for output, inverse in zip(outputs, xp.invert_lower(roots))
    ]


def read_pending(points: Tensor | None, xp: Backend) -> Array | None:
    if points is None or not points.numel():
        return None
    if points.ndim != 2:
        raise Unsupported("`X_pending` has batch dimensions")
    return xp.from_torch(points)
