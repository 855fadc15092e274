"""BoTorch's smooth stand-ins for ramp, step and maximum. Each also returns its slope, on demand.

"Fat" ones have tails that fall like 1/x², so that their gradients do not vanish.
"""

import math
from collections.abc import Callable, Sequence

from botorch_dbe.gp.backend import Array, Backend

Smooth = tuple[Array, Callable[[], Array]]

# A fat factor is rarely below 1e-30, so a product of this many does not underflow.
MOST_FACTORS = 8
_KNEE = math.sqrt(1 / 3)


def fat_ramp(xp: Backend, z: Array) -> Smooth:
    """softplus(z) + 0.1 / (1 + z²). The ramp of x at temperature τ is τ times this, at x / τ."""
    tail = z * z
    value, soft_slope = xp.softplus(z, tail)
    tail += 1.0
    tail = 0.1 / tail
    value += tail

    def slope() -> Array:
        result = tail * tail
        result *= z
        result *= -20.0
        result += soft_slope()
        return result

    return value, slope


def fat_step(xp: Backend, x: Array) -> Smooth:
    """c for x < 0 and 1 - c for x ≥ 0, with c = ⅔ / (1 + (|x| + 1/√3)²)."""
    shifted = abs(x) + _KNEE
    c = (2 / 3) / (1.0 + shifted * shifted)
    return c + (x >= 0.0) * (1.0 - 2.0 * c), lambda: 3.0 * shifted * c * c


def _log(xp: Backend, value: Array, slope: Callable[[], Array]) -> Smooth:
    return xp.log(value), lambda: slope() / value


def log_ramp(xp: Backend, z: Array, fat: bool) -> Smooth:
    if fat:
        return _log(xp, *fat_ramp(xp, z))
    held = xp.at_least(z, -35.0)  # Below this, log softplus(z) is z.
    value, slope = xp.softplus(held, held * held)
    return xp.log(value) + (z - held), lambda: slope() / value


def log_step(xp: Backend, x: Array, fat: bool) -> Smooth:
    if fat:
        return _log(xp, *fat_step(xp, x))
    value, slope = xp.softplus(-x, x * x)
    return -value, slope


def feasibility(
    xp: Backend, constraints: Sequence[Array], steps: Sequence[float], fat: bool
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Π step(constraint * its entry of `steps`), and the pullback to the constraints."""
    terms = [log_step(xp, c * step, fat) for c, step in zip(constraints, steps)]
    weight = xp.exp(sum(value for value, _ in terms)) if terms else 1.0
    return weight, lambda by: [step * by * weight * back() for (_, back), step in zip(terms, steps)]


def _bell(xp: Backend, u: Array, fat: bool) -> Smooth:
    """The weight w of an entry that lies τ u below the maximum, and -dw/du."""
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
    w, fall = _bell(xp, u, fat)
    total = w.sum(1)

    def slope() -> Array:
        # The slopes sum to 1: what does not pass through the weights passes through M.
        direct, is_top = fall() / total[:, None], u == 0.0
        return direct + is_top * ((1.0 - direct.sum(1)) / is_top.sum(1))[:, None]

    return top + tau * xp.log(total), slope


def minimum_with(xp: Backend, x: Array, limit: Array, tau: float, fat: bool) -> Smooth:
    """-maximum(-x, -limit), written out for the pair. The slope is by x."""
    u = abs(x - limit)
    u *= 1.0 / tau
    w, fall = _bell(xp, u, fat)
    total = 1.0 + w

    def slope() -> Array:
        return abs((x < limit) * 1.0 - fall() / total)

    return xp.minimum(x, limit) - tau * xp.log(total), slope


def log_mean_exp(xp: Backend, x: Array) -> Smooth:
    """Along the last axis."""
    top = xp.at_least(xp.amax(x, -1), -1e308)
    w = xp.exp(x - top[..., None])
    total = w.sum(-1)
    return top + xp.log(total / x.shape[-1]), lambda: w / total[..., None]
