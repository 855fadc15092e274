"""BoTorch's input transforms as functions of `b x q x d` arrays, with their gradients.

Affine transforms, `Log10` and `Warp` have closed forms, as have `InputPerturbation` and
`AppendFeatures` with a fixed set. Any other runs under autograd.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import known
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.prior import one_to_many
from botorch_dbe.gp.pullbacks import Differentiable, Pullback
from botorch_dbe.gp.recognition import Unsupported, known_kind

_AFFINE = (known.AffineInputTransform, known.Normalize, known.InputStandardize)
_ONE_TO_MANY = (known.InputPerturbation, known.AppendFeatures)
_KNOWN = (
    *_AFFINE,
    *_ONE_TO_MANY,
    known.Log10,
    known.Warp,
    known.ChainedInputTransform,
)


def chained(steps: Sequence[Differentiable]) -> Differentiable:
    """The composition of `steps`, the first of which is applied first."""
    if len(steps) == 1:
        return steps[0]

    def mapped(X: Array) -> tuple[Array, Pullback]:
        pullbacks = []
        for step in steps:
            X, back = step(X)
            pullbacks.append(back)

        def pullback(by: Array) -> Array | None:
            for back in reversed(pullbacks):
                by = None if by is None else back(by)
            return by

        return X, pullback

    return mapped


def active_transforms(transform: Any) -> list[Any]:
    """The transforms that act in eval mode, in their order, with chains taken apart."""
    kind = None if transform is None else known_kind(transform, _KNOWN)
    if transform is None or (kind is not None and not transform.transform_on_eval):
        return []
    if kind is known.ChainedInputTransform:
        return [one for link in transform.values() for one in active_transforms(link)]
    return [transform]


def keeps_features(transform: Any) -> bool:
    """Whether the transform is known to return as many features as it is given."""
    return known_kind(transform, _KNOWN) not in (None, known.AppendFeatures)


def read_transforms(listed: Sequence[Any], member: BatchMember, d: int) -> list[Differentiable]:
    """The steps that do the work of the `listed` transforms on points with `d` features.

    After an unknown transform, all run under autograd.
    """
    kinds = [known_kind(transform, _KNOWN) for transform in listed]
    if known.AppendFeatures in kinds and None not in kinds:
        # Here the training inputs do not tell how many features each transform will be given.
        return [_for_any_width(partial(_steps, [one], member)) for one in listed]
    return _steps(listed, member, d)


def _for_any_width(read: Callable[[int], list[Differentiable]]) -> Differentiable:
    """A step that is read when the points show their number of features."""
    for_width = cache(lambda d: chained(read(d)))
    return lambda X: for_width(X.shape[-1])(X)


def _steps(listed: Sequence[Any], member: BatchMember, d: int) -> list[Differentiable]:
    steps: list[Differentiable] = []
    for i, transform in enumerate(listed):
        kind = known_kind(transform, _KNOWN) if all(map(keeps_features, listed[:i])) else None
        if kind in _ONE_TO_MANY:
            steps.append(_one_to_many(transform, member, d))
        elif kind is None or transform.reverse:
            steps.append(_by_autograd(transform, member))
        elif kind in _AFFINE:
            steps.append(_affine(transform, member, d))
        elif kind is known.Log10:
            steps.append(_log10(member.xp, _mask(transform, member.xp, d)))
        elif member.dtype == torch.float64:
            steps += read_transforms(active_transforms(transform._normalize), member, d)
            steps.append(_kumaraswamy(transform, member, d))
        else:  # The warp is so steep at its ends that the model's own rounding shows.
            steps.append(_by_autograd(transform, member))
    return steps


def _one_to_many(transform: Any, member: BatchMember, d: int) -> Differentiable:
    if isinstance(transform, known.AppendFeatures):
        if transform._f is None and not transform.skip_expand:
            return one_to_many.appended(transform, member.xp)
    elif isinstance(transform.perturbation_set, Tensor) and (
        transform.bounds is None or transform.bounds.ndim == 2
    ):
        return one_to_many.perturbed(transform, member.xp, d)
    return _by_autograd(transform, member)


def _columns(transform: Any, d: int) -> list[int]:
    indices = getattr(transform, "indices", None)
    return list(range(d)) if indices is None else torch.as_tensor(indices).tolist()


def _mask(transform: Any, xp: Backend, d: int) -> Array:
    return xp.eye(d)[_columns(transform, d)].sum(0) > 0


def _spread(values: Tensor, transform: Any, member: BatchMember, d: int, default: float) -> Array:
    """For each of `d` features, the transform's value there, or else `default`."""
    columns, result = _columns(transform, d), member.xp.zeros(d) + default
    result[columns] = member.of(values, 1, len(columns))[0]
    return result


def _affine(transform: Any, member: BatchMember, d: int) -> Differentiable:
    offset = _spread(transform.offset, transform, member, d, 0.0)
    width = _spread(transform.coefficient, transform, member, d, 1.0)

    def pullback(by: Array) -> Array:
        return by / width

    def step(X: Array) -> tuple[Array, Pullback]:
        # BoTorch's own operations: a categorical kernel asks whether results are equal.
        return (X - offset) / width, pullback

    return step


def _log10(xp: Backend, mask: Array) -> Differentiable:
    def step(X: Array) -> tuple[Array, Pullback]:
        # The filler gives the other features a derivative of 1.
        chosen = xp.where(mask, X, 1 / math.log(10))

        def pullback(by: Array) -> Array:
            # d log₁₀(x) / dx = 1 / (x log 10)
            return by / (math.log(10) * chosen)

        return xp.where(mask, xp.log10(chosen), X), pullback

    return step


def _kumaraswamy(warp: Any, member: BatchMember, d: int) -> Differentiable:
    xp, eps = member.xp, warp._eps
    mask = _mask(warp, xp, d)
    b = _spread(warp.concentration0, warp, member, d, 1.0)
    a = _spread(warp.concentration1, warp, member, d, 1.0)

    def step(X: Array) -> tuple[Array, Pullback]:
        # w = 1 - (1 - uᵃ)ᵇ
        # dw/du = a b uᵃ (1 - uᵃ)ᵇ / (u (1 - uᵃ))
        # du/dx = 1 - 2 eps, or 0 where u is clamped
        unclamped = X * (1 - 2 * eps) + eps
        u = xp.at_most(xp.at_least(unclamped, eps), 1.0 - eps)
        power = u**a
        rest = (1.0 - power) ** b

        def pullback(by: Array) -> Array:
            derivative = (1 - 2 * eps) * a * b * power * rest / (u * (1.0 - power))
            return by * xp.where(mask, derivative * (u == unclamped), 1.0)

        return xp.where(mask, 1.0 - rest, X), pullback

    return step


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
