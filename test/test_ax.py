import copy
import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import ax_helpers
import numpy as np
import pytest
import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.exceptions.core import SearchSpaceExhausted
from ax.generation_strategy.generation_strategy import GenerationStep, GenerationStrategy
from ax.generators.torch.botorch_modular import utils
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory
from ax_helpers import (
    FLOATS,
    choice,
    integer,
    quality_strategy,
    shortened,
    small_strategy,
    start,
    suggest,
)
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.utils.multi_objective.box_decompositions import box_decomposition

from botorch_dbe import patch, record
from botorch_dbe.ax import (
    DecoupledAcquisition,
    decoupled_generation_step,
    decoupled_generation_strategy,
)
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.native import loops

pytestmark = pytest.mark.slow

SPACES = {
    "one objective": {},
    "two objectives": {"objective": "a, b"},
    "outcome constraint": {"outcomes": ["b <= 1.5"]},
    "nothing feasible yet": {"outcomes": ["b >= 2.5"]},
    "two objectives and a constraint": {"objective": "a, b", "outcomes": ["b >= 0.2"]},
    "parameter constraint": {"constraints": ["x + y <= 0.8"]},
    "few integers": {"parameters": [*FLOATS, integer("k", 2)]},
    "many integers": {"parameters": [*FLOATS, integer("k", 3), integer("l", 3)]},
    "choice": {"parameters": [*FLOATS, choice("c", ["u", "vv", "www"])]},
    "all discrete": {"parameters": [integer("k", 4), choice("c", [1, 2, 4, 8], ordered=True)]},
}


@pytest.mark.parametrize("space", SPACES)
def test_default_models_are_fused_also_with_trials_pending(space):
    client = start(**SPACES[space])
    first, reports = suggest(client)
    later, more = suggest(client, 2)
    assert {report.evaluator for report in reports + more} == {"fused"}
    assert len({tuple(point.values()) for point in first + later}) == len(first + later)
    if "constraints" in SPACES[space]:
        assert all(point["x"] + point["y"] <= 0.8 + 1e-8 for point in first + later)


@pytest.mark.parametrize("space", ["parameter constraint", "choice"])
def test_a_batch_trial(space):
    client = start(**SPACES[space])
    with record() as reports:
        ((run,),) = client._generation_strategy.gen(client._experiment, n=3)
    assert len({arm.signature for arm in run.arms}) == 3
    assert [report.evaluator for report in reports] == ["fused"] * 3


GRID = [integer("k", 4), integer("l", 3)]


@pytest.mark.parametrize(
    "goal", [{}, {"objective": "a, b"}, {"outcomes": ["b <= 1.5"], "constraints": ["k + l <= 4"]}]
)
def test_a_batch_from_a_discrete_space_is_one_search(goal):
    client = start(GRID, **goal)
    suggest(client)  # This trial stays pending.
    with record() as reports:
        ((run,),) = client._generation_strategy.gen(client._experiment, n=4)
    assert [(one.evaluator, one.fallback_reason) for one in reports] == [("fused", None)]
    new = {arm.signature for arm in run.arms}
    assert len(new - set(client._experiment.arms_by_signature)) == 4
    assert "constraints" not in goal or all(sum(arm.parameters.values()) <= 4 for arm in run.arms)


@pytest.mark.same_as_botorch
def test_lists_give_what_axs_own_acquisition_gives(monkeypatch):
    client, calls, optimize = start(GRID), [], DecoupledAcquisition.optimize

    def noted(self, **given):
        calls.append((self, given))
        return optimize(self, **given)

    monkeypatch.setattr(DecoupledAcquisition, "optimize", noted)
    suggest(client)
    acquisition, given = calls[0]
    acquisition.acqf.prune_baseline = False
    rows = torch.cartesian_prod(torch.arange(5.0), torch.arange(4.0)).double()
    few = [(torch.tensor([0]), rows.new_ones(1), 4.0)]
    for changes in ({}, {"candidate_set": rows}, {"n": 9, "inequality_constraints": few}):
        stock = copy.deepcopy(acquisition)
        stock.__class__ = Acquisition
        arguments = given | {"n": 2} | changes
        torch.testing.assert_close(optimize(acquisition, **arguments), stock.optimize(**arguments))
    with pytest.raises(SearchSpaceExhausted):
        optimize(acquisition, **given | {"inequality_constraints": [(*few[0][:2], 99.0)]})


def test_the_same_suggestion_as_a_stock_client():
    stock = choose_generation_strategy(
        GenerationStrategyDispatchStruct(initialization_budget=5, initialization_random_seed=0)
    )
    assert stock.name == small_strategy().name
    points = []
    for strategy in (stock, small_strategy()):
        client = start(strategy=strategy)
        torch.manual_seed(0)
        points.append(suggest(client)[0][0])
    assert points[1] == pytest.approx(points[0], abs=1e-3)


def with_sobol(step):
    return GenerationStrategy(nodes=[GenerationStep(Generators.SOBOL, 5), step])


def test_a_step_with_no_arguments():
    _, (report,) = suggest(start(strategy=with_sobol(decoupled_generation_step())))
    assert (report.evaluator, len(report.restarts)) == ("fused", 20)


def test_a_step_with_axs_arguments_and_our_options():
    generator_kwargs = {"acquisition_options": {"prune_irrelevant_parameters": True}}
    step = decoupled_generation_step(
        num_trials=3,
        max_parallelism=2,
        generator_kwargs=generator_kwargs,
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": {"num_restarts": 3}}},
        options={"evaluator": "autograd", "maxiter": 2},
    )
    _, (report,) = suggest(start(strategy=with_sobol(step)))
    assert (report.evaluator, len(report.restarts)) == ("autograd", 3)
    assert max(restart.iterations for restart in report.restarts) == 2
    assert generator_kwargs == {"acquisition_options": {"prune_irrelevant_parameters": True}}


@pytest.mark.parametrize("floats", [FLOATS, []])
@pytest.mark.parametrize("upper", [1, 5])
def test_a_nonlinear_constraint_with_any_number_of_combinations(floats, upper):
    """The first two columns are the integers, which Ax leaves in their own units."""
    given = {
        "nonlinear_inequality_constraints": [
            (lambda x: (x[0] - 0.5) ** 2 - 0.25 + x[1] - upper, True)
        ],
        "options": {"batch_limit": 1, "maxiter": 50},
        "retry_on_optimization_warning": False,
    }
    step = decoupled_generation_step(
        options={"maxiter": 100},
        should_deduplicate=False,
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": given}},
    )
    parameters = [integer("k", 3), integer("l", upper), *floats]
    (point,), (report,) = suggest(start(parameters, strategy=with_sobol(step)))
    assert point["k"] * (point["k"] - 1) + point["l"] >= upper
    # Among few integers the best may be an observed point, where the covariance is singular.
    assert report.evaluator == "fused" or (not floats and "round-off" in report.fallback_reason)


def test_many_combinations_get_our_alternating_optimizer():
    _, (report,) = suggest(start(**SPACES["many integers"], strategy=small_strategy(maxiter=5)))
    assert len(report.restarts) == 20


def test_bad_input():
    with pytest.raises(ValueError, match="options"):
        decoupled_generation_step(options={"callback": print})
    with pytest.raises(ValueError, match="evaluator"):
        decoupled_generation_strategy(options={"evaluator": "quick"})
    with pytest.raises(ValueError, match="acquisition_class"):
        decoupled_generation_step(generator_kwargs={"acquisition_class": Acquisition})


def test_saved_experiments_go_on_in_a_new_process(tmp_path):
    """Each file in `data` was saved in one format, with `maxiter=2`. Never save them anew."""
    url = f"sqlite:///{tmp_path / 'ax.db'}"
    init_engine_and_session_factory(url=url, force_init=True)
    create_all_tables(get_engine())
    places = []
    for name, noiseless in [("default", False), ("noiseless", True)]:
        strategy = decoupled_generation_strategy(
            options={"maxiter": 3}, noiseless=noiseless, initialization_random_seed=0
        )
        client = start(strategy=strategy, storage=StorageConfig(url=url), name=name)
        suggest(client)
        client.save_to_json_file(str(tmp_path / f"{name}.json"))
        places += [tmp_path / f"{name}.json", f"{url}#{name}"]
    places += sorted((Path(__file__).parent / "data").glob("*.json"))
    run = subprocess.run(
        [sys.executable, ax_helpers.__file__, *places], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout.splitlines()[-1]) == [
        *[[6, "fused", 3, ["fused"], False]] * 2,
        *[[6, "fused", 3, ["fused"], True]] * 2,
        [6, "fused", 2, [], False],
        [6, "fused", 2, ["fused"], False],
        [6, "fused", 2, ["fused"], False],
        [6, "fused", 2, ["fused", "fused"], True],
    ]


@pytest.mark.parametrize("space", ["one objective", "two objectives", "choice"])
@pytest.mark.parametrize("step", [False, True])
def test_the_fit_is_ours_and_leaves_no_hook(space, step):
    client = start(
        **SPACES[space], strategy=with_sobol(decoupled_generation_step()) if step else None
    )
    with record(ax_fits=True) as reports:
        suggest(client)
    assert {report.evaluator for report in reports if report.kind == "fit"} == {"fused"}
    model = client._generation_strategy.adapter.generator.surrogate.model
    assert not any(hasattr(module, "custom_fit") for module in model.modules())


@pytest.mark.parametrize("objective", ["a", "a, b"])
def test_quality_is_axs_model_with_our_nuts_and_optimizer(objective):
    client = start(objective=objective, strategy=quality_strategy(maxiter=5))
    with record(ax_fits=True) as everything:
        _, searches = suggest(client)
    fits = [report for report in everything if report.kind == "fit"]
    assert [(report.kind, report.evaluator) for report in searches] == [("search", "fused")]
    assert [report.evaluator for report in fits] == ["fused"] * len(objective.split())
    model = client._generation_strategy.adapter.generator.surrogate.model
    for member in getattr(model, "models", [model]):
        assert type(member) is SaasFullyBayesianSingleTaskGP and member.pyro_model.use_input_warping
        assert member.num_mcmc_samples == 2  # So the config's `mll_options` have arrived.


def stock_quality_client():
    settings = GenerationStrategyDispatchStruct(method="quality", initialization_budget=5)
    return start(strategy=shortened(choose_generation_strategy(settings)))


def test_axs_own_quality_strategy_keeps_botorchs_nuts(monkeypatch):
    def stop(model, **keywords):
        raise InterruptedError(keywords["num_samples"])

    monkeypatch.setattr(utils, "fit_fully_bayesian_model_nuts", stop)
    with pytest.raises(InterruptedError, match="8"):
        suggest(stock_quality_client())


def test_axs_own_quality_strategy_follows_the_patch():
    client = stock_quality_client()
    with patch():
        _, reports = suggest(client)
    assert [(r.kind, r.evaluator) for r in reports] == [("fit", "fused"), ("search", "fused")]


def with_objectives(names):
    client = Client(random_seed=0)
    client.configure_experiment(FLOATS)
    client.configure_optimization(", ".join(names))
    client.set_generation_strategy(small_strategy())
    for _ in range(5):
        ((index, p),) = client.get_next_trials(1).items()
        client.complete_trial(index, {k: p["x"] - (i - 1) * p["y"] for i, k in enumerate(names)})
    return client


def test_five_objectives_are_fused():
    assert [report.evaluator for report in suggest(with_objectives("abcde"))[1]] == ["fused"]


@pytest.mark.skipif(loops is None, reason="the loops are not built")
def test_three_objectives_make_their_cells_with_the_loops(monkeypatch):
    monkeypatch.setattr(box_decomposition, "update_local_upper_bounds_incremental", None)
    client = with_objectives("abc")
    for _ in range(2):  # The second time, a point is pending.
        assert [report.evaluator for report in suggest(client)[1]] == ["fused"]


def test_exact_outcomes_around_the_optimum_of_a_small_grid_stay_cheap(monkeypatch):
    """Every search then ends at an observed point, where round-off decides on the jitter."""
    client = Client(random_seed=0)
    client.configure_experiment([integer("a", 5), integer("b", 5), choice("k", ["x", "y", "z"])])
    client.configure_optimization("y")
    around = [(a, b, 2) for a in (3, 4, 5) for b in (0, 1, 2)]
    for a, b, k in [*around, (5, 1, 1), (5, 1, 0), (0, 4, 0), (2, 2, 1), (3, 5, 0)]:
        trial = client.attach_trial({"a": a, "b": b, "k": "xyz"[k]})
        client.complete_trial(trial, {"y": (-((a - 5.0) ** 2) - (b - 1) ** 2 + 3 * k, 0.0)})
    client.configure_generation_strategy(initialization_budget=5, initialize_with_center=False)
    rows, call = [], Autograd.__call__
    monkeypatch.setattr(Autograd, "__call__", lambda f, X, g: rows.append(len(X)) or call(f, X, g))
    with patch():
        _, reports = suggest(client)
    assert not any("mixes" in (report.fallback_reason or "") for report in reports)
    assert 0 < sum(rows) < 1024 * (len(reports) - 1)  # Fewer than the searches' raw samples.


@pytest.mark.parametrize("patched", [False, True])
def test_unordered_choices_are_searched_as_categories(patched):
    parameters = [*FLOATS, choice("c", ["a", "bb", "ccc"]), choice("d", ["a", "bb", "ccc", "dddd"])]
    stock = choose_generation_strategy(GenerationStrategyDispatchStruct(initialization_budget=5))
    client = start(parameters, strategy=stock if patched else None)
    with patch() if patched else nullcontext():
        _, reports = suggest(client)
    report = reports[-1]
    real = [one for one in report.added_restarts if np.isin(one.x[0, 2:], (0, 1)).all()]
    assert len({one.x[0, 2:].tobytes() for one in real if one.x[0, 2:].sum() == 2}) == 12
    assert report.value >= max(one.value for one in real if one.x[0, 2:].sum() == 2) - 1e-6
