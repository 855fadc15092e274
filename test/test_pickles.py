"""What users pickled with a released version opens, whole."""

import pickle
from pathlib import Path

import pytest
from helpers import log_ei, starts

import botorch_dbe
from botorch_dbe import Report, StopReason, accelerate


@pytest.fixture(scope="module")
def saved():
    return pickle.loads((Path(__file__).parent / "data" / "pickle_0.2.pkl").read_bytes())


def test_reports(saved):
    fit, search = saved["reports"]
    assert isinstance(fit, Report) and (fit.kind, search.kind) == ("fit", "search")
    assert list(map(repr, saved["reports"])) == saved["printed"]
    for restart in search.restarts:
        assert restart.stop_reason is StopReason.CONVERGED
        assert restart.path.shape == (restart.evaluations, 1, 2)


def test_reports_from_before_nuts_fits_have_no_diagnostics(saved):
    for report in saved["reports"]:
        assert report.divergences is None and report.effective_sample_size is None


def test_reports_from_before_added_starts_have_none(saved):
    for report in saved["reports"]:
        assert not report.added_restarts and report.added_gain is report.rescue_gain is None


def test_a_nuts_fit_and_its_report():
    saved = pickle.loads((Path(__file__).parent / "data" / "pickle_0.3.pkl").read_bytes())
    (report,) = saved["reports"]
    assert [repr(report)] == saved["printed"]
    assert (report.divergences, report.effective_sample_size) == saved["diagnostics"]
    assert saved["fit"] is botorch_dbe.fit_fully_bayesian_model_nuts_fused
    assert isinstance(saved["error"], AttributeError)


def test_reports_of_a_rescue_and_of_added_restarts():
    saved = pickle.loads((Path(__file__).parent / "data" / "pickle_0.4.pkl").read_bytes())
    assert list(map(repr, saved["reports"])) == saved["printed"]
    fit, search = saved["reports"]
    assert fit.rescue_gain == saved["rescue"] > 0
    assert (len(search.added_restarts), search.added_gain) == saved["added"]
    assert search.added_gain > 0 and saved["switch"] is botorch_dbe.same_as_botorch


def test_reports_with_a_value_and_a_device(saved):
    assert {(report.value, report.device) for report in saved["reports"]} == {(None, "cpu")}
    saved = pickle.loads((Path(__file__).parent / "data" / "pickle_0.5.pkl").read_bytes())
    assert list(map(repr, saved["reports"])) == saved["printed"]
    found = [(report.value, report.device) for report in saved["reports"]]
    assert found == [(saved["value"], "cpu"), (saved["value"], "cuda")]


def test_public_functions_and_classes(saved):
    assert len(saved["public"]) == 12
    assert all(one is getattr(botorch_dbe, name) for name, one in saved["public"].items())


def test_errors(saved):
    assert [error.args for error in saved["errors"]] == [("message",)] * 10


def test_an_accelerated_function(saved):
    acqf, X = log_ei(), starts(4, 1, 3)
    assert saved["view"](acqf)(X).equal(accelerate(acqf)(X))
