"""A `GPyTorchPosterior` over independent outputs that computes only what it is asked for.

Most acquisition functions read a mean, a variance or samples. These come straight from tensors
here, and GPyTorch's distribution is built only for a function that asks for it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gpytorch
import torch
from torch import Tensor

from botorch_dbe.adapters.compat import GPyTorchPosterior
from botorch_dbe.adapters.models.distributions import as_posterior


class Gaussian:
    """One output at q points. Its second moments are computed at first use.

    Args:
        mean: `batch x q`.
        covariance: Computes the `batch x q x q` covariance. Its batch may broadcast to the mean's.
        variance: Computes that matrix's diagonal, if there is a cheaper way than through it.
    """

    def __init__(
        self,
        mean: Tensor,
        covariance: Callable[[], Tensor],
        variance: Callable[[], Tensor] | None = None,
    ) -> None:
        self.mean, self._covariance, self._variance = mean, covariance, variance

    @cached_property
    def covariance(self) -> Tensor:
        return self._covariance()

    @cached_property
    def variance(self) -> Tensor:
        return self._variance() if self._variance else self.covariance.diagonal(0, -2, -1)

    @cached_property
    def root(self) -> Tensor | None:
        """The covariance's Cholesky factor, or None if it has none without jitter."""
        if self.mean.shape[-1] == 1:
            return self.variance.sqrt()[..., None] if (self.variance > 0).all() else None
        root, failures = torch.linalg.cholesky_ex(self.covariance)
        return None if failures.any() else root

    def with_noise(self, noise: Tensor) -> "Gaussian":
        """With independent noise, whose variances broadcast to `batch x q`."""
        noise = noise.expand(*noise.shape[:-1], self.mean.shape[-1])
        return Gaussian(
            self.mean, lambda: self.covariance + noise.diag_embed(), lambda: self.variance + noise
        )


def weighted_sum(outputs: Sequence[Gaussian], weights: Sequence[float], offset: float) -> Gaussian:
    """The distribution of offset + Σ weight · output, for independent outputs."""

    def total(moment: str, power: int) -> Any:
        return sum(w**power * getattr(one, moment) for one, w in zip(outputs, weights, strict=True))

    mean = offset + total("mean", 1)
    return Gaussian(mean, lambda: total("covariance", 2), lambda: total("variance", 2))


class IndependentPosterior(GPyTorchPosterior):
    """The posterior of `outputs`, whose batch shapes broadcast to `batch_shape`, in `dtype`."""

    def __init__(self, outputs: Sequence[Gaussian], batch_shape: torch.Size, dtype: torch.dtype):
        self._outputs, self.batch_shape, self._dtype = outputs, batch_shape, dtype
        self._is_mt = len(outputs) > 1
        self._shape = batch_shape + outputs[0].mean.shape[-1:]  # batch x q

    @cached_property
    def distribution(self) -> Any:
        q = self._shape[-1]
        means = [self._expanded(one.mean) for one in self._outputs]
        blocks = [one.covariance.to(self._dtype).expand(*self._shape, q) for one in self._outputs]
        return as_posterior(means, blocks).distribution

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return GPyTorchPosterior, (self.distribution,)

    def _expanded(self, moment: Tensor) -> Tensor:
        return moment.to(self._dtype).expand(self._shape).contiguous()

    @property
    def device(self) -> torch.device:
        return self._outputs[0].mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._extended_shape() if self._is_mt else self._shape

    def _extended_shape(self, sample_shape: Any = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self._shape, len(self._outputs)])

    @property
    def _built(self) -> bool:
        """Whether the distribution is in the caller's hands. It may then have been changed."""
        return "distribution" in vars(self)

    @property
    def mean(self) -> Tensor:
        if self._built:
            return super().mean
        return _stacked([self._expanded(one.mean) for one in self._outputs])

    @property
    def variance(self) -> Tensor:
        if self._built:
            return super().variance
        variance = _stacked([self._expanded(one.variance) for one in self._outputs])
        return variance.clamp_min(gpytorch.settings.min_variance.value(self._dtype))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """mean + root z, for each output with its own base samples z."""
        plain = base_samples.shape == sample_shape + self.base_sample_shape
        # GPyTorch decides on jitter, and in float32 it does so for the rounded covariance.
        exact = self._dtype == torch.float64 and plain and not self._built
        if not exact or any(one.root is None for one in self._outputs):
            return super().rsample_from_base_samples(sample_shape, base_samples)
        each = base_samples.unbind(-1) if self._is_mt else [base_samples]
        return _stacked([one.mean + times(one.root, z) for one, z in zip(self._outputs, each)])


def times(matrices: Any, vectors: Tensor) -> Tensor:
    """The products of `batch x r x c` matrices and `batch x c` vectors, whose batches broadcast."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    if matrices.shape[-2:].numel() * vectors.shape[:-1].numel() <= 2**14:  # Less to set up.
        return (matrices * vectors[..., None, :]).sum(-1)
    return torch.einsum("...rc,...c->...r", matrices, vectors)


def _stacked(columns: list[Tensor]) -> Tensor:
    return torch.stack(columns, -1) if len(columns) > 1 else columns[0].contiguous()[..., None]
