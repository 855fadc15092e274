"""Samples of a Kronecker GP by Matheron's rule, with its weights computed once.

For a prior K ⊗ B with roots L and C, base samples Z and noise ε, a sample at the points X is

    prior   = mean + L Z Cᵀ,  over the training inputs and X
    α       = (K ⊗ B + Σ)⁻¹ (y - prior[inputs] - ε)
    f(X)    = prior[X] + K(X, inputs) α B

Z Cᵀ and α B are the weights. They do not depend on X, though BoTorch solves for α at every q-batch.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, cast

import torch
from linear_operator.operators import KroneckerProductLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from botorch_dbe.adapters.kronecker_gps import KroneckerGP, reader_of
from botorch_dbe.adapters.recognition import unusual_setting
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import TorchBackend

_MAX_SAMPLERS = 4  # The number of sets of base samples whose weights are kept.
_DEFAULTS = {"output_indices": None, "observation_noise": False, "posterior_transform": None}


@contextmanager
def _constants() -> Iterator[None]:
    """For tensors that have no graph, and that later graphs may hold."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def _over_outputs(matrix: Any, cells: Tensor) -> Tensor:
    """`cells` times the transpose of a `t x t` matrix: from `s x (r t)` to `r x (s t)`."""
    s, t = len(cells), matrix.shape[-1]
    by_point = cells.reshape(s, -1, t).transpose(0, 1).reshape(-1, t)
    return (matrix @ by_point.mT).mT.reshape(-1, s * t)


class _Weights:
    """Those of `s x size` base samples."""

    def __init__(self, gp: KroneckerGP, base_samples: Tensor) -> None:
        self._gp, self.base_samples = gp, base_samples
        self._by_pivot: dict[float, Tensor] = {}

    def _for_root(self, root: Tensor) -> Tensor:
        """Z Cᵀ above α B, `(n + q + n) x (s t)`, if L has this `root` as its first block."""
        gp, (train, new, noise) = self._gp, self._gp.split(self.base_samples)
        train_root, cross_root, new_root = gp.output_roots
        prior = KroneckerProductLinearOperator(root, train_root) @ train[..., None]
        prior = (prior.reshape(len(train), len(root), -1) + gp.mean(gp.inputs)).flatten(1)
        noisy_prior = prior[:, gp.observed].mT + gp.noise_root @ noise.mT
        alpha = torch.zeros_like(prior)  # s x (n t). It stays 0 in the missing cells.
        alpha[:, gp.observed] = gp.solve(gp.targets[:, None] - noisy_prior).mT
        parts = (cross_root, train), (new_root, new), (gp.outputs, alpha)
        return torch.cat([_over_outputs(*part) for part in parts])

    def apply(self, root: Tensor, times: Callable[[Tensor], Tensor]) -> Tensor:
        """`times(weights)`, where each q-batch has the weights for its own `root`.

        The roots of one K differ only by their jitter, which their first pivot shows.
        """
        pivots, result = root[..., 0, 0], None
        for pivot in set(pivots.flatten().tolist()):
            if pivot not in self._by_pivot:
                with _constants():
                    self._by_pivot[pivot] = self._for_root(root[pivots == pivot][0])
            found = times(self._by_pivot[pivot])
            rows = (pivots == pivot)[..., None, None]
            result = found if result is None else found.where(rows, result)
        return cast(Tensor, result)


@dataclass
class MatheronPosterior:
    """A Kronecker GP's `posterior`. All but samples from base samples come from the model itself.

    Attributes:
        model: The caller's model.
        device: The device of the model.
        multiples: The multiples of their round-off by which to move means and variances, if any.
        served: Whether any samples have come from the weights.
        unserved: Gathers what the model itself had to answer.
    """

    model: Any
    device: torch.device
    multiples: tuple[float, float] | None = None
    served: bool = field(default=False, init=False)
    unserved: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        self.xp, self.batch = TorchBackend(self.device), ()
        self._reader = reader_of(self.model)
        self._weights: deque[_Weights] = deque(maxlen=_MAX_SAMPLERS)

    @cached_property
    def gp(self) -> KroneckerGP:
        with _constants():
            return self._reader(self.model)

    def for_fantasies(self, X: Any) -> Any:
        raise Unsupported("fantasies of a Kronecker GP")

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        given = [k for k, v in kwargs.items() if k not in _DEFAULTS or v is not _DEFAULTS[k]]
        try:
            if args or given:
                raise Unsupported("further arguments of `posterior`")
            if self.model.training or unusual_setting():
                raise Unsupported("a changed model, or changed settings")
            if X.ndim < 2 or not X.numel() or X.dtype != self.gp.inputs.dtype:
                raise Unsupported("points that are no `batch x q x d` tensor of the model's dtype")
        except Unsupported as reason:
            self.unserved.add(str(reason))
            return self.model.posterior(X, *args, **kwargs)
        transformed = self.model.transform_inputs(X)
        return self.gp.untransform_posterior(_Posterior(self, X, transformed), transformed)

    def samples(self, X: Tensor, base_samples: Tensor) -> Tensor:
        """`s x batch x q x output_shape`, at transformed points, for `s x size` base samples."""
        cross, root, rows = self.gp.joint_root(X, self._shifted)
        times = partial(self._product, torch.cat([rows, cross], -1))
        samples = self._weights_of(base_samples).apply(root, times)
        samples = samples.unflatten(-1, (len(base_samples), *self.gp.output_shape))
        self.served = True
        return samples.movedim(X.ndim - 1, 0).contiguous().add_(self.gp.mean(X))

    def _shifted(self, K: Tensor) -> Tensor:
        """The variances lose a sum of n terms, each with its round-off."""
        if self.multiples is None:
            return K
        share = self.multiples[1] * torch.finfo(K.dtype).eps * len(self.gp.inputs)
        return K + share * K.diagonal(0, -2, -1).diag_embed()

    def _product(self, rows: Tensor, weights: Tensor) -> Tensor:
        if self.multiples is None:
            return rows @ weights
        share = self.multiples[0] * torch.finfo(rows.dtype).eps
        return rows @ weights + share * (rows.abs() @ weights.abs())

    def _weights_of(self, base_samples: Tensor) -> _Weights:
        """Base samples are compared by value, since samplers overwrite theirs in place."""
        for weights in self._weights:
            if torch.equal(weights.base_samples, base_samples):
                return weights
        self._weights.appendleft(_Weights(self.gp, base_samples.clone()))
        return self._weights[0]


class _Posterior:
    """Passes for the model's posterior at X, and builds that for anything but what samplers ask."""

    batch_range = (0, -1)

    def __init__(self, source: MatheronPosterior, X: Tensor, transformed: Tensor) -> None:
        self._source, self._X, self._transformed = source, X, transformed
        self.device, self.dtype = X.device, X.dtype
        self.base_sample_shape = source.gp.base_sample_shape(transformed)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._source.gp.posterior_class

    @cached_property
    def _real(self) -> Any:
        return self._source.gp.own_posterior(self._X)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_real":
            raise AttributeError(name)
        self._source.unserved.add(f"a posterior's `{name}`")
        return getattr(self._real, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._real.__reduce_ex__(protocol)

    def _extended_shape(self, sample_shape: Any = ()) -> torch.Size:
        shape = *sample_shape, *self._transformed.shape[:-1], *self._source.gp.output_shape
        return torch.Size(shape)

    def rsample_from_base_samples(
        self, sample_shape: torch.Size, base_samples: Any, **kwargs: Any
    ) -> Tensor:
        if not kwargs and self._shared(sample_shape, base_samples):
            first = base_samples[:, *[0] * (base_samples.ndim - 2)]
            try:
                samples = self._source.samples(self._transformed, first)
                return self._source.gp.untransform_samples(samples, self._X)
            except NotPSDError:
                pass  # BoTorch may go on with another root.
        self._source.unserved.add("samples that have no fixed weights")
        return self._real.rsample_from_base_samples(sample_shape, base_samples, **kwargs)

    def _shared(self, sample_shape: torch.Size, base_samples: Any) -> bool:
        """Whether these are constants, with one sample dimension and the same for each q-batch."""
        if base_samples is None or base_samples.requires_grad or len(sample_shape) != 1:
            return False
        batch = zip(base_samples.shape[1:-1], base_samples.stride()[1:-1])
        fits = base_samples.shape == sample_shape + self.base_sample_shape
        return fits and all(size == 1 or not stride for size, stride in batch)
