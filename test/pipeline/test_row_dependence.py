"""Ensembles, whose sampler draws other members for each row of a batch."""

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.ensemble import EnsembleModel
from helpers import F64, Function, close, cube, reported

from botorch_dbe import gen_candidates_decoupled, optimize_acqf_mixed_decoupled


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
