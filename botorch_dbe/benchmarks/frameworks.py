"""Each framework with n observations, about to recommend a point. The tests use these too.

The inputs are x0 to x5 in the unit cube. A case is "default", "constrained" (the inputs sum to at
most `LIMIT`), "two objectives", "task" or "categorical". The last two add the input "c".
"""

import json
import logging
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import pandas as pd
import torch

from botorch_dbe.benchmarks.problems import objective

NAMES = [f"x{i}" for i in range(6)]
LABELS = ["a", "b", "c"]
LIMIT = 2.5

Point = dict[str, Any]


@dataclass(frozen=True)
class Session:
    """A framework that has its observations.

    Attributes:
        recommend: Fits the model and returns the next point.
        value: The framework's own acquisition function at a point, after `recommend`.
        save: Serializes the framework's state in its usual way.
    """

    recommend: Callable[[], Point]
    value: Callable[[Point], float]
    save: Callable[[], str | bytes]


def observations(case: str, n: int, seed: int) -> pd.DataFrame:
    X = torch.rand(20 * n, 6, dtype=torch.float64, generator=torch.manual_seed(seed))
    X = (X[X.sum(1) < LIMIT] if case == "constrained" else X)[:n]
    data = pd.DataFrame(X.numpy(), columns=NAMES).assign(y=objective(X).numpy())
    if case == "two objectives":
        data["z"] = objective(1 - X).numpy()
    if case in ("task", "categorical"):
        data["c"] = [LABELS[i % 3] for i in range(n)]
        data["y"] += 0.1 * (data.index % 3)
    return data


def _targets(data: pd.DataFrame) -> list[str]:
    return [name for name in ("y", "z") if name in data]


def _inputs(data: pd.DataFrame) -> list[str]:
    return [name for name in (*NAMES, "c") if name in data]


def _row(point: Point) -> torch.Tensor:
    return torch.tensor([[[point[name] for name in NAMES]]], dtype=torch.float64)


def baybe(case: str, data: pd.DataFrame, seed: int) -> Session:
    from baybe import Campaign, parameters
    from baybe.constraints import ContinuousLinearConstraint
    from baybe.objectives import ParetoObjective
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    inputs: list[Any] = [parameters.NumericalContinuousParameter(name, (0, 1)) for name in NAMES]
    if case == "task":
        inputs.append(parameters.TaskParameter("c", LABELS, active_values=LABELS[:1]))
    if case == "categorical":
        inputs.append(parameters.CategoricalParameter("c", LABELS))
    limit = ContinuousLinearConstraint(NAMES, "<=", rhs=LIMIT)
    targets = [NumericalTarget(name) for name in _targets(data)]
    campaign = Campaign(
        SearchSpace.from_product(inputs, [limit] if case == "constrained" else []),
        ParetoObjective(targets) if len(targets) > 1 else targets[0].to_objective(),
    )
    campaign.add_measurements(data)
    return Session(
        lambda: campaign.recommend(1).iloc[0].to_dict(),
        lambda point: float(campaign.acquisition_values(pd.DataFrame([point])).iloc[0]),
        campaign.to_json,
    )


def bofire(case: str, data: pd.DataFrame, seed: int) -> Session:
    from bofire.data_models.constraints.api import LinearInequalityConstraint
    from bofire.data_models.domain.api import Domain
    from bofire.data_models.features import api as features
    from bofire.data_models.strategies.api import MoboStrategy, SoboStrategy
    from bofire.data_models.surrogates.api import BotorchSurrogates, MultiTaskGPSurrogate
    from bofire.strategies import api as strategies

    inputs: list[Any] = [features.ContinuousInput(key=name, bounds=[0, 1]) for name in NAMES]
    if case == "task":
        allowed = [True, False, False]
        inputs.append(features.CategoricalTaskInput(key="c", categories=LABELS, allowed=allowed))
    if case == "categorical":
        inputs.append(features.CategoricalInput(key="c", categories=LABELS))
    limit = LinearInequalityConstraint(features=NAMES, coefficients=[1.0] * 6, rhs=LIMIT)
    outputs = [features.ContinuousOutput(key=name) for name in _targets(data)]
    domain = Domain.from_lists(inputs, outputs, [limit] if case == "constrained" else [])
    settings: dict[str, Any] = {"domain": domain, "seed": seed}
    if case == "task":
        surrogate = MultiTaskGPSurrogate(inputs=domain.inputs, outputs=domain.outputs)
        settings["surrogate_specs"] = BotorchSurrogates(surrogates=[surrogate])
    strategy: Any = strategies.map((MoboStrategy if len(outputs) > 1 else SoboStrategy)(**settings))

    def recommend() -> Point:
        strategy.tell(data)  # BoFire fits here.
        return strategy.ask(1)[_inputs(data)].iloc[0].to_dict()

    return Session(
        recommend,
        lambda point: float(strategy.calc_acquisition(pd.DataFrame([point]))[0]),
        lambda: strategy.surrogates.surrogates[0].dumps(),
    )


def xopt(case: str, data: pd.DataFrame, seed: int) -> Session:
    from xopt import VOCS
    from xopt.generators.bayesian import ExpectedImprovementGenerator, MOBOGenerator

    vocs = VOCS(
        variables={name: [0, 1] for name in NAMES},
        objectives=dict.fromkeys(_targets(data), "MAXIMIZE"),
        constraints={"total": ["LESS_THAN", LIMIT]} if case == "constrained" else {},
    )
    generator: Any = (
        MOBOGenerator(vocs=vocs, reference_point={"y": 0.0, "z": 0.0})
        if case == "two objectives"
        else ExpectedImprovementGenerator(vocs=vocs)
    )
    generator.add_data(data.assign(total=data[NAMES].sum(axis=1)))
    return Session(
        lambda: generator.generate(1)[0],
        lambda point: generator.get_acquisition(generator.model)(_row(point)).item(),
        lambda: pickle.dumps(generator),
    )


def optuna(case: str, data: pd.DataFrame, seed: int) -> Session:
    import optuna
    from optuna_integration.botorch import botorch as integration

    optuna.logging.set_verbosity(logging.ERROR)
    space: dict[str, Any] = {name: optuna.distributions.FloatDistribution(0, 1) for name in NAMES}
    if case == "categorical":
        space["c"] = optuna.distributions.CategoricalDistribution(LABELS)
    limit = _excess if case == "constrained" else None
    sampler = integration.BoTorchSampler(constraints_func=limit, seed=seed)
    study = optuna.create_study(sampler=sampler, directions=["maximize"] * len(_targets(data)))
    for row in data.to_dict("records"):
        study.enqueue_trial({name: row[name] for name in space})
        study.tell(study.ask(space), [row[name] for name in _targets(data)])
    # Optuna drops its acquisition function after the call, so we note what it passes on.
    spy = mock.Mock(wraps=integration.optimize_acqf)

    def recommend() -> Point:
        with mock.patch.object(integration, "optimize_acqf", spy):
            return study.ask(space).params

    def value(point: Point) -> float:
        one_hot = torch.tensor([[[point["c"] == c for c in LABELS] if "c" in point else []]])
        return spy.call_args.kwargs["acq_function"](torch.cat([one_hot, _row(point)], -1)).item()

    return Session(recommend, value, lambda: pickle.dumps(study))


def _excess(trial: Any) -> list[float]:
    return [sum(trial.params.values()) - LIMIT]


def ax(case: str, data: pd.DataFrame, seed: int) -> Session:
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
    from ax.core.observation import ObservationFeatures
    from ax.utils.common.logger import set_ax_logger_levels

    set_ax_logger_levels(logging.ERROR)
    inputs: list[Any] = [RangeParameterConfig(name, (0.0, 1.0), "float") for name in NAMES]
    if case == "categorical":
        inputs.append(ChoiceParameterConfig("c", list(LABELS), "str", is_ordered=False))
    limits = [f"{' + '.join(NAMES)} <= {LIMIT}"] if case == "constrained" else None
    client: Any = Client(random_seed=seed)
    client.configure_experiment(inputs, parameter_constraints=limits)
    client.configure_optimization(", ".join(_targets(data)))
    client.configure_generation_strategy(initialization_budget=5, initialize_with_center=False)
    for row in data.to_dict("records"):
        index = client.attach_trial({name: row[name] for name in _inputs(data)})
        client.complete_trial(index, {name: row[name] for name in _targets(data)})

    def value(point: Point) -> float:
        adapter = client._generation_strategy.adapter
        return adapter.evaluate_acquisition_function([ObservationFeatures(point)])[0]

    return Session(
        lambda: next(iter(client.get_next_trials(1).values())),
        value,
        lambda: json.dumps(client._to_json_snapshot()),
    )


# By the name of the package to import.
SET_UPS: dict[str, Callable[[str, pd.DataFrame, int], Session]] = {
    "ax": ax,
    "baybe": baybe,
    "bofire": bofire,
    "xopt": xopt,
    "optuna_integration": optuna,
}


def session(package: str, case: str, n: int, seed: int) -> Session:
    return SET_UPS[package](case, observations(case, n, seed), seed)
