"""Optimizes an acquisition function of a batched model, which differs from start to start.

Such a function must see every start at its own batch index, so each evaluation passes the whole
batch. Each q-batch still has a solver of its own.
"""

from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import SearchWarning, ShapeError, warn
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import relative_tolerance, value_scale
from botorch_dbe.evaluators.choice import require_sound_roots
from botorch_dbe.evaluators.lean.evaluator import Lean, read_posteriors
from botorch_dbe.evaluators.precision import in_working_dtype
from botorch_dbe.gp.backend import runs_compiled
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.final_values import make_feasible
from botorch_dbe.pipeline.restarts import SearchResult
from botorch_dbe.pipeline.search.continuous import search_with
from botorch_dbe.pipeline.search.row_dependence import in_own_rows
from botorch_dbe.pipeline.starts.sources import find_starts
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted

_REASON = "the function differs from start to start"


def differs_by_start(acqf: Any, starts: Tensor) -> bool:
    """Whether `acqf` takes the starts, but does not give one value for one of them on its own."""
    points = in_working_dtype(starts.detach().clone(), acqf)
    alone = _shape_of_values(acqf, points.reshape(-1, *points.shape[-2:])[:1])
    if alone is None:
        return _shape_of_values(acqf, points) is not None
    return alone not in ((), (1,))


def _shape_of_values(acqf: Any, X: Tensor) -> torch.Size | None:
    try:
        with muted(), lock_for(acqf), torch.no_grad():
            return called(acqf, X).shape
    except Exception:  # If it has another cause than the shape, the search meets it again.
        return None


def optimize_batched_model(
    call: Arguments, acqf: Any, shape: torch.Size, deadline: Deadline
) -> tuple[Tensor, Tensor]:
    """Candidates of the starts' `shape`, and the values in the shape that `acqf` gives them."""
    began = perf_counter()
    evaluation = Evaluation(acqf, call.domain, call.options, call.randomness)
    starts = find_starts(call, evaluation, deadline, retry=False)
    whole_batch = _WholeBatch(evaluation.autograd, shape)
    wants_autograd = call.options.evaluator == "autograd"
    lean = None if wants_autograd else _lean(evaluation.autograd, shape, starts.X)

    def search_on(batch: _WholeBatch) -> SearchResult:
        with muted():
            evaluate = in_own_rows(batch.evaluate, starts.X)
            return search_with(evaluate, call, evaluation, starts, deadline)

    found = search_on(lean or whole_batch)
    if lean and not lean.agrees_with(whole_batch, found.ends.X):
        lean = None
        found = search_on(whole_batch)
    searched = perf_counter()
    failures = found.failures()
    if failures:
        warn(f"No restart ended normally ({failures}). Other starts may do better.", SearchWarning)
    points = make_feasible(call, found.ends)
    X = call.domain.tensor(points.X).view(shape)
    with lock_for(acqf), torch.no_grad():
        values = acqf(X.to(evaluation.dtype, copy=True)).to(X)
    feasible = torch.from_numpy(points.feasible).to(X.device)
    usable = values.isfinite() & whole_batch.broadcast(feasible, values)
    publish(
        Report(
            evaluator="lean" if lean else "autograd",
            compiled=runs_compiled("lean" if lean else "autograd", X.device),
            fallback_reason=_REASON,
            batch_sizes=found.batch_sizes,
            timings={"starts": 0.0, "search": searched - began, "check": perf_counter() - searched},
            restarts=found.results,
        )
    )
    return X, values.masked_fill(~usable, -torch.inf)


def _lean(autograd: Autograd, shape: torch.Size, X: np.ndarray) -> "_WholeBatch | None":
    """The function on lean models, if they serve it and it gives the true values at `X`."""
    try:
        with muted(), lock_for(autograd.function):
            posteriors = read_posteriors(autograd.function, autograd.device)
            require_sound_roots(autograd.function)
            lean = Lean(
                autograd.function, autograd.dtype, autograd.device, original=autograd.function
            )
            lean = lean.with_posteriors(posteriors)
            batch = _WholeBatch(lean, shape)
            agrees = batch.agrees_with(_WholeBatch(autograd, shape), X)
            return batch if agrees and lean.served else None
    except Exception:  # If the fault is the caller's, their own function raises it again.
        return None


class _WholeBatch:
    """Evaluates `b x q x d` points in the starts' batch shape, with one value for each q-batch.

    A q-batch with several values counts by their sum.
    """

    def __init__(self, autograd: Autograd, shape: torch.Size) -> None:
        self._acqf = autograd.function
        self._batch = tuple(shape[:-2]) or (1,)
        self._autograd = Autograd(self._sums, autograd.dtype, autograd.device)

    def evaluate(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        with lock_for(self._acqf):
            return self._autograd(X, gradient)

    def agrees_with(self, true: "_WholeBatch", X: np.ndarray) -> bool:
        """Whether both give the same values at `X`, up to round-off."""
        found, expected = (one.evaluate(X, False)[0] for one in (self, true))
        tolerance = relative_tolerance(self._autograd.dtype)
        scale = value_scale(true._acqf, expected)
        return np.allclose(found, expected, rtol=tolerance, atol=tolerance * scale)

    def broadcast(self, flags: Tensor, values: Tensor) -> Tensor:
        """Reshapes one flag for each q-batch so that it broadcasts to `values`."""
        return flags.view(self._aligned(values)) if len(flags) > 1 else flags[0]

    def _sums(self, X: Tensor) -> Tensor:
        values = self._acqf(X.view(*self._batch, *X.shape[1:]))
        if len(X) == 1:
            return values.sum()
        return values.sum_to_size(self._aligned(values)).reshape(-1)

    def _aligned(self, values: Tensor) -> tuple[int, ...]:
        """The starts' batch shape, aligned with `values`: leading, or broadcast by a model."""
        batch = self._batch
        extra = values.ndim - len(self._batch)
        if values.shape[: len(batch)] == batch:
            return batch + (1,) * extra
        if extra >= 0 and all(n in (1, m) for n, m in zip(batch, values.shape[extra:])):
            return batch
        if extra > 0 and all(n in (1, m) for n, m in zip(batch, values.shape)):
            return batch + (1,) * extra
        raise ShapeError(
            f"`acquisition_function` returned shape {tuple(values.shape)} for starts of batch "
            f"shape {batch}. Make it return at least one value for each q-batch."
        )
