"""The Gaussian density of residuals under `k x n x n` kernel matrices, plus noise.

Both forms return rᵀ α + log det, α = K⁻¹ r, W = K⁻¹ - α αᵀ, and the most jitter that was needed.
A matrix that no jitter mends gives NaN, and makes that inf unless it held NaN itself.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor


def by_lapack(
    K: np.ndarray, noise: np.ndarray, residuals: np.ndarray, jitters: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    total, weights, W, most = np.empty(len(K)), np.empty(residuals.shape), np.empty(K.shape), 0.0
    for i, matrix in enumerate(W):
        for jitter in jitters:
            matrix[:] = K[i]
            matrix.reshape(-1)[:: len(matrix) + 1] += noise[i] + jitter if jitter else noise[i]
            root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed:
                break
        else:
            jitter = 0.0 if np.isnan(K[i]).any() else math.inf
            root.fill(np.nan)
        weights[i] = lapack.dpotrs(root, residuals[i], lower=True)[0]
        total[i], most = (
            weights[i] @ residuals[i] + 2 * np.log(root.diagonal()).sum(),
            max(most, jitter),
        )
        half = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        matrix.reshape(-1)[:: len(matrix) + 1] *= 0.5
        np.subtract(half + half.T, weights[i, :, None] * weights[i], out=matrix)
    return total, weights, W, most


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
