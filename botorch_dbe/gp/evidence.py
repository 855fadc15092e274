"""The linear algebra of the log marginal likelihood (the evidence), for k GPs at a time.

`on_the_cpu` and `by_torch` take `k x n x n` kernel matrices, `k x 1` or `k x n` noise variances and
`k x n` residuals r. Below, K is the kernel matrix with the noise on its diagonal. A matrix that no
jitter makes positive definite gives NaN.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

# Observations up to which a fit is one compiled program. Beyond them separate loops are faster,
# since they use threads.
_MAX_COMPILED = 250
_MAX_WITHOUT_AVX2 = 400  # Beyond them LAPACK is faster, with the CPU's own instructions.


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
    compiled = loops and (loops.INSTRUCTIONS == "avx2" or K.shape[1] <= _MAX_WITHOUT_AVX2)
    threads = torch.get_num_threads()
    solve = (lambda *arrays: loops.evidence(*arrays, threads)) if compiled else _by_lapack
    K, residuals = np.ascontiguousarray(K), np.ascontiguousarray(residuals)
    for i, matrix in enumerate(W):
        for jitter in jitters:
            diagonal = np.full(len(matrix), noise[i] + jitter)
            found = solve(K[i], diagonal, residuals[i], matrix, weights[i])
            if found is not None:
                break
        else:
            jitter = 0.0 if np.isnan(K[i]).any() else math.inf
            found = weights[i] = matrix[:] = np.nan
        total[i] = found
        largest_jitter = max(largest_jitter, jitter)
    return Evidence(total, weights, W, largest_jitter)


def _by_lapack(
    K: np.ndarray, noise: np.ndarray, residuals: np.ndarray, W: np.ndarray, alpha: np.ndarray
) -> Any:
    """Fills `W` and `alpha` for one GP. Returns the total, or None if there is no root."""
    diagonal = W.reshape(-1)[:: len(W) + 1]
    W[:] = K
    diagonal += noise
    if lapack.dpotrf(W.T, lower=True, overwrite_a=True)[1]:
        return None
    alpha[:] = lapack.dpotrs(W.T, residuals, lower=True)[0]
    total = alpha @ residuals + 2 * np.log(diagonal).sum()
    _invert_root(W.T)
    lapack.dlauum(W.T, lower=True, overwrite_c=True)
    diagonal *= 0.5
    np.subtract(W + W.T, alpha[:, None] * alpha, out=W)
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
    if info.any():
        # Only the matrix tells whether jitter can help: CUDA leaves NaN in any root that fails.
        curable = ~noisy.isnan().flatten(1).any(1)
        for jitter in jitters[1:]:
            failed = (info != 0) & curable
            if not failed.any():
                break
            noisy.diagonal(0, -2, -1).add_(failed[:, None].double(), alpha=jitter - largest_jitter)
            root, info = torch.linalg.cholesky_ex(noisy)
            largest_jitter = jitter
        failed = info != 0
        root.masked_fill_(failed[:, None, None], torch.nan)
        if (failed & curable).any():
            largest_jitter = math.inf
    weights = torch.cholesky_solve(residuals[..., None], root)
    total = (weights[..., 0] * residuals + 2 * root.diagonal(0, -2, -1).log()).sum(-1)
    W = torch.cholesky_inverse(root).baddbmm_(weights, weights.mT, alpha=-1.0)
    return Evidence(total, weights[..., 0], W, largest_jitter)
