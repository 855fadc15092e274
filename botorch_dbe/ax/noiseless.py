"""The transform that `noiseless=True` puts into Ax's adapter.

Of all that a strategy can pass to Ax, only a transform sees both the optimization config and the
data before a fit. So it decides whether the outcomes are exact, warps them, and picks the model.
"""

from statistics import fmean
from typing import Any

import numpy as np
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import MBM_X_trans, Y_trans
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.bilog_y import BilogY
from ax.adapter.transforms.utils import match_ci_width
from ax.adapter.transforms.winsorize import Winsorize
from ax.core.data import MAP_KEY
from ax.core.observation import ObservationData
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.search_space import SearchSpace
from ax.core.types import ComparisonOp
from ax.exceptions.core import AxOptimizationWarning, UnsupportedError
from ax.storage.transform_registry import register_transform
from ax.utils.common.constants import is_preference_metric
from ax.utils.common.sympy import build_constraint_expression_str

from botorch_dbe.ax.noiseless_model import NoiselessSurrogate, noiseless_spec
from botorch_dbe.ax.warps import Bilog, RankWarp
from botorch_dbe.errors import warn

Warp = RankWarp | Bilog
_REPEAT_TOLERANCE = 1e-6  # Of the median distance between a metric's values and their median.


def noiseless_transforms() -> list[type[Transform]]:
    """Ax's default transforms, with ours in the place of `Winsorize` and `BilogY`."""
    kept = [kind for kind in MBM_X_trans + Y_trans if kind is not BilogY]
    return [NoiselessY if kind is Winsorize else kind for kind in kept]


# Ax writes the name of this class into users' files. It may not change.
class NoiselessY(Transform):
    """Warps the objective and the constraints, and gives the generator a `NoiselessSurrogate`.

    Where that does not apply, it warns once, acts as Ax's `Winsorize` and `BilogY`, and leaves the
    generator with its own surrogate. Ax constructs it anew for each fit.
    """

    requires_data_for_initialization = True

    def __init__(
        self, search_space: SearchSpace, experiment_data: ExperimentData, adapter: Any, config: Any
    ) -> None:
        super().__init__(search_space, experiment_data, adapter, config)
        goal, data = adapter._optimization_config, experiment_data.observation_data
        earlier = adapter.transforms.get(type(self).__name__)
        self.warned: bool = getattr(earlier, "warned", False)
        self.warps: dict[str, Warp] = {}
        self.defaults: list[Transform] = []
        self.metrics: list[str] = []
        if reason := _reason_against(goal, search_space, data):
            configs = adapter._transform_configs
            self.defaults = [
                kind(search_space, experiment_data, adapter, configs.get(kind.__name__))
                for kind in (Winsorize, BilogY)
            ]
            if not self.warned:
                self.warned = True
                message = f"`noiseless=True` has no effect, since {reason}. Ax's default model is "
                warn(message + "used. Leave `noiseless` out.", AxOptimizationWarning)
        else:
            self.metrics, self.warps = _metrics(goal, data), _warps(goal, data["mean"])
        if self.metrics != getattr(earlier, "metrics", []):
            _set_surrogate(adapter.generator, self.metrics)

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        for default in self.defaults:
            experiment_data = default.transform_experiment_data(experiment_data)
        data = experiment_data.observation_data
        for metric in set(self.metrics) & set(experiment_data.metric_signatures):
            data["sem", metric] = np.nan  # Also where it is 0: the model infers a little noise.
            if metric in self.warps:
                data["mean", metric] = self.warps[metric].forward(data["mean", metric].to_numpy())
        return ExperimentData(experiment_data.arm_data, data)

    def transform_optimization_config(
        self, optimization_config: OptimizationConfig, *args: Any, **kwargs: Any
    ) -> OptimizationConfig:
        goal: Any = optimization_config
        if self.metrics and (goal.is_moo_problem or _in_sums(goal) & set(self.warps)):
            raise UnsupportedError(
                "With `noiseless=True`, this `optimization_config` cannot use a model that was "
                "fitted for another. Set it on the experiment, and make a new strategy."
            )
        if self.warps:
            goal.outcome_constraints = _moved(goal.outcome_constraints, self._forward)
        return goal

    def untransform_outcome_constraints(
        self, outcome_constraints: list[OutcomeConstraint], fixed_features: Any = None
    ) -> list[OutcomeConstraint]:
        return _moved(outcome_constraints, self._inverse)

    def _transform_observation_data(
        self, observation_data: list[ObservationData]
    ) -> list[ObservationData]:
        for default in self.defaults:
            observation_data = default._transform_observation_data(observation_data)
        return _mapped(observation_data, self._forward)

    def _untransform_observation_data(
        self, observation_data: list[ObservationData]
    ) -> list[ObservationData]:
        for default in reversed(self.defaults):
            observation_data = default._untransform_observation_data(observation_data)
        return _mapped(observation_data, self._inverse)

    @property
    def _forward(self) -> dict[str, Any]:
        return {metric: warp.forward for metric, warp in self.warps.items()}

    @property
    def _inverse(self) -> dict[str, Any]:
        return {metric: warp.inverse for metric, warp in self.warps.items()}


def _moved(constraints: list[OutcomeConstraint], maps: dict[str, Any]) -> list[OutcomeConstraint]:
    """The constraints, with each bound mapped as its metric is."""
    moved = []
    for one in constraints:
        if (metric := one.metric_signatures[0]) in maps:
            op, bound = "<=" if one.op == ComparisonOp.LEQ else ">=", float(maps[metric](one.bound))
            text = build_constraint_expression_str([(one.metric_names[0], 1)], op, bound, False)
            one = OutcomeConstraint(text, metric_name_to_signature=one.metric_name_to_signature)
        moved.append(one)
    return moved


def _mapped(observations: list[ObservationData], maps: dict[str, Any]) -> list[ObservationData]:
    """Map each mean, and give each variance the width of the mapped 95% interval. In place."""
    for one in observations:
        for i, metric in enumerate(one.metric_signatures):
            if metric in maps:
                mean, variance = one.means[i], one.covariance[i, i]
                one.means[i], one.covariance[i, i] = match_ci_width(
                    mean=mean, sem=None, variance=variance, transform=maps[metric]
                )
    return observations


def _set_surrogate(generator: Any, metrics: list[str]) -> None:
    """Without `metrics`, the generator makes its own surrogate at the next fit."""
    generator._surrogate = None
    if metrics:
        spec = noiseless_spec(generator.surrogate_spec, metrics)
        generator._surrogate = NoiselessSurrogate(
            spec, refit_on_cv=generator.refit_on_cv, warm_start_refit=generator.warm_start_refit
        )


def _reason_against(goal: Any, search_space: SearchSpace, data: Any) -> str | None:
    """Why the recipe does not apply to this optimization config, space and data, if so."""
    if goal is None or goal.is_moo_problem:
        return "it needs a single objective"
    if any(len(one.metric_signatures) > 1 for one in goal.outcome_constraints):
        return "an outcome constraint joins several metrics"
    if any(map(is_preference_metric, goal.metric_names)):
        return "the outcomes are preferences"
    parameters = search_space.parameters.values()
    if any(p.name == MAP_KEY or p.is_fidelity or getattr(p, "is_task", False) for p in parameters):
        return "the experiment has progressions, fidelities or tasks"
    for metric in _metrics(goal, data):
        values = data["mean", metric].dropna()
        if (data["sem", metric] > 0).any():
            return f"`{metric}` has a standard error above zero"
        arms = values.groupby(level="arm_name")
        if arms.ngroups < len(values):
            tolerance = _REPEAT_TOLERANCE * (values - values.median()).abs().median()
            if not np.allclose(arms.min(), arms.max(), rtol=1e-12, atol=tolerance):
                return f"`{metric}` differs between repeats of an arm"
    return None


def _metrics(goal: OptimizationConfig, data: Any) -> list[str]:
    """The metrics of the objective and the constraints that have data."""
    parts: list[Any] = [goal.objective, *goal.outcome_constraints]
    named = {metric for part in parts for metric in part.metric_signatures}
    return sorted(named & set(data["mean"].dropna(axis=1, how="all")))


def _in_sums(goal: OptimizationConfig) -> set[str]:
    """The metrics in weighted sums, which a warp would change."""
    parts: list[Any] = [goal.objective, *goal.outcome_constraints]
    return {m for part in parts if len(part.metric_signatures) > 1 for m in part.metric_signatures}


def _warps(goal: OptimizationConfig, means: Any) -> dict[str, Warp]:
    """A bilog around the bounds of each constrained metric, and a rank warp of the objective."""
    means = means.dropna(axis=1, how="all")
    bounds: dict[str, list[float]] = {}
    feasible = np.ones(len(means), dtype=bool)
    for constraint in goal.outcome_constraints:
        (metric,), bound = constraint.metric_signatures, constraint.bound
        if metric in means and not constraint.relative:
            is_upper = constraint.op == ComparisonOp.LEQ
            feasible &= means[metric] <= bound if is_upper else means[metric] >= bound
            bounds.setdefault(metric, []).append(bound)
    warps: dict[str, Warp] = {
        metric: Bilog(means[metric].dropna().to_numpy(), fmean(own))
        for metric, own in bounds.items()
    }
    objective, weight = goal.objective.metric_weights[0]
    if objective in means:
        values = means[objective]
        warps[objective] = RankWarp(
            values.dropna().to_numpy(), values[feasible].dropna().to_numpy(), minimize=weight < 0
        )
    return {metric: warp for metric, warp in warps.items() if metric not in _in_sums(goal)}


register_transform(NoiselessY)
