"""Kernels with fixed hyperparameters, evaluated at new points, with their gradients.

Each is a `Kernel.against`. They are symmetric, so an entry within a q-batch gives the same
derivative to each of its two points. `truncated`, `downsampling` and `exponential_decay` are the
factors by which BoTorch's multi-fidelity kernels depend on the fidelities.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

from botorch_dbe.gp.backend import Array, Backend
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
        others = _inputs_and_batch(xp, inputs, Z)

        def pullback(by: Array) -> Array:
            # K = Z diag(variance) othersᵀ, and Z is also the last q rows of `others`.
            # by_Z = (by others + by[:, n:]ᵀ Z) diag(variance)
            return _weighted_sums(by, others) * variance

        return (Z * variance) @ others.mT, pullback

    return rows


def categorical(
    xp: Backend, selection: Array, weights: Array, tolerance: float, inputs: Array
) -> Differentiable:
    """k = exp(Σ weight [z ≠ z']) over the selected features. Its gradient is 0."""
    chosen = inputs @ selection

    def rows(Z: Array) -> tuple[Array, Pullback]:
        own = Z @ selection
        left, right = own[..., None], _inputs_and_batch(xp, chosen, own).mT[:, None]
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


def _inputs_and_batch(xp: Backend, inputs: Array, Z: Array) -> Array:
    """`b x (n + q) x d`: the training inputs, followed by each q-batch."""
    return xp.concatenate([xp.broadcast_to(inputs, (len(Z), *inputs.shape)), Z], 1)


def _weighted_sums(weights: Array, others: Array) -> Array:
    """`b x q x k`: for each point, Σ weight other over all entries of the rows that it is in.

    `weights` is `b x q x (n + q)`, and `others` is `b x (n + q) x k`.
    """
    q = weights.shape[1]
    return weights @ others + weights[..., -q:].mT @ others[:, -q:]


def truncated(xp: Backend, columns: Sequence[int], power: float, inputs: Array) -> Differentiable:
    """k = f(s) f(s') (1 + s·s')ᵖ, where f(s) = Π (1 - sᵢ).

    s are the one or two fidelities in `columns`, clamped to [0, 1].
    """
    selection = xp.eye(inputs.shape[-1])[list(columns)]

    def clamped(unclamped: Array) -> Array:
        return xp.at_most(xp.at_least(unclamped, 0.0), 1.0)

    of_inputs = clamped(inputs @ selection.T)

    def rows(Z: Array) -> tuple[Array, Pullback]:
        unclamped = Z @ selection.T
        s, q = clamped(unclamped), Z.shape[1]
        others = _inputs_and_batch(xp, of_inputs, s)
        f_others = (1.0 - others).prod(-1)[..., None]
        f = f_others[:, -q:]
        base = s * others.mT if len(columns) == 1 else s @ others.mT
        base += 1.0
        lowered = xp.positive_power(base, power - 1.0)  # (1 + s·s')ᵖ⁻¹
        values = f * f_others.mT
        values *= base
        values *= lowered

        def pullback(by: Array) -> Array:
            # With w = by (1 + s·s')ᵖ⁻¹, A = Σ w f(s') and B = Σ w f(s') s':
            #   by_f = A + s·B
            #   by_s = p f(s) B + by_f df/ds, where df/dsᵢ = -Π (1 - sⱼ) over j ≠ i
            sums = _weighted_sums(by * lowered, xp.concatenate([f_others, f_others * others], -1))
            A, B = sums[..., :1], sums[..., 1:]
            by_f = A + (s * B).sum(-1)[..., None]
            slope = -1.0 if len(columns) == 1 else xp.flip(s, (-1,)) - 1.0
            by_s = power * f * B + by_f * slope
            return (by_s * (s == unclamped)) @ selection

        return values, pullback

    return rows


def downsampling(
    xp: Backend, column: int, offset: float, power: float, inputs: Array
) -> Differentiable:
    """k = offset + f(s) f(s'), where f(s) = (1 - s)¹⁺ᵖ and s is the fidelity in `column`."""
    selection = xp.eye(inputs.shape[-1])[[column]]
    of_inputs = (1.0 - inputs @ selection.T) ** (1.0 + power)

    def rows(Z: Array) -> tuple[Array, Pullback]:
        rest = 1.0 - Z @ selection.T
        f = rest ** (1.0 + power)
        others = _inputs_and_batch(xp, of_inputs, f)
        values = f * others.mT
        values += offset

        def pullback(by: Array) -> Array:
            # by_s = -(1 + p) (1 - s)ᵖ Σ by f(s')
            return (-(1.0 + power) * rest**power * _weighted_sums(by, others)) @ selection

        return values, pullback

    return rows


def exponential_decay(
    xp: Backend, column: int, offset: float, power: float, lengthscale: float, inputs: Array
) -> Differentiable:
    """k = offset + (1 + |t + t'|)⁻ᵖ, where t is the fidelity in `column` over the lengthscale."""
    selection = xp.eye(inputs.shape[-1])[[column]] / lengthscale
    of_inputs = inputs @ selection.T

    def rows(Z: Array) -> tuple[Array, Pullback]:
        t = Z @ selection.T
        others = _inputs_and_batch(xp, of_inputs, t)
        total = t + others.mT
        base = abs(total) + 1.0
        decay = xp.positive_power(base, -power)

        def pullback(by: Array) -> Array:
            # by_t = -p Σ by sign(t + t') (1 + |t + t'|)⁻ᵖ⁻¹
            weights = by * decay
            weights /= base
            weights *= xp.sign(total) * (base > 1.0 + 1e-15)  # GPyTorch has 0 at the cusp.
            return -power * _weighted_sums(weights, xp.ones_like(others)) @ selection

        return decay + offset, pullback

    return rows
