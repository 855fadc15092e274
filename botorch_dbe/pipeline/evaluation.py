"""Decides how an acquisition function is evaluated during one step, and checks that choice.

The stages ask for an evaluator: the fused or the lean one where they apply, and otherwise autograd.
If the final values show that a fast evaluator was wrong, autograd takes its place.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from botorch_dbe.adapters.acquisition_info import AcquisitionInfo
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.resume import RescalingSolver
from botorch_dbe.errors import FeatureCountError, Unsupported, warn
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import Fast, Guarded, Mismatch, mixes_rows
from botorch_dbe.evaluators.choice import choose
from botorch_dbe.evaluators.chunks import Chunked, Evaluator
from botorch_dbe.evaluators.own_rows import PerRestartFunction, samples_by_index
from botorch_dbe.gp.backend import Backend
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted

_FEW_OBSERVATIONS = 200  # One thread is a tenth faster at 50, and a little slower at 300.
_MIXES = "the function mixes the rows of a batch, so each restart is evaluated alone"
T = TypeVar("T")

# From the function itself, points at which to try it, `options["evaluator"]` and the backend.
Choose = Callable[[Autograd, np.ndarray, str, Backend], Autograd | Fast]


class Evaluation:
    """An acquisition function and its evaluators, for the length of one step.

    Attributes:
        acqf: The caller's acquisition function.
        info: What we know of it.
        autograd: Evaluates `acqf` itself, with gradients by autograd.
        xp: The backend for its closed forms.
        chosen: The evaluator for the search, or None until one has been asked for.
        solver: Runs the restarts, and keeps track of how much the function varies.
    """

    def __init__(self, info: AcquisitionInfo, call: Arguments, choose: Choose = choose) -> None:
        self.info, self.acqf, self._call, self._choose = info, info.function, call, choose
        self.autograd = Autograd(info.function, info.dtype, info.points_device)
        restarts = sum(level.num_restarts for level in call.levels)
        self.xp = info.backend(restarts * (info.one_shot.size(call.q) if info.one_shot else call.q))
        self.solver = RescalingSolver()
        self.chosen: Any = None
        self._guarded: Guarded | None = None

    def choose(self, X: np.ndarray) -> Any:
        """The evaluator of this step, which is chosen at the first `b x q x d` points `X`.

        It cannot be chosen sooner: BoTorch draws a missing sampler's seed after the raw samples.
        """
        if self.chosen is None:
            options, randomness = self._call.options, self._call.randomness
            if self.info.device != self._call.domain.device:
                self._require_points_to_arrive(X[:1])
            if options.seed is not None and self.info.lacks_sampler:
                with randomness.as_global_rng():
                    Chunked(self.autograd, None).values(X[:1])
            with lock_for(self.acqf):
                self.chosen = self._choose(self.autograd, X, options.evaluator, self.xp)
            if type(self.chosen) is not Autograd:
                self._guarded = Guarded(self.chosen, self.autograd, options.batch_limit)
        return self.chosen

    def _require_points_to_arrive(self, X: np.ndarray) -> None:
        """The caller's points are on another device than the model, which may or may not work."""
        try:
            with self._call.randomness.as_global_rng():
                Chunked(self.autograd, None).values(X)
        except (RuntimeError, TypeError) as error:
            raise ValueError(
                f"`acq_function` is on {self.info.device}, but `bounds` or the tensor of starts is "
                f"on {self._call.domain.device}, and it fails on those points. Move them to one "
                "device with `.to`."
            ) from error

    def evaluator(self, X: np.ndarray) -> Evaluator:
        """The chosen evaluator, with the function itself behind it if it is a fast one."""
        chosen = self.choose(X)
        return self._guarded or chosen

    @property
    def saves_time(self) -> bool:
        """Whether there is time for starts and searches that BoTorch does not have.

        Autograd saves none. A caller who has asked for it still gets the fast evaluators' answer.
        """
        return type(self.chosen) is not Autograd or self._call.options.evaluator == "autograd"

    def scores(
        self,
        X: np.ndarray,
        deadline: Deadline,
        until_finite: bool = False,
        optional: np.ndarray | bool = False,
    ) -> np.ndarray:
        """The values of many q-batches, with -inf for what is not finite or not reached in time.

        So too for the `optional` ones at which the function raises.
        """
        if not len(X):
            return np.empty(0)
        chunked = Chunked(self.evaluator(X), self._call.options.init_batch_limit, deadline)
        values, _ = chunked(X, False, until_finite, optional)
        return np.where(np.isfinite(values), values, -np.inf)

    def true_values(self, X: np.ndarray, optional: np.ndarray | bool = False) -> np.ndarray:
        """By the caller's own function, with NaN at the `optional` points at which it raises."""
        return Chunked(self.autograd, self._call.options.batch_limit)(X, False, False, optional)[0]

    def checked(self, work: Callable[[Mismatch | None], T]) -> T:
        """Runs `work` until no check in it fails. It is told of the check that failed last."""
        mismatch = None
        while True:
            try:
                return work(mismatch)
            except Mismatch as failed:
                mismatch = replace(failed)  # Without the traceback, which holds on to memory.

    def check(self, X: np.ndarray, true: np.ndarray) -> None:
        """Raises a `Mismatch` unless the search stands, given the `true` values at its ends `X`.

        Autograd then takes the fast evaluator's place.
        """
        if (guarded := self._guarded) is None:
            return
        try:
            with muted():
                guarded.check(X, true)
        except Mismatch as mismatch:
            guarded.failure = guarded.failure or mismatch.reason
            raise
        finally:
            if guarded.failure:
                self.chosen, self._guarded = self.autograd.because(guarded.failure), None

    def check_rows(self, points: Points, deadline: Deadline) -> None:
        """Raises a `Mismatch` if the `points` need each other for their values, and time allows.

        The function then gets one row at a time.
        """
        by_design = isinstance(self.acqf, PerRestartFunction) or samples_by_index(self.acqf)
        if by_design or self.autograd.alone or deadline.passed or not self._mixes_rows(points):
            return
        # At a repeated point round-off decides on the jitter, and round-off depends on the batch.
        repeats = self.info.repeats_a_point(points.X)
        if not repeats.any() or (not repeats.all() and self._mixes_rows(points.where(~repeats))):
            self.autograd = replace(self.autograd, alone=True, reason=_MIXES)
            self.chosen, self._guarded = self.autograd, None
            raise Mismatch(_MIXES, nearly_right=True)

    def _mixes_rows(self, points: Points) -> bool:
        evaluator, limit = self.chosen or self.autograd, self._call.options.batch_limit
        with muted():
            return mixes_rows(evaluator, self.autograd, points.X, points.values, limit)

    def threads(self) -> AbstractContextManager[object]:
        """Limits torch to one thread for an analytic function of a small GP, which is faster so."""
        # Asking for the count also makes torch set up a new thread now, before its limit is saved.
        if self.info.is_analytic_on_fewer(_FEW_OBSERVATIONS) and torch.get_num_threads() > 1:
            return _openmp().limit(limits=1)
        return nullcontext()

    def lengthscales(self, X: np.ndarray) -> np.ndarray | None:
        """For each feature the shortest among the outputs, in the caller's units, near `X`."""
        try:
            return 1.0 / self.info.inverse_lengthscale(self.xp, X).clip(1e-300)
        except (Unsupported, FeatureCountError) as reason:
            if self._call.options.scaling == "lengthscale":  # Otherwise it was our own choice.
                message = f"`options['scaling']` is 'lengthscale', but {reason}. Using 'unit'."
                warn(message, UserWarning)
            return None


@cache
def _openmp() -> ThreadpoolController:
    """The runtimes whose limit holds for the calling thread only, so that calls may overlap."""
    return ThreadpoolController().select(prefix=["libgomp", "libiomp", "libomp"])
