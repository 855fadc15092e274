"""Stationary kernels as functions of the squared scaled distance r².

Each returns k and a function for its slope g = -2 dk/d(r²), so that dk/dz = -g (z - z').
"""

from collections.abc import Callable

from botorch_dbe.gp.backend import Array, Backend

Profile = Callable[[Backend, Array], tuple[Array, Callable[[], Array]]]

_TINY = 1e-30  # Keeps the square root real, and differentiable for the lean posterior.


def rbf(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    k = xp.exp(-0.5 * r2)
    return k, lambda: k


def matern12(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    r = xp.sqrt(xp.at_least(r2, _TINY))
    k = xp.exp(-r)
    # The kernel has a cusp at 0, and below 1e-7 the distance is round-off: no slope there.
    return k, lambda: k / r * (r > 1e-7)


def matern32(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    s = xp.sqrt(xp.at_least(3.0 * r2, _TINY))
    decay = xp.exp(-s)
    return (1.0 + s) * decay, lambda: 3.0 * decay


def matern52(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    s = xp.sqrt(xp.at_least(5.0 * r2, _TINY))
    decay = xp.exp(-s)
    linear = (1.0 + s) * decay
    return linear + (5.0 / 3.0) * r2 * decay, lambda: (5.0 / 3.0) * linear


MATERN: dict[float, Profile] = {0.5: matern12, 1.5: matern32, 2.5: matern52}
