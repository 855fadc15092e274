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
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.prior.kernel_tree import KernelNode
from botorch_dbe.gp.prior.stationary import RadialFunction, matern12, stationary
from botorch_dbe.gp.prior.tasks import padded, task_indices
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, added, zero_pullback
from botorch_dbe.gp.recognition import Unsupported


@dataclass(frozen=True)
class Kernel:
    """
    Attributes:
        steepness: For each input, the inverse of its shortest lengthscale; 0 if it has none.
        cusp: Whether it may be linear in the distance, which is the root of a rounded square.
        profile: If it is one stationary kernel, of the inputs times `inverse_lengthscale`.
    """

    against: Callable[[Array], Differentiable]
    inverse_lengthscale: Array
    cusp: bool = False
    radial: RadialFunction | None = None


def read_kernel(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    if not node.children:
        return _FACTORS[node.form](node, member, d)
    children = [read_kernel(child, member, d) for child in node.children]
    factor = float(member.of(node.module.outputscale)) if node.form == "scale" else 1.0

    def against(inputs: Array) -> Differentiable:
        parts = [child.against(inputs) for child in children]
        return product_of(parts) if node.form == "product" else sum_of(parts, factor)

    inverse_lengthscale = reduce(
        member.xp.maximum, (child.inverse_lengthscale for child in children)
    )
    return Kernel(against, inverse_lengthscale, any(child.cusp for child in children))


def sum_of(parts: Sequence[Differentiable], factor: float = 1.0) -> Differentiable:
    def rows(Z: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*[part(Z) for part in parts])

        def pullback(by: Array) -> Array | None:
            by_Z = reduce(added, [back(by) for back in pullbacks])
            return by_Z if by_Z is None else factor * by_Z

        return factor * reduce(added, values), pullback

    return rows


def product_of(parts: Sequence[Differentiable]) -> Differentiable:
    def rows(Z: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*[part(Z) for part in parts])

        def pullback(by: Array) -> Array | None:
            live = [(i, back) for i, back in enumerate(pullbacks) if back is not zero_pullback]
            terms = [back(reduce(mul, values[:i] + values[i + 1 :], by)) for i, back in live]
            return reduce(added, terms, None)

        return reduce(mul, values), pullback

    return rows


def by_feature(xp: Backend, node: KernelNode, values: Array, d: int) -> Array:
    """One value for each of the node's columns -> their sums for each of the `d` inputs."""
    if node.columns == tuple(range(d)):
        return values
    return values @ xp.eye(d)[list(node.columns)]


def _stationary(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, radial = member.xp, node.radial
    lengthscale = member.of(node.module.lengthscale, 1, len(node.columns))[0]
    scale = xp.sqrt(by_feature(xp, node, lengthscale**-2, d))
    return Kernel(partial(stationary, xp, radial, scale), scale, radial is matern12, radial)


def _with_own(xp: Backend, inputs: Array, Z: Array) -> Array:
    """`b x (n + q) x d`: the anchors, followed by each q-batch."""
    return xp.concatenate([xp.broadcast_to(inputs, (len(Z), *inputs.shape)), Z], 1)


def _linear(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp = member.xp
    variance = by_feature(xp, node, member.of(node.module.variance, 1, len(node.columns))[0], d)

    def against(inputs: Array) -> Differentiable:
        def rows(Z: Array) -> tuple[Array, Pullback]:
            others, n = _with_own(xp, inputs, Z), len(inputs)
            return (
                Z * variance
            ) @ others.mT, lambda by: (by @ others + by[..., n:].mT @ Z) * variance

        return rows

    return Kernel(against, xp.sqrt(variance))


def _categorical(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, count = member.xp, len(node.columns)
    weights = -1.0 / (count * member.of(node.module.lengthscale, 1, count).mT)
    selection = xp.eye(d)[list(node.columns)].T
    # A float32 model compares inputs that it has rounded, and we have not.
    slack = 0.0 if member.dtype == torch.float64 else 4 * torch.finfo(member.dtype).eps

    def against(inputs: Array) -> Differentiable:
        chosen = inputs @ selection

        def rows(Z: Array) -> tuple[Array, Pullback]:
            own = Z @ selection
            left, right = own[..., None], _with_own(xp, chosen, own).mT[:, None]
            differs = abs(left - right) > slack * (1.0 + abs(left)) if slack else left != right
            return xp.exp((differs * weights).sum(-2)), zero_pullback

        return rows

    return Kernel(against, xp.zeros(d))


def _index(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, (column,), matrix = member.xp, node.columns, node.module._eval_covar_matrix()
    table = padded(xp, member.of(matrix, *matrix.shape[-2:]))

    def against(inputs: Array) -> Differentiable:
        with_inputs = table[:, task_indices(xp, inputs[:, column], table)]

        def rows(Z: Array) -> tuple[Array, Pullback]:
            i = task_indices(xp, Z[..., column], table)
            return xp.concatenate(
                [with_inputs[i], table[i[..., None], i[:, None]]], -1
            ), zero_pullback

        return rows

    return Kernel(against, xp.zeros(d))


def forward(kernel: Any, left: Tensor, right: Tensor) -> Tensor:
    """A kernel's own matrix, with the keywords that GPyTorch passes."""
    if kernel.num_outputs_per_input(left, right) != 1:
        raise Unsupported(f"the kernel {type(kernel).__name__} has several outputs for a point")
    return to_dense(kernel.forward(left, right, diag=False, last_dim_is_batch=False))


def _module(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, kernel = member.xp, node.module
    columns = xp.to_torch(xp.as_indices(xp.from_list(node.columns)))
    everything = node.columns == tuple(range(d))

    def against(inputs: Array) -> Differentiable:
        fixed = xp.to_torch(inputs)[:, columns].to(member.dtype)

        def rows(Z: Tensor) -> Tensor:
            own = Z if everything else Z.index_select(-1, columns)
            others = torch.cat([fixed.expand(*own.shape[:-2], -1, -1), own], -2)
            return forward(kernel, own, others)

        return member.by_autograd(member.called(rows))

    inverse_lengthscale = xp.zeros(len(node.columns)) + 1.0
    if kernel.has_lengthscale and kernel.lengthscale.shape[-1] in (1, len(node.columns)):
        inverse_lengthscale = member.of(kernel.lengthscale, 1, len(node.columns))[0] ** -2
    return Kernel(against, xp.sqrt(by_feature(xp, node, inverse_lengthscale, d)), cusp=True)


_FACTORS = {
    "stationary": _stationary,
    "linear": _linear,
    "categorical": _categorical,
    "index": _index,
    "module": _module,
}
