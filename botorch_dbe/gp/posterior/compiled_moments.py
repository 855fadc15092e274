"""The kernels and moments of this package, through the compiled loops."""

from collections.abc import Callable
from typing import Any

from numpy import ascontiguousarray as packed
from numpy import empty
from torch import get_num_threads

from botorch_dbe.gp.backend import Array


def projection(
    loops: Any,
    radial: int,
    scale: Array,
    inputs: Array,
    matrix: Array,
    prior_variance: float,
    p: int,
) -> Callable[[Array], tuple[Array, Array, Callable[[Any], Array]]]:
    """`Process._projection` for a stationary kernel, in one loop each way."""
    gp = (packed(inputs), packed(scale), loops.pack(packed(matrix)), prior_variance, p)
    n, width = matrix.shape

    def project(Z: Array) -> tuple[Array, Array, Callable[[Any], Array]]:
        Z, (b, q, _), threads = packed(Z), Z.shape, get_num_threads()
        G, projected, covariance = empty((b, q, n + q)), empty((b, q, width)), empty((b, q, q))
        loops.moments(Z, *gp, G, projected, covariance, radial, threads)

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
