"""The kernels and moments of this package, through the compiled loops."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ascontiguousarray as packed
from numpy import empty
from torch import get_num_threads

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.parts import Part, Pullback


def stationary(loops: Any, profile: int, scale: Array, anchors: Array) -> Part:
    scale, anchors = packed(scale), packed(anchors)

    def rows(Z: Array) -> tuple[Array, Pullback]:
        Z, (b, q, _) = packed(Z), Z.shape
        K = empty((b, q, len(anchors) + q))
        G = np.empty_like(K) if profile else K  # RBF's is K.
        loops.kernel(Z, anchors, scale, K, G if profile else None, profile, get_num_threads())

        def pullback(by: Array) -> Array:
            by_Z = np.empty_like(Z)
            loops.kernel_pullback(Z, anchors, scale, G, packed(by), by_Z, get_num_threads())
            return by_Z

        return K, pullback

    return rows


def stationary_gram(loops: Any, profile: int, z: Array) -> tuple[Array, Pullback]:
    z, (k, n, d), threads = packed(z), z.shape, get_num_threads()
    K, ones = empty((k, n, 1, n)), np.array([1.0] * d)
    G = np.empty_like(K) if profile else K
    for i in range(k):
        loops.kernel(z[i, :, None], z[i], ones, K[i], G[i] if profile else None, profile, threads)

    def pullback(by: Array) -> Array:
        by, by_z = packed(by).reshape(K.shape), empty((k, n, 1, d))
        for i in range(k):
            loops.kernel_pullback(z[i, :, None], z[i], ones, G[i], by[i], by_z[i], threads)
        return 2.0 * by_z[:, :, 0]

    return K[:, :, 0], pullback


def projection(
    loops: Any, profile: int, scale: Array, anchors: Array, matrix: Array, prior: float, p: int
) -> Callable[[Array], tuple[Array, Array, Callable[[Any], Array]]]:
    """`Process._projection` for a stationary kernel, in one loop each way."""
    gp = (packed(anchors), packed(scale), loops.pack(packed(matrix)), prior, p)
    n, width = matrix.shape

    def project(Z: Array) -> tuple[Array, Array, Callable[[Any], Array]]:
        Z, (b, q, _), threads = packed(Z), Z.shape, get_num_threads()
        G, projected, covariance = empty((b, q, n + q)), empty((b, q, width)), empty((b, q, q))
        loops.moments(Z, *gp, G, projected, covariance, profile, threads)

        def pullback(by: Any) -> Array:
            by_projected, by_Z = empty((b, q, width)), empty(Z.shape)
            by_projected[..., 0] = by.mean
            if p:
                by_projected[..., width - p :] = by.loadings
            by_covariance = packed(by.covariance)
            loops.moments_pullback(Z, *gp, G, projected, by_covariance, by_projected, by_Z, threads)
            return by_Z

        return projected, covariance, pullback

    return project
