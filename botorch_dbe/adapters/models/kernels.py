"""Reads a tree of GPyTorch's kernels into a `Kernel` with fixed hyperparameters.

Stationary, linear, categorical, index and multi-fidelity kernels have closed forms, as have their
sums and products. Any other kernel runs under autograd, for its own part only.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from linear_operator import to_dense
from torch import Tensor

from botorch_dbe.adapters.models.kernel_tree import KernelNode, expanded
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.prior import kernels
from botorch_dbe.gp.prior.kernels import Kernel, product_of, sum_of
from botorch_dbe.gp.prior.stationary import matern12, stationary
from botorch_dbe.gp.prior.tasks import padded
from botorch_dbe.gp.pullbacks import Differentiable

_MAX_IN_ONE_CALL = 64  # Points. Up to here their unwanted pairs cost less than a second call.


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


def _by_feature(xp: Backend, node: KernelNode, values: Array, d: int) -> Array:
    """One value for each of the node's columns -> their sums for each of the `d` inputs."""
    if node.columns == tuple(range(d)):
        return values
    return values @ xp.eye(d)[list(node.columns)]


def _stationary(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, radial = member.xp, node.radial
    lengthscale = member.of(node.module.lengthscale, 1, len(node.columns))[0]
    scale = xp.sqrt(_by_feature(xp, node, lengthscale**-2, d))
    against = partial(stationary, xp, radial, scale)
    return Kernel(against, scale, cusp=radial is matern12, radial=radial)


def _linear(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp = member.xp
    variance = _by_feature(xp, node, member.of(node.module.variance, 1, len(node.columns))[0], d)
    return Kernel(partial(kernels.linear, xp, variance), xp.sqrt(variance))


def _categorical(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, count = member.xp, len(node.columns)
    weights = -1.0 / (count * member.of(node.module.lengthscale, 1, count).mT)
    selection = xp.eye(d)[list(node.columns)].T
    # A float32 model compares inputs that it has rounded, and we have not.
    tolerance = 0.0 if member.dtype == torch.float64 else 4 * torch.finfo(member.dtype).eps
    return Kernel(partial(kernels.categorical, xp, selection, weights, tolerance), xp.zeros(d))


def _index(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, (column,), matrix = member.xp, node.columns, node.module._eval_covar_matrix()
    table = padded(xp, member.of(matrix, *matrix.shape[-2:]))
    return Kernel(partial(kernels.index, xp, column, table), xp.zeros(d))


def _fidelity(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    xp, kernel = member.xp, node.module

    def number(name: str, *shape: int) -> float:
        return float(member.of(getattr(kernel, name), 1, *shape).sum())

    against: Callable[[Array], Differentiable]
    if node.form == "truncated":
        against = partial(kernels.truncated, xp, node.columns, number("power"))
    else:
        constants = xp, node.columns[0], number("offset"), number("power")
        if node.form == "downsampling":
            against = partial(kernels.downsampling, *constants)
        else:
            against = partial(kernels.exponential_decay, *constants, number("lengthscale", 1))
    # Fidelities range over [0, 1].
    return Kernel(against, _by_feature(xp, node, xp.zeros(len(node.columns)) + 1.0, d))


def forward(kernel: Any, left: Tensor, right: Tensor) -> Tensor:
    """A kernel's own matrix, with the keywords that GPyTorch passes."""
    if kernel.num_outputs_per_input(left, right) != 1:
        raise Unsupported(f"the kernel {type(kernel).__name__} has several outputs for a point")
    return to_dense(kernel.forward(left, right, diag=False, last_dim_is_batch=False))


def _by_autograd(node: KernelNode, member: BatchMember, d: int) -> Kernel:
    """Calls the kernel's own `forward`, under autograd."""
    xp, kernel = member.xp, node.module
    columns = xp.for_model(xp.as_indices(xp.from_list(node.columns)))
    everything = node.columns == tuple(range(d))

    matrix = member.called(partial(forward, kernel))

    def against(inputs: Array) -> Differentiable:
        rows = _CalledRows(matrix, xp.for_model(inputs)[:, columns].to(member.dtype))
        return member.by_autograd(lambda Z: rows(Z if everything else Z.index_select(-1, columns)))

    inverse_square = xp.zeros(len(node.columns)) + 1.0
    if kernel.has_lengthscale and kernel.lengthscale.shape[-1] in (1, len(node.columns)):
        inverse_square = member.of(kernel.lengthscale, 1, len(node.columns))[0] ** -2
    return Kernel(against, xp.sqrt(_by_feature(xp, node, inverse_square, d)), cusp=True)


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


class _CalledRows:
    """From `b x q x d` points to `b x q x (n + q)` values, as in `Kernel.against`.

    GPyTorch gives each q-batch a copy of the training inputs. We lay all q-batches end to end, and
    make one call against a single copy. A kernel that answers otherwise then is called as GPyTorch
    does it.

    Args:
        matrix: From `b x q x d` and `b x r x d` points to their `b x q x r` kernel values.
        inputs: The `n x d` training inputs.
    """

    def __init__(self, matrix: Callable[[Tensor, Tensor], Tensor], inputs: Tensor) -> None:
        self._matrix, self._inputs = matrix, inputs[None]
        self._may_flatten = True
        self._most_compared = 1  # The largest number of points at which the two ways have agreed.

    def __call__(self, Z: Tensor) -> Tensor:
        b, q, _ = Z.shape
        if b == 1 or not self._may_flatten:
            return self._with_copies(Z)
        try:
            rows = self._flat(Z)
            if b * q <= self._most_compared or self._agree(rows[[0, -1]], Z[[0, -1]]):
                self._most_compared = max(self._most_compared, b * q)
                return rows
        except Exception:  # A real error comes again below.
            pass
        self._may_flatten = False
        return self._with_copies(Z)

    def _with_copies(self, Z: Tensor) -> Tensor:
        return self._matrix(Z, torch.cat([self._inputs.expand(len(Z), -1, -1), Z], 1))

    def _flat(self, Z: Tensor) -> Tensor:
        b, q, d = Z.shape
        n, points = self._inputs.shape[1], Z.reshape(1, b * q, d)
        if b * q > _MAX_IN_ONE_CALL:
            cross, within = self._matrix(points, self._inputs), self._matrix(Z, Z)
        else:
            cross, pairs = self._with_copies(points).split([n, b * q], -1)
            within = pairs.reshape(b, q, b, q).diagonal(0, 0, 2).permute(2, 0, 1)
        return torch.cat([cross.reshape(b, q, n), within], -1)

    def _agree(self, rows: Tensor, Z: Tensor) -> bool:
        with torch.no_grad():
            expected = self._with_copies(Z)
        # A distance is the root of a rounded square, so it may lose half of the digits.
        tolerance = 10 * torch.finfo(Z.dtype).eps ** 0.5 * expected.abs().max()
        return bool(((rows - expected).abs() <= tolerance).all())
