"""Whether a fast evaluator's values are those of the function itself."""

from dataclasses import dataclass

import numpy as np
import torch

from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.lean import Lean

# Multiples of the round-off in means and variances. The small ones reach a singular covariance's
# other outcome: a root without jitter.
_ROUND_OFF_SHIFTS = ((-1, -1), (-1, 1), (1, -1), (1, 1), (0, 1e-3), (0, 1e-6))
# Round-off that moves the best value by this share of the function's scale shapes the function.
_MATERIAL = 1e-2
_REPEATS = 5


@dataclass(frozen=True)
class Mismatch:
    """`alarming` if nothing explains it, so that the user should hear of it."""

    reason: str
    alarming: bool


def scale_of(function: object, values: np.ndarray) -> float:
    """The size against which a value near 0 is judged, from `values` at scattered points."""
    if getattr(function, "_log", False):
        return 1.0  # An absolute error in a logarithm is a relative one.
    finite = values[np.isfinite(values)]
    return float(np.median(np.abs(finite))) if len(finite) else 0.0


def disagreement(
    fast: Lean | Fused,
    real: Autograd,
    X: np.ndarray,
    true: np.ndarray,
    limit: int | None,
    scale: float = 0.0,
) -> Mismatch | None:
    """How the fast values at `X` differ from the `true` ones, if that matters.

    A value can be very sensitive to its moments: far in a tail, or where a variance is all but
    cancelled. There we allow ten times the change that moving the moments by round-off brings.
    """
    found, finite = Chunked(fast, limit).values(X), np.isfinite(true)

    def at(i: int) -> str:
        return (
            f"the {fast.name} evaluator gave {found[i]:.9g} where the function itself gives "
            f"{true[i]:.9g}"
        )

    # A point with no true value is dropped anyway. That is a loss only if it seemed the best.
    # It also shows a function at the limits of its own arithmetic, which is no cause for alarm.
    best = int(np.where(np.isfinite(found), found, -np.inf).argmax())
    if np.isfinite(found[best]) and not finite[best]:
        return Mismatch(at(best), alarming=False)
    if not finite.any():
        return None
    if (lost := finite & ~np.isfinite(found)).any():
        return Mismatch(at(int(lost.argmax())), alarming=False)
    with np.errstate(invalid="ignore"):
        error, size = np.abs(found - true), np.abs(true)
    size = size + max(size[finite].min(), scale)
    allowed = (1e-6 if real.dtype == torch.float64 else 1e-3) * size + 1e-30
    if (finite & (error > allowed)).any():
        allowed = np.maximum(allowed, 10 * _randomness(Chunked(real, limit), X, size) * size)
    if not len(rows := np.flatnonzero(finite & (error > allowed))):
        return None
    shaped = f"round-off in {real.dtype} shapes the function"
    moved = [Chunked(fast.with_round_off(by), limit).values(X[rows]) for by in _ROUND_OFF_SHIFTS]
    spread = np.fmax.reduce(np.abs(moved - found[rows]))
    if len(wrong := rows[error[rows] > allowed[rows] + 10 * spread]):
        for i in wrong[:_REPEATS]:
            if _unsteadiness(real, X[i], true[i]) > error[i] / 10:
                return Mismatch(f"{shaped}: {at(i)}", alarming=False)
        return Mismatch(at(wrong[0]), alarming=bool(finite.all()))
    for i in (best, int(np.where(finite, true, -np.inf).argmax())):
        if i in rows and error[i] > _MATERIAL * size[i]:
            return Mismatch(f"{shaped}: {at(i)}", alarming=False)
    return None


def _unsteadiness(real: Autograd, X: np.ndarray, true: float) -> float:
    """How far the function's value moves when a q-batch comes alone, or with other last digits.

    One singular covariance makes GPyTorch take another root for every q-batch of the call.
    """
    last = torch.finfo(real.dtype).eps * np.where(X.round() == X, 0.0, X)  # Tasks stay whole.
    values = Chunked(real, 1).values(X - np.arange(8)[:, None, None] * last)
    return float(np.fmax.reduce(np.abs(values - true)))


def _randomness(real: Chunked, X: np.ndarray, size: np.ndarray) -> float:
    """How far a function that draws random numbers differs from itself, relative to `size`."""
    values = [real.values(X), real.values(X)]
    if not np.array_equal(values[0], values[1], equal_nan=True):
        values += [real.values(X) for _ in range(_REPEATS - 2)]
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nan_to_num(np.ptp(values, 0) / size, posinf=0.0).max())
