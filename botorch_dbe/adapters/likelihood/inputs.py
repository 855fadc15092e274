"""The training inputs as the kernel sees them, which vary during a fit if a transform is learnt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters.compat import ChainedInputTransform, MultiTaskGP, Normalize, Warp
from botorch_dbe.adapters.likelihood.hyperparameters import Hyperparameters
from botorch_dbe.adapters.recognition import known_kind, learns
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.density.program import Node, kumaraswamy


@dataclass(frozen=True)
class Inputs:
    """The transformed training inputs.

    Attributes:
        start: `B x n x d`, their values when the fit starts.
        node: Gives them as an `n x d` node of the loss's program.
        tensor: Gives them as the model computes them, for the parts that run under autograd.
        are_learnt: Whether the fit moves them.
    """

    start: Array
    node: Callable[[], Node]
    tensor: Callable[[], Tensor]
    are_learnt: bool


def read_features(gp: Any, hyper: Hyperparameters, features: Callable[[Tensor], Tensor]) -> Inputs:
    """The `features` of the model's training inputs."""

    def mapped() -> Tensor:
        return features(gp.train_inputs[0])

    first = mapped()
    if first.shape[-2] != gp.train_targets.shape[-1]:
        raise Unsupported("the input transform changes the number of points")
    start = _for_each_gp(first, hyper)
    if first.requires_grad:
        return Inputs(start, cache(lambda: hyper.traced(mapped, 2)), mapped, are_learnt=True)
    constant = hyper.program.constant(start)
    return Inputs(start, lambda: constant, lambda: first, are_learnt=False)


def read_inputs(gp: Any, hyper: Hyperparameters) -> Inputs:
    """What the `forward` of BoTorch's own models passes to the kernel in training mode."""
    inputs = read_features(gp, hyper, partial(_transformed, gp))
    warped = _warped(gp, hyper) if inputs.are_learnt else None
    if warped is None:
        return inputs
    indices, values = warped
    if isinstance(gp, MultiTaskGP) and gp._task_feature in indices:
        return inputs
    d = inputs.start.shape[-1]
    if indices == list(range(d)):
        return replace(inputs, node=lambda: values)
    placing = hyper.xp.eye(d)[:, indices]
    whole = values.inner(placing) + inputs.start * (1.0 - placing.sum(1))
    return replace(inputs, node=lambda: whole)


def _for_each_gp(Z: Tensor, hyper: Hyperparameters) -> Array:
    each = Z.expand(hyper.batch + Z.shape[-2:]).reshape(-1, *Z.shape[-2:])
    return hyper.xp.from_torch(each)


def _transformed(gp: Any, X: Tensor) -> Tensor:
    Z = gp.transform_inputs(X)
    return torch.cat(gp._split_inputs(Z), -1) if isinstance(gp, MultiTaskGP) else Z


def _warped(gp: Any, hyper: Hyperparameters) -> tuple[list[int], Node] | None:
    """If all that is learnt is a `Warp` at the end: its columns, and their warped values."""
    transform = getattr(gp, "input_transform", None)
    if transform is None:
        return None
    chained = known_kind(transform, [ChainedInputTransform])
    *before, warp = transform.values() if chained else [transform]
    if not known_kind(warp, [Warp]) or not (warp.training and warp.transform_on_train):
        return None
    if warp.reverse or not known_kind(warp._normalize, [Normalize]) or learns(warp._normalize):
        return None
    X = gp.train_inputs[0]
    for one in before:
        X = one.forward(X)
    if X.requires_grad or warp.batch_shape not in ((), hyper.batch):
        return None
    indices = [i % X.shape[-1] for i in warp.indices.tolist()]
    if len(set(indices)) < len(indices):
        return None
    eps = warp._eps
    unit = (warp._normalize(X)[..., indices] * (1 - 2 * eps) + eps).clamp(eps, 1 - eps)
    ndim = 2 if warp.batch_shape else 1
    inner, outer = (hyper.value(warp, name, ndim) for name in ("concentration1", "concentration0"))
    return indices, kumaraswamy(hyper.program.constant(_for_each_gp(unit, hyper)), inner, outer)
