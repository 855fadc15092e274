"""The factors by which BoTorch's multi-fidelity kernels depend on the fidelities.

Each function is a `Kernel.against`: see `kernels.py` for the shapes. These kernels are symmetric,
so an entry within a q-batch gives the same derivative to each of its two points.
"""

from collections.abc import Sequence

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback


def inputs_and_batch(xp: Backend, inputs: Array, Z: Array) -> Array:
    """`b x (n + q) x d`: the training inputs, followed by each q-batch."""
    return xp.concatenate([xp.broadcast_to(inputs, (len(Z), *inputs.shape)), Z], 1)


def weighted_sums(weights: Array, others: Array) -> Array:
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
        others = inputs_and_batch(xp, of_inputs, s)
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
            sums = weighted_sums(by * lowered, xp.concatenate([f_others, f_others * others], -1))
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
        others = inputs_and_batch(xp, of_inputs, f)
        values = f * others.mT
        values += offset

        def pullback(by: Array) -> Array:
            # by_s = -(1 + p) (1 - s)ᵖ Σ by f(s')
            return (-(1.0 + power) * rest**power * weighted_sums(by, others)) @ selection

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
        others = inputs_and_batch(xp, of_inputs, t)
        total = t + others.mT
        base = abs(total) + 1.0
        decay = xp.positive_power(base, -power)

        def pullback(by: Array) -> Array:
            # by_t = -p Σ by sign(t + t') (1 + |t + t'|)⁻ᵖ⁻¹
            weights = by * decay
            weights /= base
            weights *= xp.sign(total) * (base > 1.0 + 1e-15)  # GPyTorch has 0 at the cusp.
            return -power * weighted_sums(weights, xp.ones_like(others)) @ selection

        return decay + offset, pullback

    return rows
