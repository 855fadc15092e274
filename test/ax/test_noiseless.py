"""`noiseless=True` along short runs of real clients."""

import json
import warnings

import numpy as np
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.utils.instantiation.from_string import optimization_config_from_string
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_strategy import GenerationStep, GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax_helpers import FLOATS, choice, integer, measure, small_strategy, start, suggest

from botorch_dbe import record
from botorch_dbe.ax import decoupled_generation_step, decoupled_generation_strategy

EI, CONSTRAINED = "LogExpectedImprovement", "LogConstrainedExpectedImprovement"
MONTE_CARLO = "qLogNoisyExpectedImprovement"


def noiseless(**more):
    return decoupled_generation_strategy(noiseless=True, initialization_random_seed=0, **more)


def generator(client):
    return client._generation_strategy.adapter.generator


def function_name(client):
    return type(generator(client)._acquisition.acqf).__name__


def run(function, trials, objective="a", outcomes=None, strategy=None):
    """A client, and the data of its trials. `function` maps x and y to the metrics."""
    torch.manual_seed(0)
    client = Client(random_seed=0)
    client.configure_experiment(FLOATS)
    client.configure_optimization(objective, outcomes)
    client.set_generation_strategy(strategy or noiseless())
    for _ in range(trials):
        ((index, point),) = client.get_next_trials(1).items()
        client.complete_trial(index, function(**point))
    return client, client.summarize()


SPACES = {
    "one objective": ({}, EI),
    "minimized": ({"objective": "-a"}, EI),
    "outcome constraint": ({"outcomes": ["b <= 1.5"]}, CONSTRAINED),
    "two bounds": ({"outcomes": ["b <= 1.5", "b >= 0.2"]}, CONSTRAINED),
    "nothing feasible yet": ({"outcomes": ["b >= 2.5"]}, "LogProbabilityOfFeasibility"),
    "weighted sum": ({"objective": "a + 2 * b"}, MONTE_CARLO),
    "parameter constraint": ({"constraints": ["x + y <= 0.8"]}, EI),
    "few integers": ({"parameters": [*FLOATS, integer("k", 2)]}, EI),
    "many integers": ({"parameters": [*FLOATS, integer("k", 3), integer("l", 3)]}, EI),
    "choice": ({"parameters": [*FLOATS, choice("c", ["u", "vv", "www"])]}, EI),
    "all discrete": ({"parameters": [integer("k", 4), integer("l", 4)]}, EI),
}


@pytest.mark.parametrize("space", SPACES)
def test_every_step_is_fused_alone_with_trials_pending_and_after_a_failure(space):
    settings, name = SPACES[space]
    client = start(**settings, strategy=noiseless())
    with record(ax_fits=True) as reports:
        points = suggest(client)[0]
        assert function_name(client) == name
        points += suggest(client)[0]
        assert function_name(client).startswith("qLog")
        client.mark_trial_failed(5)
        client.complete_trial(6, {k: float(v) for k, v in measure(points[1]).items()})
        suggest(client)
    assert function_name(client) == name
    assert {(one.kind, one.evaluator) for one in reports} == {("fit", "fused"), ("search", "fused")}
    assert points[0] != points[1]


def test_a_step_makes_a_batch_trial():
    sobol = GenerationStep(Generators.SOBOL, num_trials=5, generator_kwargs={"seed": 0})
    strategy = GenerationStrategy(nodes=[sobol, decoupled_generation_step(noiseless=True)])
    client = start(outcomes=["b <= 1.5"], strategy=strategy)
    with record() as reports:
        ((batch,),) = strategy.gen(client._experiment, n=3)
    assert len({arm.signature for arm in batch.arms}) == 3
    assert [report.evaluator for report in reports] == ["fused"] * 3
    assert batch.gen_metadata["models_used"] == [{"a": "noiseless", "b": "noiseless"}]


def test_simplified_changes_keep_the_function_that_ax_can_prune_with():
    client = start(strategy=noiseless(simplify_parameter_changes=True))
    suggest(client)
    assert function_name(client) == MONTE_CARLO


def test_it_gets_further_than_the_default_in_a_valley_with_steep_walls():
    def valley(x, y):
        return {"a": 1e4 * (y - x * x) ** 2 + (0.7 - x) ** 2 + 1e6 * (x - 0.6) ** 6}

    ours, default = (run(valley, 20, "-a", strategy=one)[1] for one in (None, small_strategy()))
    assert ours["a"].min() < 0.5 * default["a"].min()


def disc(x, y):
    """`cost` is least, at 2000 - 300 √2, on the edge of the disc where `load` is at most 7000."""
    load = 7000 * np.exp(3 * ((x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.09))
    return {"cost": 1000 + 1000 * (x + y), "load": load, "other": 5 + x}


@pytest.fixture(scope="module")
def converged():
    client, trials = run(disc, 24, "-cost", ["load <= 7000"])
    client.get_next_trials(1)  # For a fit on all the data.
    return client, trials


def test_the_best_trial_is_the_best_feasible_one_although_it_lies_on_the_bound(converged):
    client, trials = converged
    best = trials.loc[trials["cost"].where(trials["load"] <= 7000).idxmin()]
    assert best["cost"] == pytest.approx(2000 - 300 * np.sqrt(2), abs=0.5)
    _, outcomes, index, _ = client.get_best_parameterization()
    assert index == best["trial_index"]
    assert outcomes["cost"][0] == pytest.approx(best["cost"], abs=0.1)


def test_predictions_and_cross_validation_are_in_the_users_units(converged):
    client, trials = converged
    predictions = client.predict(trials[["x", "y"]].to_dict("records"))
    results = cross_validate(client._generation_strategy.adapter)
    for name in ("cost", "load", "other"):
        means = [one[name][0] for one in predictions]
        np.testing.assert_allclose(means, trials[name], rtol=1e-2)
        seen, left_out = (
            np.array([one.means_dict[name] for one in side])
            for side in ([r.observed.data for r in results], [r.predicted for r in results])
        )
        assert sorted(seen) == sorted(trials[name])
        assert np.median(np.abs(left_out / seen - 1)) < 0.1
    ((mean, error),) = [one["load"] for one in client.predict([{"x": 0.95, "y": 0.1}])]
    assert 10 < error < mean and abs(mean - disc(0.95, 0.1)["load"]) < 4 * error


def test_another_bound_is_warped_and_a_sum_is_refused(converged):
    adapter = converged[0]._generation_strategy.adapter
    goal = optimization_config_from_string("-cost", ["load <= 6500"])
    (arm,) = adapter.gen(1, optimization_config=goal).arms
    (load,) = adapter.predict([ObservationFeatures(arm.parameters)])[0]["load"]
    assert load == pytest.approx(6500, abs=150)
    with pytest.raises(UnsupportedError, match=r"optimization_config.*new strategy"):
        adapter.gen(1, optimization_config=optimization_config_from_string("cost + load"))


def test_the_metrics_of_a_weighted_sum_are_not_warped():
    """The maximum of the sum is at (0.2, 0.7)."""
    _, trials = run(lambda x, y: {"a": -100 * x**2 + y, "b": 20 * x - y**2 / 2.8}, 12, "a + 2 * b")
    assert (trials["a"] + 2 * trials["b"]).max() > 4.33


def bowl(x, y):
    return -np.exp(8 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))


@pytest.mark.parametrize(
    ("objective", "limit", "error", "reason"),
    [
        ("a, b", "c <= 60", None, "single objective"),
        ("a", "c <= 60", 0.1, "`a` has a standard error above zero"),
        ("a", "b + c <= 60", None, "joins several metrics"),
    ],
)
def test_where_it_does_not_apply_it_warns_once_and_makes_the_defaults_trials(
    objective, limit, error, reason
):
    def function(x, y):
        return {"a": (bowl(x, y), error) if error else bowl(x, y), "b": x, "c": 50 * (x + y)}

    with pytest.warns(Warning, match=f"{reason}.*Leave `noiseless` out") as caught:
        ours, trials = run(function, 7, objective, [limit])
    assert sum("noiseless" in str(one.message) for one in caught) == 1
    default, expected = run(function, 7, objective, [limit], small_strategy())
    assert trials[["x", "y"]].equals(expected[["x", "y"]])
    assert ours.predict([{"x": 0.1, "y": 0.2}]) == default.predict([{"x": 0.1, "y": 0.2}])


def test_a_zero_error_a_noisy_tracking_metric_and_an_equal_repeat_pass_but_not_another_repeat():
    def repeat(offset):
        index = client.attach_trial({"x": 0.5, "y": 0.5})
        client.complete_trial(index, {"a": (bowl(0.5, 0.5) + offset, 0.0), "t": (offset, 0.1)})
        (index,) = client.get_next_trials(1)
        client.mark_trial_failed(index)
        return generator(client).surrogate.model_name_by_metric

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*noiseless")
        client, _ = run(lambda x, y: {"a": (bowl(x, y), 0.0), "t": (x, 0.1)}, 6)
        assert repeat(1e-13) == {"a": "noiseless", "t": "MBM defaults"}
    with pytest.warns(Warning, match="`a` differs between repeats"):
        assert repeat(0.01) == {"a": "MBM defaults", "t": "MBM defaults"}
    assert function_name(client) == MONTE_CARLO


def test_progressions_keep_the_default():
    client, _ = run(None, 0)
    with pytest.warns(Warning, match="progressions"):
        for step in range(6):
            ((index, point),) = client.get_next_trials(1).items()
            client.complete_trial(index, {"a": bowl(**point)}, progression=1 + step % 2)
    assert function_name(client) == MONTE_CARLO


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"noiseless=True.*method='quality'.*Leave out"):
        noiseless(method="quality")
    with pytest.raises(ValueError, match="surrogate_spec"):
        decoupled_generation_step(
            noiseless=True, generator_kwargs={"surrogate_spec": SurrogateSpec()}
        )
    with pytest.raises(ValueError, match="`generator`"):
        decoupled_generation_step(noiseless=True, generator=Generators.SAASBO)
    with pytest.raises(TypeError, match="`noiseless` is 'no'"):
        decoupled_generation_strategy(noiseless="no")


def test_only_the_keyword_puts_our_transform_into_the_saved_file():
    for strategy, saved in [(noiseless(), True), (small_strategy(), False)]:
        client = start(strategy=strategy)
        suggest(client)
        assert ("noiseless" in json.dumps(client._to_json_snapshot()).lower()) == saved
