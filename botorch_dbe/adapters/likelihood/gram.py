"""The kernel matrix of the training inputs, as steps of the loss's program.

Each kernel becomes an `n x n` node. The program supplies the gradients.
"""

import operator
from functools import reduce
from typing import Any

from torch import Tensor

from botorch_dbe.adapters.likelihood.hyperparameters import Hyperparameters
from botorch_dbe.adapters.likelihood.inputs import Inputs
from botorch_dbe.adapters.models.kernel_tree import KernelNode, expanded
from botorch_dbe.adapters.models.kernels import forward
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.density.program import Node


def read_gram(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    if not inputs.are_learnt:  # The multi-fidelity kernels below take the fidelities as constants.
        kernel = expanded(kernel)
    if not kernel.children:
        return _BASE_KERNELS[kernel.form](kernel, hyper, inputs)
    children = [read_gram(child, hyper, inputs) for child in kernel.children]
    if kernel.form == "scale":
        return children[0] * hyper.value(kernel.module, "outputscale", 0)
    return reduce(operator.mul if kernel.form == "product" else operator.add, children)


def _stationary(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    centre = inputs.start[..., list(kernel.columns)].mean(1)[:, None]  # It keeps the norms small.
    lengthscale = hyper.value(kernel.module, "lengthscale", 2)
    scaled = (inputs.node().columns(kernel.columns) - centre) / lengthscale
    return scaled.stationary(kernel.radial)


def _linear(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """Z diag(variance) Zᵀ."""
    Z = inputs.node().columns(kernel.columns)
    return (Z * hyper.value(kernel.module, "variance", 2)).inner(Z)


def _categorical(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """exp(-mean(mismatch / lengthscale)), over the features."""
    xp, Z = hyper.xp, inputs.start
    # With a column for each value of each feature, the weighted mismatches are has w lacksᵀ.
    each = [Z[..., [j]] == xp.unique(Z[..., j]) for j in kernel.columns]
    has = xp.where(xp.concatenate(each, -1), xp.zeros(()) + 1.0, 0.0)
    weights = (-1.0 / len(each)) / hyper.value(kernel.module, "lengthscale", 2)
    if weights.size > 1:
        weights = weights.take([j for j, one in enumerate(each) for _ in range(one.shape[-1])])
    return (weights * has).inner(1.0 - has).exp()


def task_covariance(kernel: Any, hyper: Hyperparameters) -> Node:
    """`T x T`: F Fᵀ + diag(var), which BoTorch divides by the target task's entry."""
    tasks = kernel.raw_var.shape[-1]
    F = hyper.value(kernel, "covar_factor", 2).reshape(tasks, -1)
    table = F.inner(F) + hyper.value(kernel, "var", 1) * hyper.xp.eye(tasks)
    if not getattr(kernel, "unit_scale_for_target", False):
        return table
    target = range(tasks)[kernel.target_task_index]
    return table / table.take(target * tasks + target)


def one_hot(hyper: Hyperparameters, tasks: Array, count: int) -> Array:
    """`B x n` -> `B x n x count`. A task beyond `count` has a row of zeros."""
    xp = hyper.xp
    matches = xp.trunc(tasks)[..., None] == xp.from_list(range(count))
    return xp.where(matches, xp.zeros(()) + 1.0, 0.0)


def _index(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    table = task_covariance(kernel.module, hyper)
    return table.between(one_hot(hyper, inputs.start[..., kernel.columns[0]], table.shape[0]))


def _truncated(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """f(s) f(s') (1 + s·s')ᵖ, where f(s) = Π (1 - sᵢ) over the fidelities, clamped to [0, 1]."""
    s = inputs.start[..., list(kernel.columns)].clip(0.0, 1.0)
    f = (1.0 - s).prod(-1)[..., None]
    base = hyper.program.constant(1.0 + s @ s.mT)
    return base ** hyper.value(kernel.module, "power", 1) * (f * f.mT)


def _downsampling(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """offset + f(s) f(s'), where f(s) = (1 - s) (1 - s)ᵖ."""
    rest = 1.0 - inputs.start[..., list(kernel.columns)]
    base = hyper.program.constant(hyper.xp.where(rest == 0.0, 1.0, rest))  # f(1) is 0 for any p.
    f = base ** hyper.value(kernel.module, "power", 1) * rest
    return f.inner(f) + hyper.value(kernel.module, "offset", 1)


def _exponential_decay(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """offset + (1 + |s + s'| / lengthscale)⁻ᵖ."""
    s = inputs.start[..., list(kernel.columns)]
    base = hyper.value(kernel.module, "lengthscale", 2).reciprocal() * abs(s + s.mT) + 1.0
    decay = base ** -hyper.value(kernel.module, "power", 1)
    return decay + hyper.value(kernel.module, "offset", 1)


def _by_autograd(kernel: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Node:
    def gram() -> Tensor:
        Z = inputs.tensor()
        Z = Z if kernel.columns == tuple(range(Z.shape[-1])) else Z[..., list(kernel.columns)]
        return forward(kernel.module, Z, Z)

    return hyper.traced(gram, 2)


_BASE_KERNELS = {
    "stationary": _stationary,
    "linear": _linear,
    "categorical": _categorical,
    "index": _index,
    "truncated": _truncated,
    "downsampling": _downsampling,
    "exponential_decay": _exponential_decay,
    "module": _by_autograd,
}
