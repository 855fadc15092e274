"""Cholesky roots of small covariance matrices, with BoTorch's jitter."""

from collections.abc import Sequence

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.recognition import Unsupported


def root_of(xp: Backend, covariance: Array, jitters: Sequence[float]) -> Array:
    """Of `b x q x q` matrices, each with the first of `jitters` that gives it one; or NaN."""
    q = covariance.shape[-1]
    factorize = xp.sqrt if q == 1 else xp.cholesky
    root = factorize(covariance + jitters[0] * xp.eye(q) if jitters[0] else covariance)
    for jitter in jitters[1:]:
        failed = ~(root[:, -1:, -1:] > 0.0)
        if not xp.may_have(failed):
            break
        root = xp.where(failed, factorize(covariance + jitter * xp.eye(q)), root)
    return root


def least_jitter(xp: Backend, covariance: Array, jitters: Sequence[float]) -> Sequence[float]:
    """`jitters`, from the first on that gives the one matrix in `covariance` a root."""
    for i, jitter in enumerate(jitters):
        if root_of(xp, covariance, [jitter])[0, -1, -1] > 0.0:
            return jitters[i:]
    raise Unsupported("the baseline's covariance is singular")


def through_root(xp: Backend, root: Array, by_root: Array) -> Array:
    # From dΣ = dL Lᵀ + L dLᵀ follows dL = L Φ(L⁻¹ dΣ L⁻ᵀ), where Φ keeps the lower triangle and
    # halves the diagonal. Its adjoint is by_Σ = L⁻ᵀ Φ(Lᵀ by_L) L⁻¹.
    q = root.shape[-1]
    if q == 1:
        return by_root / (root + root)
    inverse = xp.invert_lower(root)
    return inverse.mT @ (xp.tril(root.mT @ by_root) * (1.0 - 0.5 * xp.eye(q))) @ inverse
