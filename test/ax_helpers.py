"""Small real `Client`s. As a script, it reloads a saved one in a process of its own."""

import json
import sys

import numpy as np
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig, StorageConfig

from botorch_dbe import record
from botorch_dbe.ax import decoupled_generation_strategy

FLOATS = [RangeParameterConfig(name, (0.0, 1.0), "float") for name in ("x", "y")]


def integer(name, upper):
    return RangeParameterConfig(name, (0, upper), "int")


def choice(name, values, ordered=False):
    return ChoiceParameterConfig(name, values, type(values[0]).__name__, is_ordered=ordered)


def measure(parameters):
    numbers = np.array([len(v) if isinstance(v, str) else v for v in parameters.values()], float)
    return {"a": -((numbers - 0.7) ** 2).sum(), "b": np.sin(3 * numbers).sum()}


def start(
    parameters=FLOATS,
    objective="a",
    constraints=None,
    outcomes=None,
    strategy=None,
    storage=None,
    name="saved",
):
    """A client that has finished its five initial trials."""
    client = Client(storage_config=storage, random_seed=0)
    client.configure_experiment(parameters, parameter_constraints=constraints, name=name)
    client.configure_optimization(objective, outcome_constraints=outcomes)
    client.set_generation_strategy(strategy or small_strategy())
    for _ in range(5):
        ((index, point),) = client.get_next_trials(1).items()
        data = {
            k: float(v) for k, v in measure(point).items() if k in objective + str(outcomes or "")
        }
        client.complete_trial(index, data)
    return client


def small_strategy(**options):
    return decoupled_generation_strategy(
        initialization_budget=5, initialization_random_seed=0, options=options
    )


def shortened(strategy):
    """`strategy`, which has a fully Bayesian model, with a chain that keeps two draws."""
    (spec,) = strategy.nodes_by_name["MBM"].generator_specs
    (config,) = spec.generator_kwargs["surrogate_spec"].model_configs
    config.mll_options.update(warmup_steps=32, num_samples=8, thinning=4)
    return strategy


def quality_strategy(**options):
    settings = {"initialization_budget": 5, "initialization_random_seed": 0}
    return shortened(decoupled_generation_strategy(method="quality", options=options, **settings))


def suggest(client, count=1):
    with record() as reports:
        trials = client.get_next_trials(count)
    assert len(trials) == count
    return list(trials.values()), reports


if __name__ == "__main__":
    found = []
    for place in sys.argv[1:]:
        if place.startswith("sqlite"):
            url, _, name = place.partition("#")
            client = Client.load_from_database(name or "saved", StorageConfig(url=url))
        else:
            client = Client.load_from_json_file(place)
        trials = len(client.summarize())
        with record(ax_fits=True) as everything:
            _, (report,) = suggest(client)
        fits = [one.evaluator for one in everything if one.kind == "fit"]
        iterations = max(restart.iterations for restart in report.restarts)
        model = client._generation_strategy.adapter.generator.surrogate.model_name_by_metric["a"]
        found.append([trials, report.evaluator, iterations, fits, model == "noiseless"])
    print(json.dumps(found))
