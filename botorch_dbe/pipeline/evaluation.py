"""An acquisition function during one optimization: where it computes, and by which evaluator."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.acquisition import MCSamplerMixin
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.models import SingleTaskGP
from gpytorch.models import ExactGP
from torch.nn import Module

from botorch_dbe.errors import FeatureCountError, SearchWarning, warn
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import Evaluator, choose
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.lean import Lean
from botorch_dbe.evaluators.watch import Watched
from botorch_dbe.gp.backend import Array, Backend, backend_for
from botorch_dbe.gp.reading import read_model
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.heads import HEADS
from botorch_dbe.heads.closed_form import fixed_features
from botorch_dbe.problem.domain import Domain
from botorch_dbe.problem.linear import as_array
from botorch_dbe.problem.options import Options
from botorch_dbe.runtime.threads import one_torch_thread
from botorch_dbe.runtime.turns import modules_of, turn_for
from botorch_dbe.starts.randomness import Randomness

_SMALL = 200  # Observations. Measured: a tenth faster at 50, and a little slower at 300.


def working_dtype(modules: list[Module], dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The GP's dtype, if there is one: given points of another, BoTorch converts the model."""
    for module in modules:
        if isinstance(module, ExactGP) and module.train_inputs:
            data = module.train_inputs[0]
            if data.device != device:
                raise ValueError(
                    f"The model of `acq_function` is on {data.device}, but `bounds` or the starts "
                    f"are on {device}. Move them to one device with `.to`."
                )
            return data.dtype
    tensors = chain.from_iterable(chain(m.parameters(False), m.buffers(False)) for m in modules)
    devices = {tensor.device for tensor in tensors if tensor.ndim}
    if devices and device not in devices:
        raise ValueError(
            f"`acq_function` is on {devices.pop()}, but `bounds` or the starts are on {device}. "
            "Move them to one device with `.to`."
        )
    return dtype


class Evaluation:
    def __init__(self, acqf: Any, domain: Domain, options: Options, randomness: Randomness) -> None:
        self.acqf, self._options, self._randomness = acqf, options, randomness
        self._modules = modules_of(acqf)
        self.dtype = working_dtype(self._modules, domain.dtype, domain.device)
        self.real = Autograd(acqf, self.dtype, domain.device)
        self.chosen: Evaluator | None = None
        self._watched: Watched | None = None

    def evaluator(self, X: np.ndarray) -> Evaluator | Watched:
        """Chosen at the first points.

        A function that has no sampler yet draws its seed then, after the raw samples as in BoTorch.
        """
        if self.chosen is None:
            samplers = (m.sampler for m in self._modules if isinstance(m, MCSamplerMixin))
            if self._randomness.seed is not None and any(one is None for one in samplers):
                with self._randomness.lent():
                    Chunked(self.real, None).values(X[:1])
            with turn_for(self.acqf):
                self.chosen = choose(self.real, X, self._options.evaluator)
            if isinstance(self.chosen, Fused | Lean):
                self._watched = Watched(self.chosen, self.real, self._options.batch_limit)
        return self._watched or self.chosen

    def confirm(self, X: np.ndarray, true: np.ndarray) -> bool:
        """Whether the fast evaluator gives the `true` values. If not, autograd takes its place."""
        if self._watched is None:
            return True
        mismatch = self._watched.mismatch(X, true)
        if mismatch is not None and mismatch.alarming:
            warn(
                f"At a candidate {mismatch.reason}. Optimizing again with autograd; pass "
                "`options={'evaluator': 'autograd'}` to go there at once.",
                SearchWarning,
            )
        if reason := self._watched.failure or (mismatch and mismatch.reason):
            self.chosen, self._watched = replace(self.real, reason=reason), None
        return mismatch is None

    def threads(self) -> AbstractContextManager[object]:
        """The limit under which to optimize."""
        acqf = self.acqf
        if type(acqf) not in HEADS or not isinstance(acqf, AnalyticAcquisitionFunction):
            return nullcontext()
        targets: Any = acqf.model.train_targets if type(acqf.model) is SingleTaskGP else None
        small = targets is not None and targets.numel() < _SMALL
        return one_torch_thread() if small else nullcontext()

    def lengthscales(self, X: np.ndarray) -> np.ndarray | None:
        """For each feature the shortest among the outputs, in the caller's units, near `X`."""
        try:
            xp = backend_for(self.real.device)
            points = xp.from_numpy(X.reshape(-1, 1, X.shape[-1]))
            return 1.0 / _steepness(self.acqf, xp, points).clip(1e-300)
        except (Unsupported, FeatureCountError) as reason:
            warn(f"`options['scaling']` is 'lengthscale', but {reason}. Using 'unit'.", UserWarning)
            return None


def _steepness(acqf: Any, xp: Backend, X: Array) -> np.ndarray:
    if isinstance(acqf, FixedFeatureAcquisitionFunction):
        place, free = fixed_features(acqf, xp, X.shape[-1])
        return _steepness(acqf.acq_func, xp, place(X))[free.tolist()]
    each = [
        [as_array(abs(process.steepness(X))[:, 0]) for process in member.processes]
        for member in read_model(getattr(acqf, "model", None), xp, X.shape[-1])
    ]
    return np.median(each, (0, 2)).max(0)  # The median over an ensemble, and over the points.
