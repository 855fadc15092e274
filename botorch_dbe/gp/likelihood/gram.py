"""The kernel at the training inputs, as a function of the hyperparameters.

A pullback takes symmetric `k x n x n` derivatives by the matrix. It hands those by the
hyperparameters, and by the inputs if these are learnt, to their sources.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.likelihood.hyperparameters import Hyperparameters, Point, Source
from botorch_dbe.gp.prior.kernel_tree import KernelNode
from botorch_dbe.gp.prior.kernels import forward, product_of, sum_of
from botorch_dbe.gp.prior.stationary import stationary_gram
from botorch_dbe.gp.pullbacks import zero_pullback


@dataclass(frozen=True)
class Inputs:
    """The mapped training inputs: at the start as `B x n x d`, at a point, and as the model's."""

    start: Array
    source: Source
    tensor: Callable[[], Tensor]


def read_gram(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    if not node.children:
        return _FACTORS[node.form](node, hyper, inputs)
    children: Sequence[Any] = [read_gram(child, hyper, inputs) for child in node.children]
    if node.form != "scale":
        combined: Any = product_of(children) if node.form == "product" else sum_of(children)
        return combined
    outputscale = hyper.source(node.module, "outputscale", 0)

    def scaled(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (K, add_to_child), (factor, add) = children[0](point), outputscale(point)

        def pullback(by: Array) -> None:
            add((by.reshape(len(K), 1, -1) @ K.reshape(len(K), -1, 1))[:, 0])
            add_to_child(by * factor[..., None])

        return K * factor[..., None], pullback

    return scaled


def _columns(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    d = inputs.start.shape[-1]
    if node.columns == tuple(range(d)):
        return inputs.source
    selection = hyper.xp.eye(d)[list(node.columns)]

    def chosen(point: Point) -> tuple[Array, Callable[[Array], None]]:
        Z, add = inputs.source(point)
        return Z @ selection.T, zero_pullback if add is zero_pullback else lambda by: add(
            by @ selection
        )

    return chosen


def _stationary(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    xp, columns = hyper.xp, _columns(node, hyper, inputs)
    lengthscales = hyper.source(node.module, "lengthscale", 2)
    centre = inputs.start[..., list(node.columns)].mean(1)[:, None]

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (Z, add_to_inputs), (lengthscale, add) = columns(point), lengthscales(point)
        z = (Z - centre[point.rows]) / lengthscale[:, None]
        K, to_z = stationary_gram(xp, node.radial, z)

        def pullback(by: Array) -> None:
            by_z = to_z(by)
            add((by_z * z).sum(1) / -lengthscale)
            if add_to_inputs is not zero_pullback:
                add_to_inputs(by_z / lengthscale[:, None])

        return K, pullback

    return gram


def _linear(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    columns, variances = _columns(node, hyper, inputs), hyper.source(node.module, "variance", 2)

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (Z, add_to_inputs), (variance, add) = columns(point), variances(point)

        def pullback(by: Array) -> None:
            pulled = by @ Z
            add((pulled * Z).sum(1))
            add_to_inputs(2.0 * pulled * variance[:, None])

        return (Z * variance[:, None]) @ Z.mT, pullback

    return gram


def _categorical(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    xp, count = hyper.xp, len(node.columns)
    lengthscales = hyper.source(node.module, "lengthscale", 2)
    # With a column for each value of each feature, the weighted mismatches are has w lacksᵀ.
    each = [inputs.start[..., [j]] == xp.unique(inputs.start[..., j]) for j in node.columns]
    has = xp.where(xp.concatenate(each, -1), xp.zeros(()) + 1.0, 0.0)
    owner = xp.eye(count)[[j for j, one in enumerate(each) for _ in range(one.shape[-1])]]
    lacks, ones = 1.0 - has, xp.zeros(count) + 1.0

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (lengthscale, add), left, right = lengthscales(point), has[point.rows], lacks[point.rows]
        weights = ones / (-count * lengthscale)
        K = xp.exp((left * (weights @ owner.T)[:, None]) @ right.mT)
        return K, lambda by: add(
            (((by * K) @ right) * left).sum(1) @ owner * weights / -lengthscale
        )

    return gram


def task_covariance(kernel: Any, hyper: Hyperparameters) -> Source:
    """`k x T x T`: F Fᵀ + diag(var), which BoTorch divides by the target task's entry."""
    factors, variances = hyper.source(kernel, "covar_factor", 2), hyper.source(kernel, "var", 1)
    identity = hyper.xp.eye(kernel.raw_var.shape[-1])
    target = kernel.target_task_index if getattr(kernel, "unit_scale_for_target", False) else None

    def table(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (F, add_to_factor), (variance, add_to_variance) = factors(point), variances(point)
        F = F.reshape(len(F), len(identity), -1)
        whole = F @ F.mT + identity * variance[:, None]
        unit = 1.0 if target is None else whole[:, target, target, None, None]

        def pullback(by: Array) -> None:
            by = by / unit
            if target is not None:
                by[:, target, target] -= (by * whole / unit).sum((-1, -2))
            add_to_factor(((by + by.mT) @ F).reshape(len(F), -1))
            add_to_variance((by * identity).sum(-1))

        return whole / unit, pullback

    return table


def one_hot(hyper: Hyperparameters, tasks: Array, count: int) -> Array:
    """`B x n` -> `B x n x count`. A task beyond `count` has a row of zeros."""
    xp = hyper.xp
    return xp.where(
        xp.trunc(tasks)[..., None] == xp.from_list(range(count)), xp.zeros(()) + 1.0, 0.0
    )


def _index(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    covariance = task_covariance(node.module, hyper)
    tasks = one_hot(hyper, inputs.start[..., node.columns[0]], node.module.raw_var.shape[-1])

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (table, add), chosen = covariance(point), tasks[point.rows]
        return chosen @ table @ chosen.mT, lambda by: add(chosen.mT @ by @ chosen)

    return gram


def _module(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    def gram() -> Tensor:
        Z = inputs.tensor()
        Z = Z if node.columns == tuple(range(Z.shape[-1])) else Z[..., list(node.columns)]
        return forward(node.module, Z, Z)

    return hyper.traced(gram, 2)


_FACTORS = {
    "stationary": _stationary,
    "linear": _linear,
    "categorical": _categorical,
    "index": _index,
    "module": _module,
}
