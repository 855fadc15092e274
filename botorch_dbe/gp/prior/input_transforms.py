"""Input transforms as functions of `b x q x d` arrays, with their gradients.

Their constants have one entry for each feature. `perturbed` and `appended` turn each point into n_w
points, for a risk measure to be taken over. They give `b x (q n_w) x d'`, with the copies of a
point next to each other.
"""

import math

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback


def affine(offset: Array, width: Array) -> Differentiable:
    def pullback(by: Array) -> Array:
        return by / width

    def step(X: Array) -> tuple[Array, Pullback]:
        # BoTorch's own operations: a categorical kernel asks whether results are equal.
        return (X - offset) / width, pullback

    return step


def log10(xp: Backend, mask: Array) -> Differentiable:
    def step(X: Array) -> tuple[Array, Pullback]:
        # The filler gives the other features a derivative of 1.
        chosen = xp.where(mask, X, 1 / math.log(10))

        def pullback(by: Array) -> Array:
            # d log₁₀(x) / dx = 1 / (x log 10)
            return by / (math.log(10) * chosen)

        return xp.where(mask, xp.log10(chosen), X), pullback

    return step


def kumaraswamy(xp: Backend, mask: Array, a: Array, b: Array, eps: float) -> Differentiable:
    def step(X: Array) -> tuple[Array, Pullback]:
        # w = 1 - (1 - uᵃ)ᵇ
        # dw/du = a b uᵃ (1 - uᵃ)ᵇ / (u (1 - uᵃ))
        # du/dx = 1 - 2 eps, or 0 where u is clamped
        unclamped = X * (1 - 2 * eps) + eps
        u = xp.at_most(xp.at_least(unclamped, eps), 1.0 - eps)
        power = u**a
        rest = (1.0 - power) ** b

        def pullback(by: Array) -> Array:
            derivative = (1 - 2 * eps) * a * b * power * rest / (u * (1.0 - power))
            return by * xp.where(mask, derivative * (u == unclamped), 1.0)

        return xp.where(mask, 1.0 - rest, X), pullback

    return step


def perturbed(xp: Backend, w: Array, multiplicative: bool, bounds: Array | None) -> Differentiable:
    """z = clip(x + w), or clip(x w), for each row of w. `bounds` are `2 x d`."""

    def step(X: Array) -> tuple[Array, Pullback]:
        moved = X[:, :, None] * w if multiplicative else X[:, :, None] + w
        capped = moved if bounds is None else xp.minimum(moved, bounds[1])
        Z = moved if bounds is None else xp.maximum(capped, bounds[0])

        def pullback(by: Array) -> Array:
            # dz/dx is 1, or w. Beyond a bound it is 0, and on one torch takes the mean of the two.
            by = by.reshape(Z.shape)
            if bounds is not None:
                lower, upper = bounds
                by = by * (1.0 + xp.sign(upper - moved)) * (1.0 + xp.sign(capped - lower)) / 4.0
            return (by * w if multiplicative else by).sum(2)

        return Z.reshape(len(X), -1, X.shape[-1]), pullback

    return step


def appended(xp: Backend, w: Array) -> Differentiable:
    """z = [x, w], for each row of w."""

    def step(X: Array) -> tuple[Array, Pullback]:
        b, q, d = X.shape
        copies = xp.broadcast_to(X[:, :, None], (b, q, len(w), d))
        Z = xp.concatenate([copies, xp.broadcast_to(w, (b, q, *w.shape))], -1)

        def pullback(by: Array) -> Array:
            # Drop the appended features, and add up the copies of each point.
            return by.reshape(Z.shape)[..., :d].sum(2)

        return Z.reshape(b, q * len(w), -1), pullback

    return step
