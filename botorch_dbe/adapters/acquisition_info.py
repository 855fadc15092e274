"""What the pipeline knows of an acquisition function, read into one record for each step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, Literal

import numpy as np
import torch
from botorch.optim import initializers
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.functions.registry import CLOSED_FORMS, fixed_features, free_features
from botorch_dbe.adapters.inspection import training_inputs
from botorch_dbe.adapters.models.reading import read_model
from botorch_dbe.gp.backend import Array, Backend, as_array, backend_for
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock, modules_of

_SAMPLES_WORK = 2000  # Multiply-adds for the Monte Carlo samples at one point.


@dataclass(frozen=True)
class OneShot:
    """The layout of a one-shot function's points: q candidates, and then those of its fantasies.

    Attributes:
        kind: What each fantasy maximizes: a "point", a "Pareto set", or None if we do not know.
        size: From q to the number of all points.
        candidates: From all points to the candidates.
        set_size: The number of points that each fantasy has.
        project: Takes points to the target fidelities, if the function has any.
        has_usual_value: Whether its `evaluate` is the knowledge gradient's, on a single model.
    """

    kind: Literal["point", "Pareto set"] | None
    size: Callable[[int], int]
    candidates: Callable[[Tensor], Tensor]
    set_size: int
    project: Callable[[Tensor], Tensor] | None
    has_usual_value: bool


@dataclass(frozen=True)
class AcquisitionInfo:
    """An acquisition function as it is now. What few steps need is read at its first use.

    Attributes:
        function: The caller's function.
        modules: The torch modules in it, itself included.
        d: The number of features of its points.
        dtype: The dtype in which it computes.
        device: The device of its model.
        points_device: The device on which it gets its points.
        one_shot: The layout of its points, if it is a one-shot function.
    """

    function: Any
    modules: list[Module]
    d: int
    dtype: torch.dtype
    device: torch.device
    points_device: torch.device
    one_shot: OneShot | None

    def points(self, X: Tensor) -> Tensor:
        """X as the function takes it."""
        return X.to(self.dtype).to(self.points_device)

    def backend(self, points: int) -> Backend:
        """Where its closed forms run, if a round has so many `points`.

        A point takes n² multiply-adds for each GP of n observations.
        """
        if self.device.type == "cpu":
            return backend_for(self.device)
        work = 0
        for module in self.modules:
            if isinstance(targets := getattr(module, "train_targets", None), Tensor):
                work += targets.numel() * targets.shape[-1]
            elif isinstance(module, compat.MCSamplerMixin):
                work += _SAMPLES_WORK
        return backend_for(self.device, points * work)

    @cached_property
    def observed_points(self) -> np.ndarray:
        """The distinct `n x d` points of its baselines and of its models' training inputs."""
        found = [getattr(one, "X_baseline", None) for one in self.modules]
        found += [training_inputs(one) for one in self.modules if isinstance(one, compat.ExactGP)]
        return np.unique(self._points_in(found), axis=0)

    def _points_in(self, found: list[Any]) -> np.ndarray:
        return np.concatenate([np.empty((0, self.d)), *(_rows(X, self.d) for X in found)])

    @cached_property
    def baseline(self) -> np.ndarray:
        """The `p x d` points that BoTorch takes for its baseline; none if it finds none."""
        found = None
        with suppress(AttributeError):  # Only an `AcquisitionFunction` has a model.
            found = compat.get_X_baseline(self.function)
        if found is None or found.shape[-1] != self.d:
            return np.empty((0, self.d))
        return as_array(found).reshape(-1, self.d)

    @property
    def lacks_sampler(self) -> bool:
        """Whether its first call will draw the seed of a sampler."""
        mixins = (one for one in self.modules if isinstance(one, compat.MCSamplerMixin))
        return any(getattr(one, "sampler", 0) is None for one in mixins)

    @property
    def ignores_repeats(self) -> bool:
        """A repeat adds nothing to a best sample or a hypervolume, whatever the smoothing says."""
        kinds = (
            compat.SampleReducingMCAcquisitionFunction,
            compat.MultiObjectiveMCAcquisitionFunction,
        )
        return isinstance(self.function, kinds)

    def is_analytic_on_fewer(self, observations: int) -> bool:
        """Whether it is an analytic closed form, on a plain GP with fewer `observations`."""
        acqf = self.function
        analytic = isinstance(acqf, compat.AnalyticAcquisitionFunction)
        if not analytic or type(acqf) not in CLOSED_FORMS:
            return False
        targets: Any = acqf.model.train_targets if type(acqf.model) is compat.SingleTaskGP else None
        return targets is not None and targets.numel() < observations

    def repeats_a_point(self, X: np.ndarray) -> np.ndarray:
        """Which of the `b x q x d` batches have a point that is observed, pending, or repeated."""
        # The pending points that it keeps in its baseline count as observed.
        pending = self._points_in([getattr(one, "X_pending", None) for one in self.modules])
        others = np.concatenate([self.observed_points, pending])
        counts = [(batch[:, None] == np.vstack([batch, others])).all(-1).sum(1) for batch in X]
        return np.array([count.max() > 1 for count in counts])

    def generator_of_starts(self) -> Callable[..., Any] | None:
        """BoTorch's own generator for this function, if that is not the usual one."""
        if self.one_shot is None:
            return None
        compat.require(compat.qKnowledgeGradient, compat.qHypervolumeKnowledgeGradient)
        if self.one_shot.kind == "point":
            return initializers.gen_one_shot_kg_initial_conditions
        return initializers.gen_one_shot_hvkg_initial_conditions if self.one_shot.kind else None

    def inverse_lengthscale(self, xp: Backend, X: np.ndarray) -> np.ndarray:
        """For each of the d features, the largest inverse lengthscale among the outputs near X."""
        return _inverse_lengthscale(self.function, xp, xp.from_numpy(X.reshape(-1, 1, self.d)))


def read_info(acqf: Any, d: int, dtype: torch.dtype, device: torch.device) -> AcquisitionInfo:
    """`dtype` and `device` are those of the points, and stand in where `acqf` has none."""
    modules = modules_of(acqf)
    dtype, home = _dtype_and_device(modules, dtype, device)
    # A user's function may move its points itself. BoTorch's would move the model to them.
    device = home if type(acqf).__module__.startswith("botorch.") else device
    return AcquisitionInfo(acqf, modules, d, dtype, home, device, _read_one_shot(acqf, d))


def is_one_shot(acqf: Any) -> bool:
    return isinstance(acqf, compat.OneShotAcquisitionFunction)


def _read_one_shot(acqf: Any, d: int) -> OneShot | None:
    if not is_one_shot(acqf):
        return None
    kind: Any = None
    project = None
    if isinstance(acqf, compat.qKnowledgeGradient):
        kind, project = "point", getattr(acqf, "project", None)
    elif isinstance(acqf, compat.qHypervolumeKnowledgeGradient):
        kind = "Pareto set"
    if isinstance(acqf, compat.qMultiFidelityHypervolumeKnowledgeGradient):
        targets = acqf.target_fidelities
        project = partial(compat.project_to_target_fidelity, target_fidelities=targets, d=d)
    usual = kind == "point" and (
        getattr(acqf.evaluate, "__func__", None) is compat.qKnowledgeGradient.evaluate
    )
    return OneShot(
        kind=kind,
        size=acqf.get_augmented_q_batch_size,
        candidates=acqf.extract_candidates,
        set_size=getattr(acqf, "num_pareto", 1),
        project=project,
        has_usual_value=usual and not compat.is_ensemble(acqf.model),
    )


def _inverse_lengthscale(acqf: Any, xp: Backend, X: Array) -> np.ndarray:
    if isinstance(acqf, compat.FixedFeatureAcquisitionFunction):
        place, free = fixed_features(acqf, xp, X.shape[-1])
        return _inverse_lengthscale(acqf.acq_func, xp, place(X))[free.tolist()]
    by_member = [
        [as_array(abs(process.inverse_lengthscale(X))[:, 0]) for process in member.processes]
        for member in read_model(getattr(acqf, "model", None), xp, X.shape[-1])
    ]
    return np.median(by_member, (0, 2)).max(0)  # The median over an ensemble, and over the points.


def _dtype_and_device(
    modules: list[Module], dtype: torch.dtype, device: torch.device
) -> tuple[torch.dtype, torch.device]:
    """Those of the GP, if there is one: given points of another dtype, BoTorch converts it."""
    for module in modules:
        if isinstance(module, compat.ExactGP) and module.train_inputs:
            return module.train_inputs[0].dtype, module.train_inputs[0].device
    tensors = chain.from_iterable(chain(m.parameters(False), m.buffers(False)) for m in modules)
    devices = [tensor.device for tensor in tensors if tensor.ndim]
    return dtype, device if device in devices or not devices else devices[0]


def as_points(X: Tensor, acqf: Any) -> Tensor:
    """X with the dtype and device in which `acqf` takes its points."""
    return read_info(acqf, X.shape[-1], X.dtype, X.device).points(X)


@contextmanager
def stale_caches_cleared(acqf: Any, dtype: torch.dtype) -> Iterator[None]:
    """On exit, clears the caches that were filled in another dtype than `dtype`.

    Given points of `dtype`, an analytic function converts its model, but not the caches.
    """
    modules = modules_of(acqf)
    uncached = [
        module
        for module in modules
        if isinstance(module, compat.ExactGP)
        and module.prediction_strategy is None
        and module.train_inputs
        and module.train_inputs[0].dtype != dtype
    ]
    try:
        yield
    finally:
        if uncached and any(isinstance(one, compat.AnalyticAcquisitionFunction) for one in modules):
            with gpytorch_lock():
                for module in uncached:
                    module.prediction_strategy = None


def promising_points(acqf: Any, d: int, most: int) -> np.ndarray:
    """At `most` that many distinct points, in the `d` features that `acqf` takes.

    If there are more, a pruned baseline comes first, and then the points with extreme outcomes.
    """
    if isinstance(acqf, compat.FixedFeatureAcquisitionFunction):
        return promising_points(acqf.acq_func, acqf.d, most)[:, free_features(acqf, d)]
    points, ranks = [np.empty((0, d))], [np.empty(0)]
    for module in modules_of(acqf):
        baseline = _rows(getattr(module, "X_baseline", None), d)
        if len(baseline) < most:
            points.append(baseline)
            ranks.append(np.full(len(baseline), -1))
        inputs = training_inputs(module)
        task = getattr(module, "_task_feature", None)  # The column that names the task.
        if isinstance(inputs, Tensor) and task is not None and inputs.shape[-1] == d + 1:
            inputs = inputs[..., [j for j in range(d + 1) if j != task % (d + 1)]]
        points.append(_rows(inputs, d))
        ranks.append(_ranks_from_either_end(getattr(module, "train_targets", None), points[-1]))
    X = np.concatenate(points)[np.argsort(np.concatenate(ranks), kind="stable")]
    distinct = list({x.tobytes(): i for i, x in enumerate(X)}.values())
    return X[distinct[:most]]


def _rows(X: Any, d: int) -> np.ndarray:
    """The finite points in `X`, if it is a tensor of points with `d` features."""
    if not isinstance(X, Tensor) or X.shape[-1:] != (d,):
        return np.empty((0, d))
    points = as_array(X).reshape(-1, d)
    return points[np.isfinite(points).all(1)]


def _ranks_from_either_end(targets: Any, points: np.ndarray) -> np.ndarray:
    """For each point, how many of its output's `targets` are more extreme; else later is better."""
    if not isinstance(targets, Tensor) or not targets.ndim or targets.numel() != len(points):
        return np.arange(len(points))[::-1]
    ranks = as_array(targets).argsort(-1).argsort(-1)
    return np.minimum(ranks, ranks.shape[-1] - 1 - ranks).ravel()
