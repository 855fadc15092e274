"""The smooth ramps, steps and maxima of `botorch.utils.safe_math`, with their derivatives.

The "fat" ones have tails that decay like 1/x², so that their gradients do not vanish.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from botorch_dbe.gp.backend import Array, Backend

# A value, and a function that computes its elementwise derivative if that is needed.
Smooth = tuple[Array, Callable[[], Array]]

# A fat factor is rarely below 1e-30, so a product of this many does not underflow.
MAX_FACTORS = 8
_KNEE = math.sqrt(1 / 3)


class Smoothing(NamedTuple):
    """An acquisition function's settings.

    Attributes:
        scales: -1 / η for each outcome constraint.
        fat: Whether the smooth ramps and steps have fat tails.
        tau_relu: The temperature of the smooth ramp.
        tau_max: The temperature of the smooth maximum or minimum; 0 if nothing is smoothed.
    """

    scales: list[float]
    fat: bool
    tau_relu: float = 1.0
    tau_max: float = 0.0

    def is_compiled(self, xp: Backend, objectives: int) -> bool:
        """Whether a compiled loop gives the hypervolume under these settings."""
        few_factors = objectives + len(self.scales) <= MAX_FACTORS
        return bool(xp.loops) and (not self.tau_max or (self.fat and few_factors))


def fat_ramp(xp: Backend, z: Array) -> Smooth:
    """`fatplus` at temperature 1. At temperature τ it is τ times this, at z = x / τ.

    With tail = 0.1 / (1 + z²):
        value = softplus(z) + tail
        derivative = sigmoid(z) - 20 z tail²
    """
    tail = z * z
    value, sigmoid = xp.softplus(z, tail)
    tail += 1.0
    tail = 0.1 / tail
    value += tail

    def derivative() -> Array:
        result = tail * tail
        result *= z
        result *= -20.0
        result += sigmoid()
        return result

    return value, derivative


def fat_step(xp: Backend, x: Array) -> Smooth:
    """`fatmoid`, a smooth step from 0 to 1.

    With s = |x| + 1/√3 and c = ⅔ / (1 + s²):
        value = c for x < 0, and 1 - c for x ≥ 0
        derivative = 3 s c²
    """
    shifted = abs(x) + _KNEE
    c = (2 / 3) / (1.0 + shifted * shifted)
    value = c + (x >= 0.0) * (1.0 - 2.0 * c)
    return value, lambda: 3.0 * shifted * c * c


def _log(xp: Backend, value: Array, derivative: Callable[[], Array]) -> Smooth:
    """log f, whose derivative is f' / f."""
    return xp.log(value), lambda: derivative() / value


def log_ramp(xp: Backend, z: Array, fat: bool) -> Smooth:
    """The logarithm of `fat_ramp` or of softplus."""
    if fat:
        return _log(xp, *fat_ramp(xp, z))
    clamped = xp.at_least(z, -35.0)  # Below this, log softplus(z) is z.
    value, derivative = xp.softplus(clamped, clamped * clamped)
    return xp.log(value) + (z - clamped), lambda: derivative() / value


def log_step(xp: Backend, x: Array, fat: bool) -> Smooth:
    """log `fat_step`, or log sigmoid(x) = -softplus(-x) with derivative sigmoid(-x)."""
    if fat:
        return _log(xp, *fat_step(xp, x))
    value, derivative = xp.softplus(-x, x * x)
    return -value, derivative


def feasibility(
    xp: Backend, constraints: Sequence[Array], scales: Sequence[float], fat: bool
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """The smoothed indicator that all constraints hold, and the pullback to the constraints.

    With s = -1 / η, a constraint's entry of `scales`:
        weight = Π step(s c)
        d weight / dc = s weight (log step)'(s c)
    """
    terms = [log_step(xp, c * scale, fat) for c, scale in zip(constraints, scales)]
    weight = xp.exp(sum(value for value, _ in terms)) if terms else 1.0

    def pullback(by: Array) -> list[Array]:
        return [scale * by * weight * derivative() for (_, derivative), scale in zip(terms, scales)]

    return weight, pullback


def _max_weight(xp: Backend, u: Array, fat: bool) -> Smooth:
    """The weight w of an entry that lies τ u below the maximum, and -dw/du.

    Fat: w = 1 / (1 + u + u² / 2), and -dw/du = (1 + u) w². Otherwise both are exp(-u).
    """
    if not fat:
        w = xp.exp(-u)
        return w, lambda: w
    w = 0.5 * u
    w += 1.0
    w *= u
    w += 1.0
    w = 1.0 / w
    return w, lambda: (1.0 + u) * w * w


def maximum(xp: Backend, x: Array, tau: float, fat: bool) -> Smooth:
    """M + τ log Σ w((M - x) / τ) along axis 1, where M is the true maximum."""
    if x.shape[1] == 1:
        return x[:, 0], lambda: xp.ones_like(x)
    top = xp.amax(x, 1)
    u = (top[:, None] - x) * (1.0 / tau)
    w, decay = _max_weight(xp, u, fat)
    total = w.sum(1)

    def derivative() -> Array:
        # Through the weights passes -w'(u) / Σ w. The derivatives sum to 1, so the rest passes
        # through M, and ties share it.
        direct = decay() / total[:, None]
        is_top = u == 0.0
        through_top = (1.0 - direct.sum(1)) / is_top.sum(1)
        return direct + is_top * through_top[:, None]

    return top + tau * xp.log(total), derivative


def minimum_with(xp: Backend, x: Array, limit: Array, tau: float, fat: bool) -> Smooth:
    """-maximum(-x, -limit), written out for the pair, with its derivative by x.

    With u = |x - limit| / τ and r = -w'(u) / (1 + w(u)):
        value = min(x, limit) - τ log(1 + w(u))
        derivative = 1 - r where x < limit, and r elsewhere
    """
    u = abs(x - limit)
    u *= 1.0 / tau
    w, decay = _max_weight(xp, u, fat)
    total = 1.0 + w

    def derivative() -> Array:
        return abs((x < limit) * 1.0 - decay() / total)

    return xp.minimum(x, limit) - tau * xp.log(total), derivative


def log_mean_exp(xp: Backend, x: Array) -> Smooth:
    """log mean exp(x) along the last axis. Its derivative is softmax(x)."""
    top = xp.at_least(xp.amax(x, -1), -1e308)
    w = xp.exp(x - top[..., None])
    total = w.sum(-1)
    return top + xp.log(total / x.shape[-1]), lambda: w / total[..., None]
