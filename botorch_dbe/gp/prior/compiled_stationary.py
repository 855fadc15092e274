"""Stationary kernels through the loops of `native/kernels.h` and `native/gram.h`.

`stationary.py` has the same functions in array code, with their shapes and formulas. Here `radial`
is an index into its `COMPILED`, and G holds -2 dk/d(r²), which for the RBF kernel (0) is K itself.
"""

from typing import Any

import numpy as np
from numpy import ascontiguousarray as contiguous
from numpy import empty
from torch import get_num_threads

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.pullbacks import Differentiable, Pullback


def stationary(loops: Any, radial: int, scale: Array, inputs: Array) -> Differentiable:
    scale, inputs = contiguous(scale), contiguous(inputs)

    def rows(Z: Array) -> tuple[Array, Pullback]:
        Z = contiguous(Z)
        b, q, _ = Z.shape
        K = empty((b, q, len(inputs) + q))
        G = np.empty_like(K) if radial else K
        loops.kernel(Z, inputs, scale, K, G if radial else None, radial, get_num_threads())

        def pullback(by: Array) -> Array:
            by_Z = np.empty_like(Z)
            loops.kernel_pullback(Z, inputs, scale, G, contiguous(by), by_Z, get_num_threads())
            return by_Z

        return K, pullback

    return rows


def stationary_gram(loops: Any, radial: int, z: Array) -> tuple[Array, Pullback]:
    z = contiguous(z)
    k, n, _ = z.shape
    threads = get_num_threads()
    K = empty((k, n, n))
    G = np.empty_like(K) if radial else K  # Only its lower triangles are used.
    for i in range(k):
        loops.gram(z[i], K[i], G[i] if radial else None, radial, threads)

    def pullback(by: Array) -> Array:
        by, by_z = contiguous(by).reshape(K.shape), np.empty_like(z)
        for i in range(k):
            loops.gram_pullback(z[i], G[i], by[i], by_z[i], radial, threads)
        return by_z

    return K, pullback
