"""The log density of data on a grid, whose covariance is a Kronecker product plus white noise.

For K = A₁ ⊗ … ⊗ Aₖ + I, with Aᵢ = Qᵢ diag(λᵢ) Qᵢᵀ:

    Q = Q₁ ⊗ … ⊗ Qₖ
    λ = λ₁ ⊗ … ⊗ λₖ
    K⁻¹ = Q D Qᵀ, where D = diag(1 / (λ + 1))

If the columns of E pick the missing cells, the others' inverse and determinant come from a Schur
complement:

    U = Qᵀ E
    C Cᵀ = Uᵀ D U
    V = D U C⁻ᵀ
    K⁻¹ = Q (D - V Vᵀ) Qᵀ, with zeros for the missing cells
    log det K = Σ log(λ + 1) + log det C Cᵀ

The gradient is written out, since autograd through `eigh` divides by differences of eigenvalues.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from botorch_dbe.gp.evidence import by_torch


def log_density(factors: Sequence[Tensor], residuals: Tensor, missing: Tensor) -> Tensor:
    """log N(residuals | 0, K) over the observed cells, differentiable once.

    Args:
        factors: The k symmetric matrices Aᵢ, each `nᵢ x nᵢ`.
        residuals: `n₁ x … x nₖ`. The missing cells may hold any finite numbers.
        missing: `n₁ x … x nₖ`, true for the cells that were not observed.
    """
    size, absent = missing.numel(), int(missing.sum())
    if 2 * size * absent**2 > (size - absent) ** 3:  # The observed cells' own matrix is cheaper.
        cells = (~missing).nonzero(as_tuple=True)
        K = reduce(torch.mul, (A[rows][:, rows] for A, rows in zip(factors, cells)))
        r = residuals[cells]
        found = by_torch(K.detach()[None], K.new_ones(1, 1), r.detach()[None], [0.0])
        total, inputs, gradients = found.total[0], [r, K], [2 * found.weights[0], found.W[0]]
    else:
        inputs = [residuals, *factors]
        with torch.no_grad():
            total, gradients = _in_the_eigenbasis(factors, residuals, missing)
    # This has the value of `total`, and those gradients by the inputs.
    linear = sum(
        (gradient * (one - one.detach())).sum() for one, gradient in zip(inputs, gradients)
    )
    return -0.5 * (total + linear + (size - absent) * math.log(2 * math.pi))


def _in_the_eigenbasis(
    factors: Sequence[Tensor], residuals: Tensor, missing: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """rᵀ K⁻¹ r + log det K, and its gradients by the residuals r and by each factor."""
    values, bases = zip(*map(torch.linalg.eigh, factors))
    shape, spectra = residuals.shape, [one.clamp_min(0.0) for one in values]
    D = 1.0 / (_outer(spectra) + 1.0)
    r = _multiplied([Q.T for Q in bases], residuals).flatten()
    total, V = -D.log().sum(), D.new_empty(0, len(D))  # V has a row for each missing cell.
    if missing.any():
        U = _outer([Q[rows] for Q, rows in zip(bases, missing.nonzero(as_tuple=True))])
        scaled = U * D
        C = torch.linalg.cholesky(scaled @ U.T)
        V = torch.linalg.solve_triangular(C, scaled, upper=False)
        total = total + 2 * C.diagonal().log().sum()
    alpha = D * r - (V @ r) @ V
    gradients = [2 * _multiplied(bases, alpha.view(shape))]
    # The gradient by K is Q (D - V Vᵀ - α αᵀ) Qᵀ. That by Aᵢ sums it over the other axes, with
    # their eigenvalues as weights.
    vectors = torch.cat([V, alpha[None]]).view(-1, *shape)
    for i, Q in enumerate(bases):
        others = [torch.ones_like(one) if j == i else one for j, one in enumerate(spectra)]
        weights = _outer(others).view(shape)
        diagonal = (D.view(shape) * weights).movedim(i, 0).reshape(len(Q), -1).sum(1)
        rows = (vectors * weights.sqrt()).movedim(i + 1, 0).reshape(len(Q), -1)
        gradients.append(Q @ (diagonal.diag() - rows @ rows.T) @ Q.T)
    return total + alpha @ r, gradients


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    """The Kronecker product along the last axes."""
    return reduce(lambda a, b: (a[..., None] * b[..., None, :]).flatten(-2), vectors)


def _multiplied(matrices: Sequence[Tensor], grid: Tensor) -> Tensor:
    """(M₁ ⊗ … ⊗ Mₖ) times the cells of a `grid`. Each step moves its axis to the end."""
    for matrix in matrices:
        grid = grid.movedim(0, -1) @ matrix.T
    return grid
