"""Ensembles, whose sampler draws other members for each row, and functions that mix their rows."""

import warnings

import pytest
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.generation.gen import gen_candidates_scipy
from botorch.models.ensemble import EnsembleModel
from helpers import F64, Function, close, cube, data, gp, reported, sampler

from botorch_dbe import (
    gen_candidates_decoupled,
    optimize_acqf_decoupled,
    optimize_acqf_mixed_alternating_decoupled,
    optimize_acqf_mixed_decoupled,
    record,
)


class Bowls(EnsembleModel):
    _num_outputs = 1

    def __init__(self):
        super().__init__()
        self.centres = 0.6 + 0.05 * torch.randn(20, 1, 3, dtype=F64)

    def forward(self, X):
        return -(X.unsqueeze(-3) - self.centres).square().sum(-1, keepdim=True)


@pytest.fixture
def acqf():
    torch.manual_seed(4)
    return qLogExpectedImprovement(Bowls(), best_f=-0.5)


def optimum(acqf):
    return acqf.model.centres.mean(0)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        {"options": {"with_grad": False}},
        {"options": {"with_grad": False, "batch_limit": 2}},
        {"options": {"with_grad": False}, "timeout_sec": 600},
        {"options": {"method": "Nelder-Mead"}},
    ],
)
def test_without_gradients(acqf, given, hidden):
    function = Function(lambda X: acqf(X)) if hidden else acqf
    X, _, report = reported(function, cube(3), 1, 5, 16, **given)
    close(X, optimum(acqf), atol=0.005)
    assert all(restart.stop_reason.normal for restart in report.restarts)


def test_with_gradients_a_restart_keeps_its_samples_as_others_end(acqf):
    X, _, report = reported(acqf, cube(3), 1, 5, 16)
    close(X, optimum(acqf), atol=0.005)
    ends = torch.stack([torch.from_numpy(restart.x) for restart in report.restarts])
    assert len(set(report.batch_sizes)) > 1
    close(acqf(ends), [restart.value for restart in report.restarts], atol=1e-12)


def test_the_other_entry_points(acqf):
    options = {"with_grad": False}
    X, _ = optimize_acqf_mixed_decoupled(acqf, cube(3), 1, 2, [{0: 0.6}, {0: 0.0}], 16, options)
    close(X[:, 1:], optimum(acqf)[:, 1:], atol=0.005)
    X, _ = gen_candidates_decoupled(
        torch.full((1, 1, 3), 0.4, dtype=F64), acqf, 0, 1, options=options
    )
    close(X[0], optimum(acqf), atol=0.005)


def peaks(X):
    return (9 * X).sin().sum((-1, -2)) + X.sum((-1, -2))


MIXTURES = {
    "mean": lambda v: v - 0.5 * v.mean(),
    "max": lambda v: v - 0.1 * v.max(),
    "neighbour": lambda v: v + 0.3 * v.roll(1),
    "earlier rows": lambda v: v + 0.01 * (v.cumsum(0) - v),
    "size": lambda v: v / len(v),
}
FEW = {"q": 1, "num_restarts": 4, "raw_samples": 16}


def assert_values_alone(function, X, values):
    rows = X.reshape(-1, 1, 1, X.shape[-1])
    close(values.reshape(-1), torch.cat([function(row) for row in rows]).detach(), atol=1e-9)


@pytest.mark.parametrize("name", MIXTURES)
def test_each_restart_of_a_mixing_function_has_its_value_alone(name):
    function = Function(lambda X: MIXTURES[name](peaks(X)))
    with record() as reports:
        X, values = optimize_acqf_decoupled(function, cube(2), **FEW, return_best_only=False)
    assert_values_alone(function, X, values)
    assert "mixes the rows" in reports[0].fallback_reason


@pytest.mark.parametrize(
    "call",
    [
        lambda f: optimize_acqf_decoupled(f, cube(2), **FEW),
        lambda f: optimize_acqf_decoupled(f, cube(2), **FEW, gen_candidates=gen_candidates_scipy),
        lambda f: optimize_acqf_mixed_decoupled(f, cube(2), **FEW, fixed_features_list=[{0: 0.2}]),
        lambda f: optimize_acqf_mixed_alternating_decoupled(f, cube(2), {0: [0, 0.2, 1]}, **FEW),
        lambda f: gen_candidates_decoupled(torch.rand(4, 1, 2, dtype=F64), f, 0.0, 1.0),
    ],
    ids=["plain", "hook", "mixed", "alternating", "gen_candidates"],
)
def test_every_entry_point_notices_mixed_rows(call):
    function = Function(lambda X: MIXTURES["size"](peaks(X)))
    assert_values_alone(function, *call(function))


def test_mixed_rows_are_noticed_before_the_time_runs_out(monkeypatch):
    function = Function(lambda X: MIXTURES["size"](peaks(X)))
    monkeypatch.setattr("botorch_dbe.engine.deadline.monotonic", lambda: len(function.batches))
    assert_values_alone(
        function, *optimize_acqf_decoupled(function, cube(2), **FEW, timeout_sec=20)
    )


class Centred(AcquisitionFunction):
    def forward(self, X):
        return MIXTURES["mean"](self.model.posterior(X).mean.sum((-1, -2)))


@pytest.mark.parametrize("evaluator", ["lean", "fused"])
def test_mixed_rows_behind_a_fast_evaluator(evaluator):
    function = Centred(gp(*data()))
    if evaluator == "fused":
        objective = GenericMCObjective(lambda Y, X=None: Y[..., 0] / Y.shape[1])
        function = qLogExpectedImprovement(function.model, 0.0, sampler(8), objective)
    starts = torch.rand(4, 1, 3, dtype=F64)
    found = gen_candidates_decoupled(starts, function, 0.0, 1.0, options={"maxiter": 2})
    assert_values_alone(function, *found)


def test_a_noisy_function_does_not_count_as_mixing():
    function = Function(lambda X: peaks(X) + 1e-3 * torch.rand(len(X), dtype=F64))
    with record() as reports, warnings.catch_warnings(action="ignore"):
        optimize_acqf_decoupled(function, cube(2), **FEW, options={"maxiter": 2})
    assert "mixes" not in reports[0].fallback_reason


def test_round_off_at_an_observed_point_does_not_count_as_mixing():
    """There it decides on the jitter, so the value of whole numbers jumps with the batch."""

    class Jumping(AcquisitionFunction):
        def forward(self, X):
            jump = (X == 2).all(-1).all(-1) * (len(X) == 1)
            return self.model.posterior(X).mean.sum((-1, -2)) + jump

    X = torch.cartesian_prod(*2 * [torch.arange(3, dtype=F64)])
    function, grid = Jumping(gp(X, X.sum(-1, keepdim=True))), {0: [0, 1, 2], 1: [0, 1, 2]}
    with record() as reports:
        best, _ = optimize_acqf_mixed_alternating_decoupled(
            function, 2 * cube(2), grid, options={"evaluator": "autograd"}, **FEW
        )
    assert best.tolist() == [[2, 2]]
    assert "mixes" not in reports[0].fallback_reason
