"""The kernel matrix of the training inputs, as a function of the hyperparameters.

Each kernel becomes a `Source` (see `hyperparameters.py`) of `k x n x n` matrices. Its pullback
takes the symmetric gradient by the matrix, and passes on the gradients by the hyperparameters, and
by the inputs if a transform of these is learnt.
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
    """The transformed training inputs, which vary during a fit if the transform is learnt.

    Attributes:
        start: `B x n x d`, their values when the fit starts.
        source: Gives their `k x n x d` values in an evaluation.
        tensor: Gives them as the model computes them, for the parts that run under autograd.
    """

    start: Array
    source: Source
    tensor: Callable[[], Tensor]


def read_gram(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    if not node.children:
        return _BASE_KERNELS[node.form](node, hyper, inputs)
    children: Sequence[Any] = [read_gram(child, hyper, inputs) for child in node.children]
    if node.form != "scale":
        combined: Any = product_of(children) if node.form == "product" else sum_of(children)
        return combined
    outputscale = hyper.source(node.module, "outputscale", 0)

    def scaled(point: Point) -> tuple[Array, Callable[[Array], None]]:
        K, add_to_child = children[0](point)
        factor, add = outputscale(point)

        def pullback(by: Array) -> None:
            # by_outputscale = Σ by ∘ K
            # by_K = outputscale by
            add((by.reshape(len(K), 1, -1) @ K.reshape(len(K), -1, 1))[:, 0])
            add_to_child(by * factor[..., None])

        return K * factor[..., None], pullback

    return scaled


def _columns(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    """The features of the inputs that this kernel sees."""
    d = inputs.start.shape[-1]
    if node.columns == tuple(range(d)):
        return inputs.source
    selection = hyper.xp.eye(d)[list(node.columns)]

    def chosen(point: Point) -> tuple[Array, Callable[[Array], None]]:
        Z, add = inputs.source(point)
        if add is zero_pullback:
            return Z @ selection.T, zero_pullback

        def pullback(by: Array) -> None:
            add(by @ selection)

        return Z @ selection.T, pullback

    return chosen


def _stationary(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    xp, columns = hyper.xp, _columns(node, hyper, inputs)
    lengthscales = hyper.source(node.module, "lengthscale", 2)
    centre = inputs.start[..., list(node.columns)].mean(1)[:, None]

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        Z, add_to_inputs = columns(point)
        lengthscale, add = lengthscales(point)
        z = (Z - centre[point.rows]) / lengthscale[:, None]
        K, to_z = stationary_gram(xp, node.radial, z)

        def pullback(by: Array) -> None:
            # by_lengthscale = -Σ by_z z / lengthscale, over the points
            # by_Z = by_z / lengthscale
            by_z = to_z(by)
            add((by_z * z).sum(1) / -lengthscale)
            if add_to_inputs is not zero_pullback:
                add_to_inputs(by_z / lengthscale[:, None])

        return K, pullback

    return gram


def _linear(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    columns, variances = _columns(node, hyper, inputs), hyper.source(node.module, "variance", 2)

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        Z, add_to_inputs = columns(point)
        variance, add = variances(point)

        def pullback(by: Array) -> None:
            # K = Z diag(variance) Zᵀ
            # by_variance = diag(Zᵀ by Z)
            # by_Z = 2 by Z diag(variance)
            product = by @ Z
            add((product * Z).sum(1))
            add_to_inputs(2.0 * product * variance[:, None])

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
        lengthscale, add = lengthscales(point)
        left, right = has[point.rows], lacks[point.rows]
        weights = ones / (-count * lengthscale)
        K = xp.exp((left * (weights @ owner.T)[:, None]) @ right.mT)

        def pullback(by: Array) -> None:
            # by_weightⱼ = Σ by ∘ K, over the pairs of points that differ in feature j
            # by_lengthscale = -by_weights weights / lengthscale
            by_weights = (((by * K) @ right) * left).sum(1) @ owner
            add(by_weights * weights / -lengthscale)

        return K, pullback

    return gram


def task_covariance(kernel: Any, hyper: Hyperparameters) -> Source:
    """`k x T x T`: F Fᵀ + diag(var), which BoTorch divides by the target task's entry."""
    factors, variances = hyper.source(kernel, "covar_factor", 2), hyper.source(kernel, "var", 1)
    identity = hyper.xp.eye(kernel.raw_var.shape[-1])
    target = kernel.target_task_index if getattr(kernel, "unit_scale_for_target", False) else None

    def table(point: Point) -> tuple[Array, Callable[[Array], None]]:
        F, add_to_factor = factors(point)
        variance, add_to_variance = variances(point)
        F = F.reshape(len(F), len(identity), -1)
        whole = F @ F.mT + identity * variance[:, None]
        unit = 1.0 if target is None else whole[:, target, target, None, None]

        def pullback(by: Array) -> None:
            # The table is C / u, where C = F Fᵀ + diag(var) and u is C's target entry, or 1.
            # by_C = by / u, less Σ by ∘ C / u² at the target entry
            # by_F = (by_C + by_Cᵀ) F
            # by_var = diag(by_C)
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
    matches = xp.trunc(tasks)[..., None] == xp.from_list(range(count))
    return xp.where(matches, xp.zeros(()) + 1.0, 0.0)


def _index(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    covariance = task_covariance(node.module, hyper)
    tasks = one_hot(hyper, inputs.start[..., node.columns[0]], node.module.raw_var.shape[-1])

    def gram(point: Point) -> tuple[Array, Callable[[Array], None]]:
        table, add = covariance(point)
        chosen = tasks[point.rows]

        def pullback(by: Array) -> None:
            # With the one-hot tasks E: K = E table Eᵀ, so by_table = Eᵀ by E.
            add(chosen.mT @ by @ chosen)

        return chosen @ table @ chosen.mT, pullback

    return gram


def _by_autograd(node: KernelNode, hyper: Hyperparameters, inputs: Inputs) -> Source:
    def gram() -> Tensor:
        Z = inputs.tensor()
        Z = Z if node.columns == tuple(range(Z.shape[-1])) else Z[..., list(node.columns)]
        return forward(node.module, Z, Z)

    return hyper.traced(gram, 2)


_BASE_KERNELS = {
    "stationary": _stationary,
    "linear": _linear,
    "categorical": _categorical,
    "index": _index,
    "module": _by_autograd,
}
