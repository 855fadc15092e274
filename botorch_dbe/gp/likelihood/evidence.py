"""The Gaussian density of residuals under `k x n x n` kernel matrices, plus noise.

Both forms return rᵀ α + log det, α = K⁻¹ r, W = K⁻¹ - α αᵀ, and the most jitter that was needed.
A matrix that no jitter mends gives NaN, and makes that inf unless it held NaN itself.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

_MOST_COMPILED = 400  # Observations. Beyond them LAPACK's blocks are faster.


def on_the_cpu(
    loops: Any, K: np.ndarray, noise: np.ndarray, residuals: np.ndarray, jitters: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    total, weights, W, most = np.empty(len(K)), np.empty(residuals.shape), np.empty(K.shape), 0.0
    small = loops and K.shape[1] <= _MOST_COMPILED
    solve = loops.evidence if small else partial(_by_lapack, loops)
    for i, matrix in enumerate(W):
        diagonal, own = matrix.reshape(-1)[:: len(matrix) + 1], np.ascontiguousarray(residuals[i])
        for jitter in jitters:
            matrix[:] = K[i]
            diagonal += noise[i] + jitter if jitter else noise[i]
            if (found := solve(matrix, own, weights[i])) is not None:
                break
        else:
            jitter = 0.0 if np.isnan(K[i]).any() else math.inf
            found = weights[i] = matrix[:] = np.nan
        total[i], most = found, max(most, jitter)
    return total, weights, W, most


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
    if (half := len(root) // 2) < 48:
        return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    first, last = slice(half), slice(half, None)
    root[first, first] = top = _invert_root(root[first, first].copy("F"))
    root[last, last] = bottom = _invert_root(root[last, last].copy("F"))
    below = blas.dtrmm(-1.0, top, root[last, first], side=1, lower=True)
    root[last, first] = blas.dtrmm(1.0, bottom, below, lower=True, overwrite_b=True)
    return root


def by_torch(
    K: Tensor, noise: Tensor, residuals: Tensor, jitters: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor, float]:
    noisy = K.clone()
    noisy.diagonal(0, -2, -1).add_(noise)
    (root, failed), most = torch.linalg.cholesky_ex(noisy), 0.0
    for jitter in [*jitters[1:], math.inf]:
        if not (failed := (failed != 0) & ~root.diagonal(0, -2, -1).isnan().any(-1)).any():
            break
        noisy.diagonal(0, -2, -1).add_(torch.where(failed[:, None], jitter - most, 0.0 * noise))
        (root, failed), most = torch.linalg.cholesky_ex(noisy), jitter
    weights = torch.cholesky_solve(residuals[..., None], root)
    total = (weights[..., 0] * residuals + 2 * root.diagonal(0, -2, -1).log()).sum(-1)
    W = torch.cholesky_inverse(root).baddbmm_(weights, weights.mT, alpha=-1.0)
    return total, weights[..., 0], W, most
