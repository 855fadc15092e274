"""The linear algebra of the log marginal likelihood (the evidence), for k GPs at a time.

`on_the_cpu` and `by_torch` take `k x n x n` kernel matrices, `k x 1` or `k x n` noise variances and
`k x n` residuals r. Below, K is the kernel matrix with the noise on its diagonal. A matrix that no
jitter makes positive definite gives NaN.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

_MOST_COMPILED = 400  # Observations. Beyond them LAPACK's blocks are faster.


class Evidence(NamedTuple):
    """The data's part of the loss, and what its gradient is made from."""

    total: Any  # k: rᵀ α + log det K.
    weights: Any  # k x n: α = K⁻¹ r. The total's gradient by r is 2 α.
    W: Any  # k x n x n: K⁻¹ - α αᵀ, the total's gradient by K.
    jitter: float  # The most that was needed; inf if none sufficed for a matrix without NaN.


def on_the_cpu(
    loops: Any, K: np.ndarray, noise: np.ndarray, residuals: np.ndarray, jitters: Sequence[float]
) -> Evidence:
    total, weights, W = np.empty(len(K)), np.empty(residuals.shape), np.empty(K.shape)
    largest_jitter = 0.0
    small = loops and K.shape[1] <= _MOST_COMPILED
    solve = loops.evidence if small else partial(_by_lapack, loops)
    for i, matrix in enumerate(W):
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        residual = np.ascontiguousarray(residuals[i])
        for jitter in jitters:
            matrix[:] = K[i]
            diagonal += noise[i] + jitter if jitter else noise[i]
            found = solve(matrix, residual, weights[i])
            if found is not None:
                break
        else:
            jitter = 0.0 if np.isnan(K[i]).any() else math.inf
            found = weights[i] = matrix[:] = np.nan
        total[i] = found
        largest_jitter = max(largest_jitter, jitter)
    return Evidence(total, weights, W, largest_jitter)


def _by_lapack(loops: Any, matrix: np.ndarray, residuals: np.ndarray, alpha: np.ndarray) -> Any:
    """Turns `matrix` into W and fills `alpha`. Returns the total, or None if there is no root."""
    if lapack.dpotrf(matrix.T, lower=True, clean=not loops, overwrite_a=True)[1]:
        return None
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    alpha[:] = lapack.dpotrs(matrix.T, residuals, lower=True)[0]
    total = alpha @ residuals + 2 * np.log(diagonal).sum()
    _invert_root(matrix.T)
    lapack.dlauum(matrix.T, lower=True, overwrite_c=True)
    if loops:
        loops.complete(matrix, alpha)
    else:
        diagonal *= 0.5
        np.subtract(matrix + matrix.T, alpha[:, None] * alpha, out=matrix)
    return total


def _invert_root(root: np.ndarray) -> np.ndarray:
    """In place, for a lower triangle in Fortran order. By halves, it runs at a product's speed."""
    half = len(root) // 2
    if half < 48:
        return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    first, last = slice(half), slice(half, None)
    root[first, first] = top = _invert_root(root[first, first].copy("F"))
    root[last, last] = bottom = _invert_root(root[last, last].copy("F"))
    below = blas.dtrmm(-1.0, top, root[last, first], side=1, lower=True)
    root[last, first] = blas.dtrmm(1.0, bottom, below, lower=True, overwrite_b=True)
    return root


def by_torch(K: Tensor, noise: Tensor, residuals: Tensor, jitters: Sequence[float]) -> Evidence:
    noisy = K.clone()
    noisy.diagonal(0, -2, -1).add_(noise)
    root, info = torch.linalg.cholesky_ex(noisy)
    largest_jitter = 0.0
    for jitter in [*jitters[1:], math.inf]:
        failed = (info != 0) & ~root.diagonal(0, -2, -1).isnan().any(-1)
        if not failed.any():
            break
        noisy.diagonal(0, -2, -1).add_(
            torch.where(failed[:, None], jitter - largest_jitter, 0.0 * noise)
        )
        root, info = torch.linalg.cholesky_ex(noisy)
        largest_jitter = jitter
    weights = torch.cholesky_solve(residuals[..., None], root)
    total = (weights[..., 0] * residuals + 2 * root.diagonal(0, -2, -1).log()).sum(-1)
    W = torch.cholesky_inverse(root).baddbmm_(weights, weights.mT, alpha=-1.0)
    return Evidence(total, weights[..., 0], W, largest_jitter)
