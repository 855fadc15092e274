"""Cholesky factors of small posterior covariances, with GPyTorch's jitter, and their gradient."""

from collections.abc import Sequence
from functools import lru_cache

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend, TorchBackend


def jittered_cholesky(xp: Backend, covariance: Array, jitters: Sequence[float]) -> Array:
    """The lower factors of `b x q x q` matrices, each with the first jitter that works, or NaN."""
    q = covariance.shape[-1]
    factorize = xp.sqrt if q == 1 else xp.cholesky
    fits = len(jitters) * len(covariance) * q * q <= xp.chunk_elements
    if isinstance(xp, TorchBackend) and len(jitters) > 1 and fits:
        # A device cannot stop early without a wait, so it tries all jitters in one batch.
        ladder = covariance + _uploaded(xp, tuple(jitters)) * xp.eye(q)
        roots = factorize(ladder.reshape(-1, q, q)).reshape(ladder.shape)
        successes = (roots[:-1, :, -1:, -1:] > 0.0).cumsum(0)
        first = (successes == 0).sum(0)
        return roots.gather(0, first.expand(1, -1, q, q))[0]
    root = factorize(covariance + jitters[0] * xp.eye(q) if jitters[0] else covariance)
    for jitter in jitters[1:]:
        failed = ~(root[:, -1:, -1:] > 0.0)
        if not xp.may_have(failed):
            break
        root = xp.where(failed, factorize(covariance + jitter * xp.eye(q)), root)
    return root


@lru_cache(maxsize=64)
def _uploaded(xp: Backend, jitters: tuple[float, ...]) -> Array:
    """`J x 1 x 1 x 1`. It is kept, so that a round sends the device nothing but its points."""
    return xp.from_list(jitters).reshape(-1, 1, 1, 1)


def least_jitter(xp: Backend, covariance: Array, jitters: Sequence[float]) -> Sequence[float]:
    """`jitters`, from the first on that gives the one matrix in `covariance` a root."""
    for i, jitter in enumerate(jitters):
        if jittered_cholesky(xp, covariance, [jitter])[0, -1, -1] > 0.0:
            return jitters[i:]
    raise Unsupported("the baseline's covariance is singular")


def past_round_off(jitters: Sequence[float], limit: float) -> Sequence[float]:
    """`jitters`, continued by factors of 10 up to `limit`.

    The variance that a baseline leaves unexplained can be negative by round-off: at its points, and
    anywhere if its root is nearly singular. GPyTorch's jitters ignore the outcomes' units, so for
    large outcomes it can stay negative. BoTorch then samples in another way, with a finite value.
    """
    more = list(jitters)
    while 0.0 < 10 * more[-1] < limit:
        more.append(10 * more[-1])
    return more


def cholesky_pullback(xp: Backend, root: Array, by_root: Array) -> Array:
    """The gradient by the covariance Σ = L Lᵀ, from that by its `b x q x q` factor L.

    Let Φ keep a matrix's lower triangle and halve its diagonal. Then
        dΣ = dL Lᵀ + L dLᵀ
        dL = L Φ(L⁻¹ dΣ L⁻ᵀ)
        by_Σ = L⁻ᵀ Φ(Lᵀ by_L) L⁻¹
    """
    q = root.shape[-1]
    if q == 1:
        return by_root / (root + root)
    inverse = xp.invert_lower(root)
    lower = xp.tril(root.mT @ by_root) * (1.0 - 0.5 * xp.eye(q))
    return inverse.mT @ lower @ inverse
