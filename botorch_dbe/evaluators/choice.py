"""The choice of the fastest evaluator that applies: fused, then lean, then autograd."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from botorch.exceptions.errors import UnsupportedError

from botorch_dbe.adapters.compat import AnalyticAcquisitionFunction, Model
from botorch_dbe.adapters.inspection import baseline_root
from botorch_dbe.adapters.recognition import with_fallback
from botorch_dbe.engine.report import Report
from botorch_dbe.errors import FeatureCountError, Unsupported
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS, Evaluator, is_out_of_memory
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.lean.evaluator import Lean, read_posteriors
from botorch_dbe.evaluators.separate_rows import mixes_anywhere
from botorch_dbe.gp.backend import Backend, NumpyBackend, backend_for, placement_of

Built = TypeVar("Built")


def choose(
    autograd: Autograd,
    X: np.ndarray,
    preference: str = "auto",
    xp: Backend | None = None,
    called: bool = False,
    one_call: bool = True,
) -> Autograd | Fused:
    """An evaluator of `autograd.function` for points like the `b x q x d` in `X`.

    Args:
        autograd: The function itself, which is the last resort.
        X: Points at which an evaluator may be tried.
        preference: The value of `options["evaluator"]`.
        xp: The backend, from `backend_for`. By default it is that for much work.
        called: Whether the function has just been called on such points.
        one_call: Whether the result is dropped when the current entry point returns.
    """
    if preference == "autograd":
        return autograd.because("options['evaluator'] is 'autograd'")
    xp = xp or backend_for(autograd.device)
    fused = attempt("fused", autograd, lambda: _fused(autograd, X, xp, one_call))
    if isinstance(fused, Fused):
        return fused
    if preference == "fused":
        raise UnsupportedError(
            f"`options['evaluator']` is 'fused', but {fused.reason}. Pass 'auto' to use a slower "
            "one."
        )
    chosen = lean_or_autograd(autograd, X, xp, called)
    distinct_reasons = dict.fromkeys(filter(None, [fused.reason, chosen.reason]))
    return replace(chosen, reason="; ".join(distinct_reasons))


def report_on(evaluator: Any, **fields: Any) -> Report:
    """A report with the evaluator's name, reason and placement."""
    is_autograd = type(evaluator) is Autograd
    placement = {"device": evaluator.device.type} if is_autograd else placement_of(evaluator.xp)
    return Report(evaluator=evaluator.name, fallback_reason=evaluator.reason, **placement | fields)


def lean_or_autograd(
    autograd: Autograd, X: np.ndarray, xp: Backend, called: bool = False
) -> Autograd:
    return attempt("lean", autograd, lambda: _lean(autograd, X, xp.home, called))


def attempt(name: str, autograd: Autograd, build: Callable[[], Built]) -> Built | Autograd:
    """The evaluator called `name`, or `autograd` with the reason why that cannot be built."""
    slow: Callable[[str], Built | Autograd] = autograd.because
    return with_fallback(name, build, slow, (FeatureCountError, *NUMERICAL_ERRORS))


def _fused(autograd: Autograd, X: np.ndarray, xp: Backend, one_call: bool) -> Fused:
    if not autograd.rows_apart and mixes_anywhere(autograd.function):
        raise Unsupported("the function mixes the rows of a batch, and a closed form does not")
    fused = Fused(autograd.function, xp, X.shape[1], X.shape[2], one_call)
    _require_sound_roots(autograd.function)
    if isinstance(xp, NumpyBackend) and xp.home != xp.device:
        before = xp.uploads
        _probe(fused, X)
        # If each round calls the user's modules, the rest may as well stay beside them.
        if xp.uploads > before and (beside := backend_for(xp.home)).device != xp.device:
            return _fused(autograd, X, beside, one_call)
    elif not isinstance(autograd.function, AnalyticAcquisitionFunction):
        _probe(fused, X)  # The user's callables show their shapes only when called.
    return fused


def _lean(autograd: Autograd, X: np.ndarray, device: torch.device, called: bool) -> Lean:
    """The lean evaluator, tried once. Its `reason` tells of any part that it does not serve."""
    posteriors = read_posteriors(autograd.function, device)
    _require_sound_roots(autograd.function)
    if not called:  # What a function sets up in its first call, its copy must share.
        _first_call(autograd, X)
    function, apart = autograd.function, autograd.rows_apart
    lean = Lean(function, autograd.dtype, autograd.device, rows_apart=apart, original=function)
    lean = lean.with_posteriors(posteriors)
    before = lean.prediction_caches()
    _probe(lean, X)
    unserved = lean.unserved and f"the model itself serves {', '.join(sorted(lean.unserved))}"
    if not lean.served:
        raise Unsupported(unserved or "it asks for no posterior that the lean one can serve")
    if unserved:
        return replace(lean, reason=unserved)
    if any(old is not new for old, new in zip(before, lean.prediction_caches())):
        return replace(lean, reason="some of its posteriors come from the model itself")
    return lean


def _require_sound_roots(acqf: Any) -> None:
    """Where a baseline has no Cholesky root, BoTorch caches one from its eigenvectors.

    Its update then fails, and it samples jointly from a matrix that is singular to round-off.
    Only the function's own arithmetic repeats those samples.
    """
    root = baseline_root(acqf)
    if root is not None and (root.triu(1).any() or not (root.diagonal(0, -2, -1) > 0).all()):
        raise Unsupported("the baseline's covariance is singular")
    for child in acqf.children():
        if not isinstance(child, Model):
            _require_sound_roots(child)


def _first_call(autograd: Autograd, X: np.ndarray) -> None:
    """GPyTorch's fantasies of a model with several outputs fail in a batch of one."""
    try:
        _probe(autograd, X)
    except RuntimeError:
        autograd(X[[0, 0]], False)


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
