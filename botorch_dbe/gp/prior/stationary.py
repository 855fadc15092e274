"""The RBF and Matérn kernels, and their gradients with respect to the points.

Each is a radial function of r² = |z - z'|², where z is a point divided by the lengthscales. It
returns k, and a function that computes g = -2 dk/d(r²) if a gradient is wanted: dk/dz = g (z' - z).

The compiled forms go through `native/kernels.h` and `native/gram.h`. There `radial` is an index
into `COMPILED`, and G holds g, which for the RBF kernel (0) is K itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ascontiguousarray as contiguous
from torch import get_num_threads

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback

RadialFunction = Callable[[Backend, Array], tuple[Array, Callable[[], Array]]]

_TINY = 1e-30  # Keeps the square root real, and differentiable.


def rbf(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    """k = exp(-r² / 2), and g = k."""
    k = xp.exp(-0.5 * r2)
    return k, lambda: k


def matern12(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    """k = exp(-r), and g = k / r."""
    r = xp.sqrt(xp.at_least(r2, _TINY))
    k = xp.exp(-r)
    # The kernel has a cusp at 0, and below 1e-7 the distance is round-off: no gradient there.
    return k, lambda: k / r * (r > 1e-7)


def matern32(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    """With s = √3 r: k = (1 + s) exp(-s), and g = 3 exp(-s)."""
    s = xp.sqrt(xp.at_least(3.0 * r2, _TINY))
    decay = xp.exp(-s)
    return (1.0 + s) * decay, lambda: 3.0 * decay


def matern52(xp: Backend, r2: Array) -> tuple[Array, Callable[[], Array]]:
    """With s = √5 r: k = (1 + s + s² / 3) exp(-s), and g = 5 (1 + s) exp(-s) / 3."""
    s = xp.sqrt(xp.at_least(5.0 * r2, _TINY))
    decay = xp.exp(-s)
    linear = (1.0 + s) * decay
    return linear + (5.0 / 3.0) * r2 * decay, lambda: (5.0 / 3.0) * linear


MATERN: dict[float, RadialFunction] = {0.5: matern12, 1.5: matern32, 2.5: matern52}
# In the order of their numbers in `native/kernels.h`.
COMPILED = (rbf, matern12, matern32, matern52)


def stationary(xp: Backend, radial: RadialFunction, scale: Array, inputs: Array) -> Differentiable:
    """`Kernel.against` for a stationary kernel. `scale` has the `d` inverse lengthscales."""
    if xp.loops and radial in COMPILED:
        return _compiled_stationary(xp.loops, COMPILED.index(radial), scale, inputs)
    n, centre = len(inputs), inputs.mean(0)  # Small norms keep the expanded distance accurate.
    # A last input at the centre holds the place of a single point's distance to itself.
    scaled = (xp.concatenate([inputs, centre[None]]) - centre) * scale
    # For |z - a|² = -2 z a + |a|² + z² 1. On few rows a product is quicker than `sum`.
    cross = -2.0 * scaled.T
    norms = (scaled * scaled).sum(-1)
    ones = xp.ones_like(scale)[:, None]
    with_ones = xp.concatenate([scaled, xp.ones_like(scaled[:, :1])], 1)[:n]

    def rows(Z: Array) -> tuple[Array, Pullback]:
        b, q, d = Z.shape
        points = (Z - centre) * scale
        z = points.reshape(b * q, d)
        r2 = z @ cross
        r2 += norms
        r2 += (z * z) @ ones
        r2 = r2.reshape(b, q, n + 1)
        if q == 1:
            r2[..., n] = 0.0
        else:
            gram = points @ points.mT
            own = gram.diagonal(0, -2, -1)  # From the same product, so that r² is 0 there.
            r2 = xp.concatenate([r2[..., :n], own[:, None] + own[..., None] - 2 * gram], -1)
        values, g = radial(xp, r2)

        def pullback(by: Array) -> Array:
            # With weights w = by g, and a the scaled inputs: by_z = Σ w a - z Σ w.
            # An entry within a q-batch moves both of its points.
            weights = by * g()
            sums = weights.reshape(b * q, -1)[:, :n] @ with_ones
            by_z = (sums[:, :d] - sums[:, d:] * z).reshape(b, q, d)
            if q > 1:
                symmetric = weights[..., n:] + weights[..., n:].mT
                by_z += symmetric @ points - symmetric.sum(-1)[..., None] * points
            return by_z * scale

        return values, pullback

    return rows


def stationary_gram(xp: Backend, radial: RadialFunction, z: Array) -> tuple[Array, Pullback]:
    """The kernel of `k x n x d` scaled points with each other. Its `by` must be symmetric."""
    if xp.loops and radial in COMPILED:
        return _compiled_gram(xp.loops, COMPILED.index(radial), z)
    r2 = (-2.0 * z) @ z.mT
    norms = -0.5 * r2.diagonal(0, -2, -1)  # From the same product, so that r² is 0 there.
    r2 += norms[:, None]
    r2 += norms[..., None]
    values, g = radial(xp, r2)

    def pullback(by: Array) -> Array:
        # With w = by g: by_zᵢ = 2 Σⱼ wᵢⱼ (zⱼ - zᵢ).
        weights = by * g()
        return 2.0 * (weights @ z - weights.sum(-1)[..., None] * z)

    return values, pullback


def _compiled_stationary(loops: Any, radial: int, scale: Array, inputs: Array) -> Differentiable:
    scale, inputs = contiguous(scale), contiguous(inputs)

    def rows(Z: Array) -> tuple[Array, Pullback]:
        Z = contiguous(Z)
        b, q, _ = Z.shape
        K = np.empty((b, q, len(inputs) + q))
        G = np.empty_like(K) if radial else K
        loops.kernel(Z, inputs, scale, K, G if radial else None, radial, get_num_threads())

        def pullback(by: Array) -> Array:
            by_Z = np.empty_like(Z)
            loops.kernel_pullback(Z, inputs, scale, G, contiguous(by), by_Z, get_num_threads())
            return by_Z

        return K, pullback

    return rows


def _compiled_gram(loops: Any, radial: int, z: Array) -> tuple[Array, Pullback]:
    z = contiguous(z)
    k, n, _ = z.shape
    threads = get_num_threads()
    K = np.empty((k, n, n))
    G = np.empty_like(K) if radial else K  # Only its lower triangles are used.
    for i in range(k):
        loops.gram(z[i], K[i], G[i] if radial else None, radial, threads)

    def pullback(by: Array) -> Array:
        by, by_z = contiguous(by).reshape(K.shape), np.empty_like(z)
        for i in range(k):
            loops.gram_pullback(z[i], G[i], by[i], by_z[i], radial, threads)
        return by_z

    return K, pullback
