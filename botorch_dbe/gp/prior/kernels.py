"""Kernels with fixed hyperparameters, evaluated at new points, with their gradients.

Stationary, linear, categorical, index and multi-fidelity kernels have closed forms, as have their
sums and products. Any other kernel runs under autograd, for its own part only.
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
from botorch_dbe.gp.prior import fidelity
from botorch_dbe.gp.prior.fidelity import inputs_and_batch
from botorch_dbe.gp.prior.kernel_tree import KernelNode, expanded
from botorch_dbe.gp.prior.stationary import RadialFunction, matern12, stationary
from botorch_dbe.gp.prior.tasks import padded, task_indices
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, added, zero_pullback
from botorch_dbe.gp.recognition import Unsupported


@dataclass(frozen=True)
class Kernel:
    """A kernel with fixed hyperparameters, on transformed inputs with d features.

    Attributes:
        against: Takes `n x d` training inputs, and returns a function from `b x q x d` points to `b
            x q x (n + q)` kernel values and their pullback. A point's row has its values with the n
            inputs, and then those with the q points of its own q-batch.
        inverse_lengthscale: `d`, the inverse of each feature's shortest lengthscale; 0 for a
            feature that has none.
        cusp: Whether it may be linear in the distance near 0, as Matérn-1/2 is. The distance is the
            root of a rounded square, so such a kernel has far more round-off.
        radial: If it is a single stationary kernel, its value as a function of the squared distance
            between points times `inverse_lengthscale`. Otherwise None.
    """

    against: Callable[[Array], Differentiable]
    inverse_lengthscale: Array
    cusp: bool = False
    radial: RadialFunction | None = None


def read_kernel(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    node = expanded(node)
    if not node.children:
        return _BASE_KERNELS[node.form](node, member, d)
    children = [read_kernel(child, member, d) for child in node.children]
    if len(children) == 1 and node.form != "scale":
        return children[0]
    factor = float(member.of(node.module.outputscale)) if node.form == "scale" else 1.0

    def against(inputs: Array) -> Differentiable:
        parts = [child.against(inputs) for child in children]
        return product_of(parts) if node.form == "product" else sum_of(parts, factor)

    of_children = (child.inverse_lengthscale for child in children)
    inverse_lengthscale = reduce(member.xp.maximum, of_children)
    return Kernel(against, inverse_lengthscale, any(child.cusp for child in children))


def sum_of(parts: Sequence[Differentiable], factor: float = 1.0) -> Differentiable:
    """`factor` times the sum of `parts`, which take the same argument."""

    def rows(Z: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*[part(Z) for part in parts])

        def pullback(by: Array) -> Array | None:
            by_Z = reduce(added, [back(by) for back in pullbacks])
            return by_Z if by_Z is None or factor == 1.0 else factor * by_Z

        total = reduce(added, values)
        return total if factor == 1.0 else factor * total, pullback

    return rows


def product_of(parts: Sequence[Differentiable]) -> Differentiable:
    """The elementwise product of `parts`, which take the same argument."""

    def rows(Z: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*[part(Z) for part in parts])

        def pullback(by: Array) -> Array | None:
            # by_kᵢ = by Π kⱼ over j ≠ i
            by_Z = None
            for i, back in enumerate(pullbacks):
                if back is not zero_pullback:
                    others = values[:i] + values[i + 1 :]
                    by_Z = added(by_Z, back(reduce(mul, others, by)))
            return by_Z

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
    against = partial(stationary, xp, radial, scale)
    return Kernel(against, scale, cusp=radial is matern12, radial=radial)


def _linear(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp = member.xp
    variance = by_feature(xp, node, member.of(node.module.variance, 1, len(node.columns))[0], d)

    def against(inputs: Array) -> Differentiable:
        def rows(Z: Array) -> tuple[Array, Pullback]:
            others, n = inputs_and_batch(xp, inputs, Z), len(inputs)

            def pullback(by: Array) -> Array:
                # K = Z diag(variance) othersᵀ, and Z is also the last q rows of `others`.
                # by_Z = (by others + by[:, n:]ᵀ Z) diag(variance)
                return (by @ others + by[..., n:].mT @ Z) * variance

            return (Z * variance) @ others.mT, pullback

        return rows

    return Kernel(against, xp.sqrt(variance))


def _categorical(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    """k = exp(-mean over the features of [z ≠ z'] / lengthscale), whose gradient is 0."""
    xp, count = member.xp, len(node.columns)
    weights = -1.0 / (count * member.of(node.module.lengthscale, 1, count).mT)
    selection = xp.eye(d)[list(node.columns)].T
    # A float32 model compares inputs that it has rounded, and we have not.
    tolerance = 0.0 if member.dtype == torch.float64 else 4 * torch.finfo(member.dtype).eps

    def against(inputs: Array) -> Differentiable:
        chosen = inputs @ selection

        def rows(Z: Array) -> tuple[Array, Pullback]:
            own = Z @ selection
            left, right = own[..., None], inputs_and_batch(xp, chosen, own).mT[:, None]
            differs = (
                abs(left - right) > tolerance * (1.0 + abs(left)) if tolerance else left != right
            )
            return xp.exp((differs * weights).sum(-2)), zero_pullback

        return rows

    return Kernel(against, xp.zeros(d))


def _index(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    """The covariance between tasks, looked up in a table. Its gradient is 0."""
    xp, (column,), matrix = member.xp, node.columns, node.module._eval_covar_matrix()
    table = padded(xp, member.of(matrix, *matrix.shape[-2:]))

    def against(inputs: Array) -> Differentiable:
        with_inputs = table[:, task_indices(xp, inputs[:, column], table)]

        def rows(Z: Array) -> tuple[Array, Pullback]:
            i = task_indices(xp, Z[..., column], table)
            within = table[i[..., None], i[:, None]]
            return xp.concatenate([with_inputs[i], within], -1), zero_pullback

        return rows

    return Kernel(against, xp.zeros(d))


def _fidelity(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, kernel = member.xp, node.module

    def number(name: str, *shape: int) -> float:
        return float(member.of(getattr(kernel, name), 1, *shape).sum())

    against: Callable[[Array], Differentiable]
    if node.form == "truncated":
        against = partial(fidelity.truncated, xp, node.columns, number("power"))
    else:
        constants = xp, node.columns[0], number("offset"), number("power")
        if node.form == "downsampling":
            against = partial(fidelity.downsampling, *constants)
        else:
            against = partial(fidelity.exponential_decay, *constants, number("lengthscale", 1))
    # Fidelities range over [0, 1].
    return Kernel(against, by_feature(xp, node, xp.zeros(len(node.columns)) + 1.0, d))


def forward(kernel: Any, left: Tensor, right: Tensor) -> Tensor:
    """A kernel's own matrix, with the keywords that GPyTorch passes."""
    if kernel.num_outputs_per_input(left, right) != 1:
        raise Unsupported(f"the kernel {type(kernel).__name__} has several outputs for a point")
    return to_dense(kernel.forward(left, right, diag=False, last_dim_is_batch=False))


def _by_autograd(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    """Calls the kernel's own `forward`, under autograd."""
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

    inverse_square = xp.zeros(len(node.columns)) + 1.0
    if kernel.has_lengthscale and kernel.lengthscale.shape[-1] in (1, len(node.columns)):
        inverse_square = member.of(kernel.lengthscale, 1, len(node.columns))[0] ** -2
    return Kernel(against, xp.sqrt(by_feature(xp, node, inverse_square, d)), cusp=True)


_BASE_KERNELS = {
    "stationary": _stationary,
    "linear": _linear,
    "categorical": _categorical,
    "index": _index,
    "truncated": _fidelity,
    "downsampling": _fidelity,
    "exponential_decay": _fidelity,
    "module": _by_autograd,
}
