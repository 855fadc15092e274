"""Kernels with fixed hyperparameters, evaluated at new points, with their gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.prior.fidelity import inputs_and_batch
from botorch_dbe.gp.prior.stationary import RadialFunction
from botorch_dbe.gp.prior.tasks import task_indices
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, added, zero_pullback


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


def linear(xp: Backend, variance: Array, inputs: Array) -> Differentiable:
    def rows(Z: Array) -> tuple[Array, Pullback]:
        others, n = inputs_and_batch(xp, inputs, Z), len(inputs)

        def pullback(by: Array) -> Array:
            # K = Z diag(variance) othersᵀ, and Z is also the last q rows of `others`.
            # by_Z = (by others + by[:, n:]ᵀ Z) diag(variance)
            return (by @ others + by[..., n:].mT @ Z) * variance

        return (Z * variance) @ others.mT, pullback

    return rows


def categorical(
    xp: Backend, selection: Array, weights: Array, tolerance: float, inputs: Array
) -> Differentiable:
    """k = exp(Σ weight [z ≠ z']) over the selected features. Its gradient is 0."""
    chosen = inputs @ selection

    def rows(Z: Array) -> tuple[Array, Pullback]:
        own = Z @ selection
        left, right = own[..., None], inputs_and_batch(xp, chosen, own).mT[:, None]
        differs = abs(left - right) > tolerance * (1.0 + abs(left)) if tolerance else left != right
        return xp.exp((differs * weights).sum(-2)), zero_pullback

    return rows


def index(xp: Backend, column: int, table: Array, inputs: Array) -> Differentiable:
    """The covariance between tasks, looked up in a padded table. Its gradient is 0."""
    with_inputs = table[:, task_indices(xp, inputs[:, column], table)]

    def rows(Z: Array) -> tuple[Array, Pullback]:
        i = task_indices(xp, Z[..., column], table)
        within = table[i[..., None], i[:, None]]
        return xp.concatenate([with_inputs[i], within], -1), zero_pullback

    return rows
