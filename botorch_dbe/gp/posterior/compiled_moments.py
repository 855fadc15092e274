"""The posterior moments of a GP with one stationary kernel, through `native/moments.h`."""

from collections.abc import Callable
from typing import Any

from numpy import ascontiguousarray as contiguous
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
    """`GaussianProcess._projection`, in one compiled loop each way. The formulas are there.

    `radial` is the kernel's index in `stationary.COMPILED`, `scale` its `d` inverse lengthscales,
    and `p` the number of last columns that the covariance leaves out.
    """
    gp = (contiguous(inputs), contiguous(scale), loops.pack(contiguous(matrix)), prior_variance, p)
    n, width = matrix.shape

    def project(Z: Array) -> tuple[Array, Array, Callable[[Any], Array]]:
        Z = contiguous(Z)
        b, q, _ = Z.shape
        threads = get_num_threads()
        G = empty((b, q, n + q))  # -2 dk/d(r²), kept for the pullback.
        projected = empty((b, q, width))
        covariance = empty((b, q, q))
        loops.moments(Z, *gp, G, projected, covariance, radial, threads)

        def pullback(by: Any) -> Array:
            by_projected, by_Z = empty((b, q, width)), empty(Z.shape)
            by_projected[..., 0] = by.mean
            if p:
                by_projected[..., width - p :] = by.loadings
            by_covariance = contiguous(by.covariance)
            loops.moments_pullback(Z, *gp, G, projected, by_covariance, by_projected, by_Z, threads)
            return by_Z

        return projected, covariance, pullback

    return project
