"""Kernels at new points, with their pullbacks.

`against(anchors)` gives a part from `b x q x d` points to `b x q x (n + q)` values: those with the
n anchors, and then those within each q-batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import mul
from typing import Any

import torch
from linear_operator import to_dense
from torch import Tensor

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.parts import Member, Part, Pullback, added, flat, padded, task_indices
from botorch_dbe.gp.profiles import Profile, matern12, stationary
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.gp.structure import Node


@dataclass(frozen=True)
class Kernel:
    """
    Attributes:
        steepness: For each input, the inverse of its shortest lengthscale; 0 if it has none.
        cusp: Whether it may be linear in the distance, which is the root of a rounded square.
        profile: If it is one stationary kernel, of the inputs times `steepness`.
    """

    against: Callable[[Array], Part]
    steepness: Array
    cusp: bool = False
    profile: Profile | None = None


def read_kernel(node: Node, member: Member, d: int) -> Kernel:
    if not node.children:
        return _FACTORS[node.form](node, member, d)
    children = [read_kernel(child, member, d) for child in node.children]
    factor = float(member.of(node.module.outputscale)) if node.form == "scale" else 1.0

    def against(anchors: Array) -> Part:
        parts = [child.against(anchors) for child in children]
        return product_of(parts) if node.form == "product" else sum_of(parts, factor)

    steepness = reduce(member.xp.maximum, (child.steepness for child in children))
    return Kernel(against, steepness, any(child.cusp for child in children))


def sum_of(parts: Sequence[Part], factor: float = 1.0) -> Part:
    def rows(Z: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*[part(Z) for part in parts])

        def pullback(by: Array) -> Array | None:
            by_Z = reduce(added, [back(by) for back in pullbacks])
            return by_Z if by_Z is None else factor * by_Z

        return factor * reduce(added, values), pullback

    return rows


def product_of(parts: Sequence[Part]) -> Part:
    def rows(Z: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*[part(Z) for part in parts])

        def pullback(by: Array) -> Array | None:
            live = [(i, back) for i, back in enumerate(pullbacks) if back is not flat]
            terms = [back(reduce(mul, values[:i] + values[i + 1 :], by)) for i, back in live]
            return reduce(added, terms, None)

        return reduce(mul, values), pullback

    return rows


def by_feature(xp: Backend, node: Node, values: Array, d: int) -> Array:
    """One value for each of the node's columns -> their sums for each of the `d` inputs."""
    if node.columns == tuple(range(d)):
        return values
    return values @ xp.eye(d)[list(node.columns)]


def _stationary(node: Node, member: Member, d: int) -> Kernel:
    xp, profile = member.xp, node.profile
    lengthscale = member.of(node.module.lengthscale, 1, len(node.columns))[0]
    scale = xp.sqrt(by_feature(xp, node, lengthscale**-2, d))
    return Kernel(partial(stationary, xp, profile, scale), scale, profile is matern12, profile)


def _with_own(xp: Backend, anchors: Array, Z: Array) -> Array:
    """`b x (n + q) x d`: the anchors, followed by each q-batch."""
    return xp.concatenate([xp.broadcast_to(anchors, (len(Z), *anchors.shape)), Z], 1)


def _linear(node: Node, member: Member, d: int) -> Kernel:
    xp = member.xp
    variance = by_feature(xp, node, member.of(node.module.variance, 1, len(node.columns))[0], d)

    def against(anchors: Array) -> Part:
        def rows(Z: Array) -> tuple[Array, Pullback]:
            others, n = _with_own(xp, anchors, Z), len(anchors)
            return (
                Z * variance
            ) @ others.mT, lambda by: (by @ others + by[..., n:].mT @ Z) * variance

        return rows

    return Kernel(against, xp.sqrt(variance))


def _categorical(node: Node, member: Member, d: int) -> Kernel:
    xp, count = member.xp, len(node.columns)
    weights = -1.0 / (count * member.of(node.module.lengthscale, 1, count).mT)
    selection = xp.eye(d)[list(node.columns)].T
    # A float32 model compares inputs that it has rounded, and we have not.
    slack = 0.0 if member.dtype == torch.float64 else 4 * torch.finfo(member.dtype).eps

    def against(anchors: Array) -> Part:
        chosen = anchors @ selection

        def rows(Z: Array) -> tuple[Array, Pullback]:
            own = Z @ selection
            left, right = own[..., None], _with_own(xp, chosen, own).mT[:, None]
            differs = abs(left - right) > slack * (1.0 + abs(left)) if slack else left != right
            return xp.exp((differs * weights).sum(-2)), flat

        return rows

    return Kernel(against, xp.zeros(d))


def _index(node: Node, member: Member, d: int) -> Kernel:
    xp, (column,), matrix = member.xp, node.columns, node.module._eval_covar_matrix()
    table = padded(xp, member.of(matrix, *matrix.shape[-2:]))

    def against(anchors: Array) -> Part:
        with_anchors = table[:, task_indices(xp, anchors[:, column], table)]

        def rows(Z: Array) -> tuple[Array, Pullback]:
            i = task_indices(xp, Z[..., column], table)
            return xp.concatenate([with_anchors[i], table[i[..., None], i[:, None]]], -1), flat

        return rows

    return Kernel(against, xp.zeros(d))


def forward(kernel: Any, left: Tensor, right: Tensor) -> Tensor:
    """A kernel's own matrix, with the keywords that GPyTorch passes."""
    if kernel.num_outputs_per_input(left, right) != 1:
        raise Unsupported(f"the kernel {type(kernel).__name__} has several outputs for a point")
    return to_dense(kernel.forward(left, right, diag=False, last_dim_is_batch=False))


def _module(node: Node, member: Member, d: int) -> Kernel:
    xp, kernel = member.xp, node.module
    columns = xp.to_torch(xp.as_indices(xp.from_list(node.columns)))
    everything = node.columns == tuple(range(d))

    def against(anchors: Array) -> Part:
        fixed = xp.to_torch(anchors)[:, columns].to(member.dtype)

        def rows(Z: Tensor) -> Tensor:
            own = Z if everything else Z.index_select(-1, columns)
            others = torch.cat([fixed.expand(*own.shape[:-2], -1, -1), own], -2)
            return forward(kernel, own, others)

        return member.by_autograd(member.called(rows))

    steepness = xp.zeros(len(node.columns)) + 1.0
    if kernel.has_lengthscale and kernel.lengthscale.shape[-1] in (1, len(node.columns)):
        steepness = member.of(kernel.lengthscale, 1, len(node.columns))[0] ** -2
    return Kernel(against, xp.sqrt(by_feature(xp, node, steepness, d)), cusp=True)


_FACTORS = {
    "stationary": _stationary,
    "linear": _linear,
    "categorical": _categorical,
    "index": _index,
    "module": _module,
}
