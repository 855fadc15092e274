"""The check that a fast evaluator's values are those of the acquisition function itself.

It tells a real difference from one that round-off or the function's own randomness explains.
It also notices a function whose value at one q-batch depends on the others of its batch.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np
import torch

from botorch_dbe.adapters.inspection import is_logarithmic
from botorch_dbe.adapters.recognition import describe_failure, with_fallback
from botorch_dbe.errors import SearchWarning, Unsupported, warn
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS, Chunked, Evaluator, is_out_of_memory
from botorch_dbe.runtime.same_as_botorch import follows_botorch

# Multiples of their round-off by which the check moves means and variances. The small ones can just
# make a singular covariance positive definite, so that its root is taken without jitter.
_ROUND_OFF_SHIFTS = ((-1, -1), (-1, 1), (1, -1), (1, 1), (0, 1e-3), (0, 1e-6))
# If round-off moves the best value by this share of its size, only the function itself is trusted.
_MATERIAL = 1e-2
_SAME_LOG_MAXIMUM = 0.1
_REPEATS = 5
_WORST = 2  # The number of low q-batches that `mixes_rows` evaluates again.


class Fast(Evaluator, Protocol):
    """An evaluator that does not run the caller's own arithmetic, and so must be checked."""

    name: ClassVar[str]

    def with_round_off(self, multiples: tuple[float, float]) -> Evaluator: ...


@dataclass(eq=False)
class Mismatch(Unsupported):
    """A failed check, which rules out the fast evaluator.

    Attributes:
        reason: What differs, for the report.
        alarming: Whether nothing explains it, so that the user should be warned.
        nearly_right: Whether the search's ends are still good starts, as after round-off.
    """

    reason: str
    alarming: bool = False
    nearly_right: bool = False

    def __str__(self) -> str:
        return self.reason


def relative_tolerance(dtype: torch.dtype) -> float:
    """How far a fast value may be from the function's own, with no further explanation."""
    return 1e-6 if dtype == torch.float64 else 1e-3


def value_scale(function: object, values: np.ndarray) -> float:
    """The size against which a value near 0 is judged, from `values` at scattered points."""
    if is_logarithmic(function):
        return 1.0  # An absolute error in a logarithm is a relative one.
    finite = values[np.isfinite(values)]
    return float(np.median(np.abs(finite))) if len(finite) else 0.0


class Guarded:
    """A fast evaluator, with the function itself behind it.

    A search steers around a region that is wrongly NaN, and the final check would never see it. So
    an error or a value that is not finite proves nothing, until the function itself has given it
    too. Once the function has answered where `fast` did not, `failure` says so, and it takes over.
    """

    def __init__(self, fast: Fast, autograd: Autograd, limit: int | None) -> None:
        self.fast = fast
        self._autograd = autograd
        self._limit = limit
        self._slow = Chunked(autograd, limit)
        self.failure: str | None = None
        self._scale: float | None = None  # Known once `fast` has answered.

    def chunk_size(self, limit: int | None) -> int:
        return (self._autograd if self.failure else self.fast).chunk_size(limit)

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        if self.failure is not None:
            return self._slow(X, gradient)
        try:
            values, gradients = self.fast(X, gradient)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            failure = describe_failure(self.fast.name, error)
            answer = self._slow(X, gradient)  # An error of the user's own code comes again here.
            if isinstance(error, NUMERICAL_ERRORS) and np.isnan(answer[0]).any():
                raise
            self.failure = failure
            return answer
        # One number that is finite only if all values and gradients are: the cheapest test.
        total = sum(values.tolist()) + (np.vdot(gradients, gradients) if gradient else 0.0)
        if not math.isfinite(total) and not self._fails_alike(X, values, gradients):
            self.failure = f"the {self.fast.name} evaluator is not finite where the function is"
            return self._slow(X, gradient)
        if self._scale is None:
            self._scale = value_scale(self._autograd.function, values)
        return values, gradients

    def _fails_alike(self, X: np.ndarray, values: np.ndarray, gradients: Any) -> bool:
        """Whether the function itself is not finite wherever these results are not."""
        doubted = X[~np.isfinite(values)]
        if len(doubted) and np.isfinite(self._slow.values(doubted)).any():
            return False
        if gradients is None:
            return True
        doubted = X[np.isfinite(values) & ~np.isfinite(gradients).all((1, 2))]
        if not len(doubted):
            return True
        _, true_gradients = self._slow(doubted, True)
        return not np.isfinite(true_gradients).all((1, 2)).any()

    def check(self, X: np.ndarray, true: np.ndarray) -> None:
        """Raises a `Mismatch` unless what `fast` has answered fits the `true` values at `X`."""
        if self.failure is not None and self._scale is None:
            return  # It has answered nothing.
        try:
            check_values(self.fast, self._autograd, X, true, self._limit, self._scale or 0.0)
        except Mismatch as mismatch:
            if not (mismatch.nearly_right and self._same_maximum(X, true)):
                raise

    def _same_maximum(self, X: np.ndarray, true: np.ndarray) -> bool:
        """Whether `fast` and a logarithmic function in float64 have about the same best value.

        Such a function's round-off is of the same size as ours, and a search of it finds no more.
        """
        autograd = self._autograd
        if follows_botorch() or autograd.dtype != torch.float64:
            return False
        gap = np.nanmax(Chunked(self.fast, self._limit).values(X)) - np.nanmax(true)
        return is_logarithmic(autograd.function) and abs(gap) <= _SAME_LOG_MAXIMUM


def check_values(
    fast: Fast, autograd: Autograd, X: np.ndarray, true: np.ndarray, limit: int | None, scale: float
) -> None:
    """Raises a `Mismatch` if the `true` values at `X` rule out `fast`, and warns if need be."""
    compare = partial(disagreement, fast, autograd, X, true, limit, scale)
    if (mismatch := with_fallback(fast.name, compare, Mismatch)) is None:
        return
    if mismatch.alarming:
        warn(
            f"At a candidate {mismatch}. Using the function itself, with autograd. Where a "
            "call takes `options`, pass `{'evaluator': 'autograd'}` to go there at once.",
            SearchWarning,
        )
    raise mismatch


def disagreement(
    fast: Fast,
    autograd: Autograd,
    X: np.ndarray,
    true: np.ndarray,
    limit: int | None,
    scale: float = 0.0,
) -> Mismatch | None:
    """How the fast values at `X` differ from the `true` ones, if that matters.

    A value can be very sensitive to its moments: far in a tail, or where a variance is all but
    cancelled. There we allow ten times the change that moving the moments by round-off brings.
    """
    found = Chunked(fast, limit).values(X)
    finite = np.isfinite(true)

    def describe(i: int) -> str:
        return (
            f"the {fast.name} evaluator gave {found[i]:.9g} where the function itself gives "
            f"{true[i]:.9g}"
        )

    # A point with no true value is dropped anyway. That is a loss only if it seemed the best.
    # It also shows a function at the limits of its own arithmetic, which is no cause for alarm.
    best = int(np.where(np.isfinite(found), found, -np.inf).argmax())
    if np.isfinite(found[best]) and not finite[best]:
        return Mismatch(describe(best))
    if not finite.any():
        return None
    lost = finite & ~np.isfinite(found)
    if lost.any():
        return Mismatch(describe(int(lost.argmax())))
    with np.errstate(invalid="ignore"):
        error = np.abs(found - true)
    size = np.abs(true)
    size = size + max(size[finite].min(), scale)
    allowed = relative_tolerance(autograd.dtype) * size + 1e-30
    if (finite & (error > allowed)).any():
        allowed = np.maximum(allowed, 10 * _randomness(Chunked(autograd, limit), X, size) * size)
    rows = np.flatnonzero(finite & (error > allowed))
    if not len(rows):
        return None
    round_off = f"round-off in {autograd.dtype} shapes the function"
    moved = [Chunked(fast.with_round_off(by), limit).values(X[rows]) for by in _ROUND_OFF_SHIFTS]
    spread = np.fmax.reduce(np.abs(moved - found[rows]))  # NaN if only round-off gives a value.
    wrong = rows[error[rows] > allowed[rows] + 10 * spread]
    if len(wrong):
        for i in wrong[:_REPEATS]:
            if _sensitivity(autograd, X[i], true[i]) > error[i] / 10:
                return Mismatch(f"{round_off}: {describe(i)}", nearly_right=True)
        return Mismatch(describe(wrong[0]), alarming=bool(finite.all()))
    # Round-off explains every difference. It still matters if it is large at the best point.
    true_best = int(np.where(finite, true, -np.inf).argmax())
    for i in (best, true_best):
        if i in rows and error[i] > _MATERIAL * size[i]:
            return Mismatch(f"{round_off}: {describe(i)}", nearly_right=True)
    return None


def mixes_rows(
    evaluator: Evaluator, autograd: Autograd, X: np.ndarray, true: np.ndarray, limit: int | None
) -> bool:
    """Whether the `true` values, which came from batches, depend on the other rows of those.

    An ordinary function pays two calls of the search's `evaluator`: one for the best q-batch alone,
    and one for the worst few in reverse order.
    """
    ranked = np.argsort(-true, kind="stable")
    ranked = ranked[np.isfinite(true[ranked])]
    allowed = relative_tolerance(autograd.dtype) * (
        abs(true) + value_scale(autograd.function, true)
    )
    chunked, alone = Chunked(evaluator, limit), Chunked(autograd, 1)
    for rows in filter(len, [ranked[:1], np.sort(ranked[1:][-_WORST:])[::-1]]):
        # A function that takes only certain batches could not be searched one row at a time anyway.
        with suppress(Exception):
            found = chunked.values(X[rows])
            excess = np.nan_to_num(abs(found - true[rows]) - allowed[rows], nan=0.0)
            i, in_batch = rows[excess.argmax()], found[excess.argmax()]
            if excess.max() <= 0:
                continue
            # A fast evaluator is compared with itself, since its round-off is another.
            before = true[i] if type(evaluator) is Autograd else chunked.values(X)[i]
            if abs(in_batch - before) > allowed[i]:
                noise = _sensitivity(autograd, X[i], alone.values(X[[i]])[0])
                if abs(in_batch - before) > 10 * noise:
                    return True
    return False


def _sensitivity(autograd: Autograd, X: np.ndarray, true: float) -> float:
    """How far the function's value moves when a q-batch comes alone, or with other last digits.

    One singular covariance makes GPyTorch take another root for every q-batch of the call.
    """
    # Whole numbers may be task indices, and stay as they are.
    last_digit = torch.finfo(autograd.dtype).eps * np.where(X.round() == X, 0.0, X)
    values = Chunked(autograd, 1).values(X - np.arange(8)[:, None, None] * last_digit)
    return float(np.fmax.reduce(np.abs(values - true)))


def _randomness(autograd: Chunked, X: np.ndarray, size: np.ndarray) -> float:
    """How far a function that draws random numbers differs from itself, relative to `size`."""
    values = [autograd.values(X), autograd.values(X)]
    if not np.array_equal(values[0], values[1], equal_nan=True):
        values += [autograd.values(X) for _ in range(_REPEATS - 2)]
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nan_to_num(np.ptp(values, 0) / size, posinf=0.0).max())
