"""The fastest evaluator that applies, and the check that it agrees with the function itself."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition.acquisition import MCSamplerMixin
from botorch.exceptions.errors import UnsupportedError

from botorch_dbe.errors import FeatureCountError
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.backend import backend_for
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS, Chunked, is_out_of_memory
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.heads import HEADS
from botorch_dbe.evaluators.lean import Lean, read_posteriors
from botorch_dbe.evaluators.reading import read_model
from botorch_dbe.evaluators.recognition import Unsupported, recognise

Evaluator = Autograd | Lean | Fused

# Multiples of the round-off in means and variances. The small ones reach a singular covariance's
# other outcome: a root without jitter.
_NUDGES = ((-1, -1), (-1, 1), (1, -1), (1, 1), (0, 1e-3), (0, 1e-6))


def choose(
    real: Autograd, X: np.ndarray, preference: str = "auto", called: bool = False
) -> Evaluator:
    """For points like the `b x q x d` in `X`. `called` says that the function has just seen one."""
    if preference == "autograd":
        return replace(real, reason="options['evaluator'] is 'autograd'")
    try:
        return _fused(real, X)
    except Unsupported as refusal:
        reason = str(refusal)
    if preference == "fused":
        raise UnsupportedError(
            f"`options['evaluator']` is 'fused', but {reason}. Pass 'auto' to use a slower level."
        )
    try:
        return _lean(real, X, reason, called)
    except Unsupported as refusal:
        return replace(real, reason="; ".join(dict.fromkeys([reason, str(refusal)])))


def _fused(real: Autograd, X: np.ndarray) -> Fused:
    acqf: Any = real.function
    recognise(acqf, "acquisition function", HEADS)
    surrogate = read_model(acqf.model, backend_for(real.device))
    if (d := len(surrogate.processes[0].scale)) != X.shape[-1]:
        raise FeatureCountError(
            f"The model has {d} features, but `bounds` or the starts have {X.shape[-1]}. Pass one "
            "column for each feature."
        )
    fused = Fused(surrogate, HEADS[type(acqf)](acqf, surrogate, X.shape[1]), X.shape[1])
    if isinstance(acqf, MCSamplerMixin):  # The user's callables show their shapes only when called.
        _probe(fused, X)
    return fused


def _lean(real: Autograd, X: np.ndarray, reason: str, called: bool) -> Lean:
    posteriors = read_posteriors(real.function, real.device)
    if not called:  # What a function sets up in its first call, its copy must share.
        _probe(real, X)
    lean = Lean(real.function, real.dtype, real.device, reason, real.function).on(posteriors)
    try:
        _probe(lean, X)
    except (TypeError, AttributeError, NotImplementedError, UnsupportedError) as error:
        raise Unsupported(f"it needs the model itself ({error})") from None
    if not lean.served:
        raise Unsupported("it asks for no posterior that the lean one can serve")
    return lean


def _probe(evaluator: Evaluator, X: np.ndarray) -> None:
    """Evaluate one point: the first of a few that raises no numerical error."""
    for point in X[:8]:
        try:
            evaluator(point[None], False)
            return
        except Exception as error:
            if not isinstance(error, NUMERICAL_ERRORS) and not is_out_of_memory(error):
                raise
    raise Unsupported("the first evaluations failed")


def disagreement(
    fast: Lean | Fused, X: np.ndarray, true: np.ndarray, dtype: torch.dtype, limit: int | None
) -> str | None:
    """How the fast values at `X` differ from the `true` ones beyond round-off, if they do.

    A value can be very sensitive to its moments: far in a tail, or where a variance is all but
    cancelled. There we allow ten times the change that moving the moments by round-off brings.
    """
    found, finite = Chunked(fast, limit).values(X), np.isfinite(true)
    # A point with no true value is dropped anyway. That is a loss only if it seemed the best.
    best = np.where(np.isfinite(found), found, -np.inf).argmax()
    if np.isfinite(found[best]) and not finite[best]:
        return _described(fast, found[best], true[best])
    if not finite.any():
        return None
    X, true, found = X[finite], true[finite], found[finite]
    size = np.abs(true)
    allowed = (1e-6 if dtype == torch.float64 else 1e-3) * (size + size.min()) + 1e-30
    wrong = ~(np.abs(found - true) <= allowed)
    if wrong.any():
        X, true, found, allowed = X[wrong], true[wrong], found[wrong], allowed[wrong]
        moved = [Chunked(fast.nudged(by), limit).values(X) for by in _NUDGES]
        spread = np.fmax.reduce(np.abs(moved - found))
        wrong = ~(np.abs(found - true) <= allowed + 10 * spread)
    return _described(fast, found[wrong][0], true[wrong][0]) if wrong.any() else None


def _described(fast: Evaluator, found: float, true: float) -> str:
    return f"the {fast.level} evaluator gave {found:.9g} where the function itself gives {true:.9g}"
