"""Stationary kernels through the compiled loops. `stationary.py` has their twins in array code."""

from typing import Any

import numpy as np
from numpy import ascontiguousarray as packed
from numpy import empty
from torch import get_num_threads

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.pullbacks import Differentiable, Pullback


def stationary(loops: Any, radial: int, scale: Array, inputs: Array) -> Differentiable:
    scale, inputs = packed(scale), packed(inputs)

    def rows(Z: Array) -> tuple[Array, Pullback]:
        Z, (b, q, _) = packed(Z), Z.shape
        K = empty((b, q, len(inputs) + q))
        G = np.empty_like(K) if radial else K  # RBF's is K.
        loops.kernel(Z, inputs, scale, K, G if radial else None, radial, get_num_threads())

        def pullback(by: Array) -> Array:
            by_Z = np.empty_like(Z)
            loops.kernel_pullback(Z, inputs, scale, G, packed(by), by_Z, get_num_threads())
            return by_Z

        return K, pullback

    return rows


def stationary_gram(loops: Any, radial: int, z: Array) -> tuple[Array, Pullback]:
    z, (k, n, d), threads = packed(z), z.shape, get_num_threads()
    K, ones = empty((k, n, 1, n)), np.array([1.0] * d)
    G = np.empty_like(K) if radial else K
    for i in range(k):
        loops.kernel(z[i, :, None], z[i], ones, K[i], G[i] if radial else None, radial, threads)

    def pullback(by: Array) -> Array:
        by, by_z = packed(by).reshape(K.shape), empty((k, n, 1, d))
        for i in range(k):
            loops.kernel_pullback(z[i, :, None], z[i], ones, G[i], by[i], by_z[i], threads)
        return 2.0 * by_z[:, :, 0]

    return K[:, :, 0], pullback
