"""Reads BoTorch's input transforms.

Affine transforms, `Log10` and `Warp` have closed forms, as have `InputPerturbation` and
`AppendFeatures` with a fixed set. Any other runs under autograd.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.prior import input_transforms
from botorch_dbe.gp.pullbacks import Differentiable, chained

_AFFINE = (compat.AffineInputTransform, compat.Normalize, compat.InputStandardize)
_ONE_TO_MANY = (compat.InputPerturbation, compat.AppendFeatures)
_KNOWN = (
    *_AFFINE,
    *_ONE_TO_MANY,
    compat.Log10,
    compat.Warp,
    compat.ChainedInputTransform,
)


def active_transforms(transform: Any) -> list[Any]:
    """The transforms that act in eval mode, in their order, with chains taken apart."""
    kind = None if transform is None else known_kind(transform, _KNOWN)
    if transform is None or (kind is not None and not transform.transform_on_eval):
        return []
    if kind is compat.ChainedInputTransform:
        return [one for link in transform.values() for one in active_transforms(link)]
    return [transform]


def keeps_features(transform: Any) -> bool:
    """Whether the transform is known to return as many features as it is given."""
    return known_kind(transform, _KNOWN) not in (None, compat.AppendFeatures)


def read_transforms(listed: Sequence[Any], member: BatchMember, d: int) -> list[Differentiable]:
    """The steps that do the work of the `listed` transforms on points with `d` features.

    After an unknown transform, all run under autograd.
    """
    kinds = [known_kind(transform, _KNOWN) for transform in listed]
    if compat.AppendFeatures in kinds and None not in kinds:
        # Here the training inputs do not tell how many features each transform will be given.
        return [_for_any_width(partial(_steps, [one], member)) for one in listed]
    return _steps(listed, member, d)


def _for_any_width(read: Callable[[int], list[Differentiable]]) -> Differentiable:
    """A step that is read when the points show their number of features."""
    for_width = cache(lambda d: chained(read(d)))
    return lambda X: for_width(X.shape[-1])(X)


def _steps(listed: Sequence[Any], member: BatchMember, d: int) -> list[Differentiable]:
    xp, steps = member.xp, []
    for i, transform in enumerate(listed):
        kind = known_kind(transform, _KNOWN) if all(map(keeps_features, listed[:i])) else None
        spread = partial(_spread, transform, member, d)
        if kind in _ONE_TO_MANY:
            steps.append(_one_to_many(transform, member, d))
        elif kind is None or transform.reverse:
            steps.append(_by_autograd(transform, member))
        elif kind in _AFFINE:
            offset, width = spread(transform.offset, 0.0), spread(transform.coefficient, 1.0)
            steps.append(input_transforms.affine(offset, width))
        elif kind is compat.Log10:
            steps.append(input_transforms.log10(xp, _mask(transform, xp, d)))
        elif member.dtype == torch.float64:
            steps += read_transforms(active_transforms(transform._normalize), member, d)
            a, b = spread(transform.concentration1, 1.0), spread(transform.concentration0, 1.0)
            mask = _mask(transform, xp, d)
            steps.append(input_transforms.kumaraswamy(xp, mask, a, b, transform._eps))
        else:  # The warp is so steep at its ends that the model's own rounding shows.
            steps.append(_by_autograd(transform, member))
    return steps


def _one_to_many(transform: Any, member: BatchMember, d: int) -> Differentiable:
    xp = member.xp
    if isinstance(transform, compat.AppendFeatures):
        if transform._f is None and not transform.skip_expand:
            return input_transforms.appended(xp, xp.from_torch(transform.feature_set))
        return _by_autograd(transform, member)
    given, bounds = transform.perturbation_set, transform.bounds
    if not isinstance(given, Tensor) or (bounds is not None and bounds.ndim != 2):
        return _by_autograd(transform, member)

    def widened(rows: Tensor, default: Any) -> Array:
        result = xp.zeros((len(rows), d)) + default
        result[:, _columns(transform, d)] = xp.from_torch(rows)
        return result

    if bounds is not None:
        bounds = widened(bounds, xp.from_list([[-torch.inf], [torch.inf]]))
    w = widened(given, 1.0 if transform.multiplicative else 0.0)
    return input_transforms.perturbed(xp, w, transform.multiplicative, bounds)


def _columns(transform: Any, d: int) -> list[int]:
    indices = getattr(transform, "indices", None)
    return list(range(d)) if indices is None else torch.as_tensor(indices).tolist()


def _mask(transform: Any, xp: Backend, d: int) -> Array:
    return xp.eye(d)[_columns(transform, d)].sum(0) > 0


def _spread(transform: Any, member: BatchMember, d: int, values: Tensor, default: float) -> Array:
    """For each of `d` features, the transform's value there, or else `default`."""
    columns, result = _columns(transform, d), member.xp.zeros(d) + default
    result[columns] = member.of(values, 1, len(columns))[0]
    return result


def _by_autograd(transform: Any, member: BatchMember) -> Differentiable:
    """Calls the transform itself, under autograd."""
    called = member.called(transform)

    def step(X: Tensor) -> Tensor:
        Z = called(X)
        kept = -2 if getattr(transform, "is_one_to_many", False) else -1
        if Z.shape[:kept] != X.shape[:kept]:
            raise Unsupported(
                f"the transform {type(transform).__name__} changes the points' number"
            )
        return Z

    return member.by_autograd(step)


def count_copies(gps: list[Any], d: int) -> int:
    """n_w: into how many points the models' input transforms turn one with `d` features."""
    counts = {_copies(gp, d) for gp in gps}
    if len(counts) > 1:
        raise Unsupported("the list's models turn a point into different numbers of points")
    return counts.pop()


def _copies(gp: Any, d: int) -> int:
    transform = getattr(gp, "input_transform", None)
    if not getattr(transform, "is_one_to_many", False):
        return 1
    # A callable shows the number only when called, so pass a point that the model has seen.
    seen = getattr(gp, "_original_train_inputs", None)
    if seen is None:
        seen = getattr(gp, "model", gp).train_inputs[0]
    if hasattr(gp, "_task_feature"):
        d = gp.num_non_task_features + 1
    point = seen.reshape(-1, seen.shape[-1])[:1, :d]
    with torch.no_grad():
        return gp.transform_inputs(point).shape[-2]
