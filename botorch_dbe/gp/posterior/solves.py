"""What a Gaussian model supplies to the one form that all their posteriors have.

With the prior mean m and the kernel k:
    mean(x) = m(x) + k(x, Z) α
    covariance(x, x') = k(x, x') - k(x, Z) A k(Z, x')
Exact, variational and pairwise GPs differ only in Z, α and the symmetric matrix A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dbe.errors import Unsupported


class PosteriorCache(NamedTuple):
    """Z, α and A = root diag(signs) rootᵀ. Each tensor may have the model's batch in front.

    Attributes:
        inputs: `n x d`, the points Z after the model's input transforms.
        weights: `n`, the vector α.
        root: `n x r`.
        signs: `r` values of 1, 0 or -1. None if all are 1, as for an exact GP.
        jitter: What the model adds to the diagonal of every posterior covariance.
        singular_jitter: What it adds to the diagonal of one that has no Cholesky root.
    """

    inputs: Tensor
    weights: Tensor
    root: Tensor
    signs: Tensor | None = None
    jitter: float = 0.0
    singular_jitter: float = 0.0


def signed_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`root` and `signs` of a symmetric matrix. An eigenvalue that is round-off has the sign 0."""
    if not matrix.isfinite().all():
        raise Unsupported("the model's posterior is not finite")
    values, vectors = torch.linalg.eigh(0.5 * (matrix + matrix.mT))
    sizes = values.abs()
    round_off = 4 * torch.finfo(matrix.dtype).eps * sizes.amax(-1, keepdim=True)
    return vectors * sizes.sqrt()[..., None, :], values.sign() * (sizes > round_off)
