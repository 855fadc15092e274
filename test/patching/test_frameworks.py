"""The real frameworks under `patch()`."""

import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec

import pytest
import torch

from botorch_dbe import patch, record, same_as_botorch
from botorch_dbe.benchmarks.framework_workloads import FRAMEWORK_WORKLOADS, FrameworkWorkload

pytestmark = pytest.mark.slow

frameworks = pytest.importorskip("botorch_dbe.benchmarks.frameworks")

N = 12
COMMON = ["default", "constrained", "two objectives"]
CASES = {
    "ax": [*COMMON, "categorical"],
    "baybe": [*COMMON, "task", "categorical"],
    "bofire": [*COMMON, "task", "categorical"],
    "xopt": COMMON,
    "optuna_integration": [*COMMON, "categorical"],
}
INSTALLED = [package for package in CASES if find_spec(package)]


def _with_few_starts(optimizer, *args, **kwargs):
    return optimizer(*args, **kwargs | {"num_restarts": 4, "raw_samples": 64})


@contextmanager
def few_starts(package):
    """BoTorch takes seconds for a framework's usual numbers. Both sides get the same few."""
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{package}.")]
    with pytest.MonkeyPatch.context() as changes:
        for module in modules:
            for name in {"optimize_acqf", "optimize_acqf_mixed"} & set(vars(module)):
                changes.setattr(module, name, partial(_with_few_starts, getattr(module, name)))
        yield


def recommend(session):
    torch.manual_seed(0)
    return session.recommend()


def value(session, point):
    torch.manual_seed(0)
    return session.value(point)


@pytest.mark.parametrize(
    ("package", "case"), [(package, case) for package in INSTALLED for case in CASES[package]]
)
def test_a_recommendation(package, case):
    new_session = partial(frameworks.session, package, case, N, seed=0)
    patched = new_session()
    with record() as reports, patch():
        ours = recommend(patched)
    found = {(report.kind, report.evaluator, report.fallback_reason) for report in reports}
    assert found == {("fit", "fused", None), ("search", "fused", None)}

    x = [ours[name] for name in frameworks.NAMES]
    assert min(x) >= 0 and max(x) <= 1
    if case == "constrained":
        # Xopt and Optuna learn the constraint from data, so they can only expect to meet it.
        learnt = package in ("xopt", "optuna_integration")
        assert sum(x) <= frameworks.LIMIT + (0.25 if learnt else 1e-6)
    if case in ("task", "categorical"):
        assert ours["c"] in frameworks.LABELS[: 1 if case == "task" else 3]
    # The judge is the unpatched framework. By default, our fit may end in another local optimum.
    with few_starts(package), record() as reports:
        plain, same = new_session(), new_session()
        theirs = recommend(plain)
        assert not reports
        with patch(), same_as_botorch():
            ours = recommend(same)
    assert value(plain, ours) >= value(plain, theirs) - 0.05


def baybe_batch(data, targets):
    from baybe import Campaign, parameters
    from baybe.objectives import ParetoObjective
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    inputs = [parameters.NumericalDiscreteParameter(name, LEVELS) for name in ("x0", "x1")]
    inputs.append(parameters.TaskParameter("c", frameworks.LABELS, active_values=["a"]))
    goals = [NumericalTarget(name, minimize=True) for name in targets]
    campaign = Campaign(
        SearchSpace.from_product(inputs), ParetoObjective(goals) if goals[1:] else goals[0]
    )
    campaign.add_measurements(data)
    return campaign.recommend(4, pending_experiments=data[["x0", "x1", "c"]][:1])


def bofire_batch(data, targets):
    from bofire.data_models.domain.api import Domain
    from bofire.data_models.features import api as features
    from bofire.data_models.strategies.api import MoboStrategy, SoboStrategy
    from bofire.strategies import api as strategies

    inputs = [features.DiscreteInput(key=name, values=LEVELS) for name in ("x0", "x1")]
    inputs.append(features.CategoricalInput(key="c", categories=frameworks.LABELS))
    domain = Domain.from_lists(inputs, [features.ContinuousOutput(key=name) for name in targets])
    strategy = strategies.map(
        (MoboStrategy if targets[1:] else SoboStrategy)(domain=domain, seed=0)
    )
    strategy.tell(data)
    return strategy.ask(4)


LEVELS = [0.0, 0.25, 0.5, 0.75, 1.0]


@pytest.mark.parametrize("targets", [["y"], ["y", "z"]], ids=len)
@pytest.mark.parametrize("batch", [baybe_batch, bofire_batch])
def test_a_batch_from_a_list_is_one_search(batch, targets):
    pytest.importorskip(batch.__name__.removesuffix("_batch"))
    data = frameworks.observations("task", N, 0).assign(z=lambda table: table["x0"] - table["x1"])
    data[["x0", "x1"]] = (4 * data[["x0", "x1"]]).round() / 4
    with patch(), record() as reports:
        picks = batch(data[["x0", "x1", "c", *targets]], targets)
    searches = [(one.evaluator, one.fallback_reason) for one in reports if one.kind == "search"]
    assert searches == [("fused", None)] and len(picks.drop_duplicates(["x0", "x1", "c"])) == 4


OPEN = """
import gc, json, pickle, sys
from pathlib import Path
sys.modules["botorch_dbe"] = None

def ax(saved):
    from ax.api.client import Client
    return len(Client._from_json_snapshot(json.loads(saved)).summarize())

def baybe(saved):
    from baybe import Campaign
    return len(Campaign.from_json(saved.decode()).measurements)

def bofire(saved):
    import base64, io, torch
    model = torch.load(io.BytesIO(base64.b64decode(saved)), weights_only=False)
    return len(model.train_targets)

def xopt(saved):
    return len(pickle.loads(saved).model.models[0].train_targets)

def optuna_integration(saved):
    return len(pickle.loads(saved).trials)

for package in sys.argv[1:]:
    gc.freeze()
    print(globals()[package](Path(package).read_bytes()))
"""


def test_what_is_saved_under_the_patch_opens_without_us(tmp_path):
    for package in INSTALLED:
        with patch():
            session = frameworks.session(package, "default", N, seed=0)
            session.recommend()
            saved = session.save()
        (tmp_path / package).write_bytes(saved.encode() if isinstance(saved, str) else saved)
    command = [sys.executable, "-c", OPEN, *INSTALLED]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    # Ax and Optuna count the recommendation as a trial.
    expected = [N + (package in ("ax", "optuna_integration")) for package in INSTALLED]
    assert list(map(int, done.stdout.split())) == expected


@pytest.mark.skipif("xopt" not in FRAMEWORK_WORKLOADS, reason="needs Xopt")
def test_a_benchmark_row_patches_our_side_only():
    row, scores = FrameworkWorkload("Xopt", "xopt", n=N), []
    for ours in (False, True):
        call = row.prepare(ours, 0)
        with record() as reports:
            scores.append(call.score(call.run()))
        assert bool(reports) == ours
    assert scores[1] == pytest.approx(scores[0], abs=0.05)
