"""Decides how an acquisition function is evaluated during one step, and checks that choice.

The stages ask for an evaluator: the fused or the lean one where they apply, and otherwise autograd.
If the final values show that a fast evaluator was wrong, autograd takes its place.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_dbe.adapters.functions.registry import CLOSED_FORMS, fixed_features
from botorch_dbe.adapters.known import (
    AnalyticAcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    MCSamplerMixin,
    SingleTaskGP,
)
from botorch_dbe.adapters.models.reading import read_model
from botorch_dbe.engine.resume import AnyUnits
from botorch_dbe.errors import FeatureCountError, SearchWarning, Unsupported, warn
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import Evaluator, choose
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.guarded import Guarded
from botorch_dbe.evaluators.lean.evaluator import Lean
from botorch_dbe.evaluators.precision import working_dtype
from botorch_dbe.gp.backend import Array, Backend, as_array, backend_for
from botorch_dbe.pipeline.options import Options
from botorch_dbe.pipeline.randomness import Randomness
from botorch_dbe.runtime.gpytorch_lock import lock_for, modules_of
from botorch_dbe.runtime.torch_threads import one_torch_thread
from botorch_dbe.space.domain import Domain

_FEW_OBSERVATIONS = 200  # One thread is a tenth faster at 50, and a little slower at 300.


class Evaluation:
    """An acquisition function and its evaluators, for the length of one step.

    Attributes:
        acqf: The caller's acquisition function.
        dtype: The dtype in which it computes.
        autograd: Evaluates `acqf` itself, with gradients by autograd.
        chosen: The evaluator for the search, or None until one has been asked for.
        units: Runs the solvers, and keeps track of how much the function varies.
    """

    def __init__(self, acqf: Any, domain: Domain, options: Options, randomness: Randomness) -> None:
        self.acqf, self._options, self._randomness = acqf, options, randomness
        self._modules = modules_of(acqf)
        self.dtype = working_dtype(self._modules, domain.dtype, domain.device)
        self.autograd = Autograd(acqf, self.dtype, domain.device)
        self.chosen: Evaluator | None = None
        self.units = AnyUnits()
        self._guarded: Guarded | None = None

    def evaluator(self, X: np.ndarray) -> Evaluator | Guarded:
        """The evaluator for the search, which is chosen at the first `b x q x d` points `X`.

        A function that has no sampler yet draws its seed then, after the raw samples as in BoTorch.
        """
        if self.chosen is None:
            mixins = (m for m in self._modules if isinstance(m, MCSamplerMixin))
            samplers = (m.sampler for m in mixins if hasattr(m, "sampler"))
            if self._randomness.seed is not None and any(one is None for one in samplers):
                with self._randomness.lent():
                    Chunked(self.autograd, None).values(X[:1])
            with lock_for(self.acqf):
                self.chosen = choose(self.autograd, X, self._options.evaluator)
            if isinstance(self.chosen, Fused | Lean):
                self._guarded = Guarded(self.chosen, self.autograd, self._options.batch_limit)
        return self._guarded or self.chosen

    def confirm(self, X: np.ndarray, true: np.ndarray) -> bool:
        """Whether the fast evaluator gives the `true` values. If not, autograd takes its place."""
        if self._guarded is None:
            return True
        mismatch = self._guarded.mismatch(X, true)
        if mismatch is not None and mismatch.alarming:
            warn(
                f"At a candidate {mismatch.reason}. Optimizing again with autograd; pass "
                "`options={'evaluator': 'autograd'}` to go there at once.",
                SearchWarning,
            )
        reason = self._guarded.failure or (mismatch and mismatch.reason)
        if reason:
            self.chosen = replace(self.autograd, reason=reason)
            self._guarded = None
        return mismatch is None

    def threads(self) -> AbstractContextManager[object]:
        """Limits torch to one thread for an analytic function of a small GP, which is faster so."""
        acqf = self.acqf
        if type(acqf) not in CLOSED_FORMS or not isinstance(acqf, AnalyticAcquisitionFunction):
            return nullcontext()
        targets: Any = acqf.model.train_targets if type(acqf.model) is SingleTaskGP else None
        small = targets is not None and targets.numel() < _FEW_OBSERVATIONS
        return one_torch_thread() if small else nullcontext()

    def lengthscales(self, X: np.ndarray) -> np.ndarray | None:
        """For each feature the shortest among the outputs, in the caller's units, near `X`."""
        try:
            xp = backend_for(self.autograd.device)
            points = xp.from_numpy(X.reshape(-1, 1, X.shape[-1]))
            return 1.0 / _inverse_lengthscale(self.acqf, xp, points).clip(1e-300)
        except (Unsupported, FeatureCountError) as reason:
            warn(f"`options['scaling']` is 'lengthscale', but {reason}. Using 'unit'.", UserWarning)
            return None


def _inverse_lengthscale(acqf: Any, xp: Backend, X: Array) -> np.ndarray:
    """For each of the d features, the largest inverse lengthscale among the outputs."""
    if isinstance(acqf, FixedFeatureAcquisitionFunction):
        place, free = fixed_features(acqf, xp, X.shape[-1])
        return _inverse_lengthscale(acqf.acq_func, xp, place(X))[free.tolist()]
    by_member = [
        [as_array(abs(process.inverse_lengthscale(X))[:, 0]) for process in member.processes]
        for member in read_model(getattr(acqf, "model", None), xp, X.shape[-1])
    ]
    return np.median(by_member, (0, 2)).max(0)  # The median over an ensemble, and over the points.
