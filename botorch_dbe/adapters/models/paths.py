"""Reads the sample paths that BoTorch has drawn into the arrays from which we evaluate them.

`read_paths` is the way in. It draws nothing, and raises `Unsupported` for paths of another form.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import torch

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.kernel_tree import parse_kernel
from botorch_dbe.adapters.models.kernels import read_kernel
from botorch_dbe.adapters.models.means import read_mean
from botorch_dbe.adapters.models.transforms import (
    active_transforms,
    keeps_features,
    read_transforms,
)
from botorch_dbe.adapters.recognition import (
    is_plain_standardize,
    recognise,
    unusual_setting,
)
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.paths import FourierSums, ProcessPaths, SamplePaths
from botorch_dbe.gp.pullbacks import Differentiable, chained
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_LINEAR = (compat.InverseLengthscaleTransform, compat.FeatureSelector)
_KNOWN = (
    *_LINEAR,
    compat.ChainedTransform,
    compat.OutputscaleTransform,
    compat.SineCosineTransform,
)


def read_paths(model: Any, xp: Backend, d: int, round_off: float = 0.0) -> SamplePaths:
    """The paths of a `MatheronPathModel` for points with d features. Raises `Unsupported`.

    `round_off` moves the paths by this multiple of the round-off in the model's own arithmetic.
    """
    recognise(model, "sample paths of the type", [compat.MatheronPathModel])
    if reason := unusual_setting():
        raise Unsupported(reason)
    drawn = [model._path]
    if recognise(model._path, "path", [compat.MatheronPath, compat.PathList]) is compat.PathList:
        _require_unset(model._path, "input_transform", "output_transform", "join")
        drawn = list(model._path)
    outputs: list[list[ProcessPaths]] = []
    untransforms: list[tuple[slice, Differentiable]] = []
    with gpytorch_lock(), torch.no_grad():
        for path in drawn:
            m = model.num_outputs // len(drawn)
            reader = _Reader(path, model.sample_shape, m, xp, d, round_off)
            if reader.untransform is not None:
                untransforms.append((slice(len(outputs), len(outputs) + m), reader.untransform))
            outputs += reader.outputs()
    if len({len(output) for output in outputs}) > 1:
        raise Unsupported("the list's models are batches of different sizes")
    return SamplePaths(xp, reader.dtype, outputs, untransforms)


def _require_unset(module: Any, *names: str) -> None:
    for name in names:
        if getattr(module, name, None) is not None:
            raise Unsupported(f"the {type(module).__name__} has its own `{name}`")


def _prior_and_update(path: Any) -> tuple[Any, Any]:
    """The two terms of a `MatheronPath`, if it is put together as `draw_matheron_paths` does it."""
    recognise(path, "path", [compat.MatheronPath])
    if path.join is not sum or list(path.keys()) != ["prior_paths", "update_paths"]:
        raise Unsupported("the paths are not the sum of a prior and an update")
    prior, update = path.values()
    for term in (prior, update):
        recognise(term, "path", [compat.GeneralizedLinearPath])
        _require_unset(term, "output_transform")
    recognise(update.feature_map, "feature map", [compat.KernelEvaluationMap])
    _require_unset(path, "input_transform")
    _require_unset(update, "input_transform", "bias_module")
    _require_unset(update.feature_map, "output_transform")
    transform = prior.input_transform
    if transform is not update.feature_map.input_transform:
        raise Unsupported("the prior and the update of the paths transform the inputs differently")
    if transform is not None and getattr(transform, "training", True):
        raise Unsupported("the input transform is in train mode; call `model.eval()`")
    return prior, update


class _Reader:
    """Reads the paths of one GP with m outputs.

    Attributes:
        dtype: The model's dtype.
        untransform: Undoes the outcome transform on `k x m` values, unless it is affine.
    """

    def __init__(
        self, path: Any, sample_shape: torch.Size, m: int, xp: Backend, d: int, round_off: float
    ) -> None:
        self._prior, self._update = _prior_and_update(path)
        self._m, self._xp, self._d, self._round_off = m, xp, d, round_off
        self.dtype = self._update.weight.dtype
        batch = self._update.weight.shape[len(sample_shape) : -1]
        shared = self._prior.weight.shape[:-1] != sample_shape + batch
        if shared or len(batch) > 1 or (m > 1 and batch != (m,)):
            raise Unsupported("the paths have several batch dimensions, or share their prior")
        self._count = batch[0] if batch else None
        self._standardize: Any = None
        self.untransform: Differentiable | None = None
        if path.output_transform is not None:
            recognise(path.output_transform, "transform of paths", [compat.OutcomeUntransformer])
            self._read_outcome_transform(path.output_transform.transform)

    def _read_outcome_transform(self, transform: Any) -> None:
        if is_plain_standardize(transform):
            self._standardize = transform
        elif self._m == 1 and self._count is not None:
            raise Unsupported(f"no closed form for {type(transform).__name__} on a batch of paths")
        else:
            unbatched = BatchMember(self._xp, self.dtype)
            self.untransform = unbatched.by_autograd(lambda Y: transform.untransform(Y)[0])

    def outputs(self) -> list[list[ProcessPaths]]:
        member = partial(BatchMember, self._xp, self.dtype)
        batch = [member(i, self._count) for i in range(self._count or 1)]
        if self._m > 1:
            return [[self._process(one, member(), one.index)] for one in batch]
        return [[self._process(one, one, 0) for one in batch]]

    def _process(self, gp: BatchMember, transforms: BatchMember, output: int) -> ProcessPaths:
        """`gp` selects hyperparameters, and `transforms` the transforms, which outputs share."""
        xp, expansion = self._xp, self._update.feature_map
        n, d = expansion.points.shape[-2:]
        listed = active_transforms(self._prior.input_transform)
        if any(getattr(transform, "is_one_to_many", False) for transform in listed):
            raise Unsupported("an input transform turns each point into several")
        if d != self._d and all(map(keeps_features, listed)):
            raise Unsupported(f"the paths have {d} features, but the points have {self._d}")
        steps = read_transforms(listed, transforms, self._d)
        prior = _read_fourier_sums(self._prior.feature_map, self._weights(self._prior, gp), gp, d)
        kernel = read_kernel(parse_kernel(expansion.kernel, tuple(range(d))), gp, d)
        v = self._weights(self._update, gp)
        mean = self._prior.bias_module
        holder = SimpleNamespace(mean_module=mean)
        constant, prior_mean = (0.0, None) if mean is None else read_mean(holder, gp)
        offset, scale = 0.0, 1.0
        if self._standardize is not None:
            offset = float(transforms.of(self._standardize.means, 1, self._m)[0, output])
            scale = float(transforms.of(self._standardize.stdvs, 1, self._m)[0, output])
        # The terms of a path nearly cancel, so its round-off follows their size and not its own.
        size = prior.amplitudes.sum(-1) + prior.variance * abs(v).sum(-1)
        shift = self._round_off * torch.finfo(self.dtype).eps * size
        return ProcessPaths(
            input_map=chained(steps),
            prior=prior,
            kernel=kernel.against(gp.of(expansion.points, n, d)),
            weights=xp.concatenate([v, xp.zeros((len(v), 1))], 1),
            prior_mean=prior_mean,
            offsets=offset + scale * (constant + shift),
            scale=scale,
        )

    def _weights(self, term: Any, gp: BatchMember) -> Array:
        """One row for each path."""
        weights = self._xp.from_torch(term.weight)
        return weights.reshape(-1, self._count or 1, weights.shape[-1])[:, gp.index]


def _read_fourier_sums(features: Any, weights: Array, member: BatchMember, d: int) -> FourierSums:
    """The sums of BoTorch's feature map `features` with `S x 2F` weights, the sines' first."""
    recognise(features, "feature map", [compat.KernelFeatureMap])
    xp, count = member.xp, features.weight.shape[-2]
    before, after = _steps(features.input_transform), _steps(features.output_transform)
    scalings = [compat.OutputscaleTransform] * (len(after) - 1)
    linear = features.bias is None and all(kind in _LINEAR for kind, _ in before)
    if not linear or [kind for kind, _ in after] != [compat.SineCosineTransform, *scalings]:
        raise Unsupported("the paths' features are not sines and cosines of the inputs")
    # A linear map is known by what it makes of the identity.
    basis = torch.eye(d, dtype=features.weight.dtype, device=features.weight.device)
    for _, step in before:
        basis = step(basis)
    scale = after[0][1].scale
    if scale is not None and scale.numel() != 1:
        raise Unsupported("the paths' features each have a scale of their own")
    factor = 1.0 if scale is None else float(scale)
    for _, step in after[1:]:
        factor *= float(member.of(step.kernel.outputscale)) ** 0.5
    a, b = factor * weights[:, :count], factor * weights[:, count:]
    return FourierSums(
        xp=xp,
        frequencies=member.of(basis @ features.weight.mT, d, count),
        amplitudes=xp.sqrt(a * a + b * b),
        phases=xp.arctan2(a, b),
        variance=count * factor**2,
    )


def _steps(transform: Any) -> list[tuple[type, Any]]:
    """The kind and the module of each step of a feature map's transform, in the order they act."""
    if transform is None:
        return []
    kind = recognise(transform, "transform of features", _KNOWN)
    if kind is compat.ChainedTransform:
        return [step for link in reversed(transform.transforms) for step in _steps(link)]
    return [(kind, transform)]
