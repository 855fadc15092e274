"""Ax's cross-validation under `patch()`, against its own folds."""

import sys
from importlib import import_module

import pytest
from ax.adapter import cross_validation
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax_helpers import FLOATS, choice, measure
from fresh import printed_by
from numpy.testing import assert_allclose

from botorch_dbe import patch, same_as_botorch
from botorch_dbe.patching.swap import Swap

SPACE = [*FLOATS, RangeParameterConfig("rate", (0.01, 1.0), "float", scaling="log")]
CATEGORY = choice("kind", ["a", "bb", "ccc"])


def fitted(parameters, repeated=False, error=None):
    """An adapter on trials that ended out of order."""
    client = Client(random_seed=0)
    client.configure_experiment(parameters)
    client.configure_optimization("a")
    client.configure_generation_strategy(initialization_budget=9, initialization_random_seed=0)
    trials = client.get_next_trials(7)
    if repeated:
        trials[client.attach_trial(trials[0])] = trials[0]
    for index in reversed(trials):
        value = float(measure(trials[index])["a"])
        client.complete_trial(index, {"a": (value, error * (1 + index)) if error else value})
    with patch():
        return Generators.BOTORCH_MODULAR(experiment=client._experiment)


@pytest.fixture
def folds(monkeypatch):
    """Gains an entry each time that Ax goes fold by fold."""
    calls, original = [], cross_validation._fold_cross_validate
    monkeypatch.setattr(
        cross_validation,
        "_fold_cross_validate",
        lambda **given: calls.append(1) or original(**given),
    )
    return calls


def compare(adapter, **options):
    def results():
        found = cross_validation.cross_validate(adapter, **options)
        return sorted(found, key=lambda one: one.observed.features.trial_index)

    theirs = results()
    with patch():
        ours = results()
    for one, other in zip(ours, theirs, strict=True):
        assert one.observed == other.observed
        assert_allclose(one.predicted.means, other.predicted.means, rtol=1e-6)
        assert_allclose(one.predicted.covariance, other.predicted.covariance, rtol=1e-6)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_string_category_needs_no_folds(noisy, folds):
    adapter = fitted([*SPACE, CATEGORY])
    compare(adapter, use_posterior_predictive=noisy)
    assert len(folds) == 1


@pytest.mark.parametrize("data", [{"repeated": True}, {"error": 0.1}])
def test_the_folds_stay_where_the_closed_form_differs(data, folds):
    compare(fitted([*SPACE, CATEGORY], **data), use_posterior_predictive=True)
    assert len(folds) == 2


def test_what_works_in_ax_stays_as_it_is(folds):
    compare(fitted(FLOATS))
    compare(adapter := fitted([*SPACE, CATEGORY]), untransform=False)
    assert not folds
    with same_as_botorch():
        compare(adapter)
    assert len(folds) == 2


@pytest.mark.parametrize("in_time", [True, False])
def test_a_swap_waits_for_its_module_and_leaves_nothing(in_time, tmp_path, monkeypatch):
    (tmp_path / "awaited.py").write_text("def answer(): return 'theirs'")
    monkeypatch.syspath_prepend(tmp_path)
    finders = list(sys.meta_path)
    with Swap("awaited", "answer", lambda _: lambda: "ours", None, waits=True).applied():
        assert "awaited" not in sys.modules
        assert not in_time or import_module("awaited").answer() == "ours"
    assert import_module("awaited").answer() == "theirs" and sys.meta_path == finders
    del sys.modules["awaited"]


def test_the_patch_does_not_import_ax():
    code = "import sys, botorch_dbe; botorch_dbe.patch(); print('ax' in sys.modules)"
    assert printed_by(code) == "False\n"
