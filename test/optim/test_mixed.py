import pytest
import torch
from botorch.exceptions.errors import CandidateGenerationError, UnsupportedError
from botorch.exceptions.warnings import OptimizationWarning
from botorch.optim import optimize_acqf_mixed
from helpers import F64, Function, close, cube, linear, log_ei, nearest_to, q_log_ei, q_log_nei

from botorch_dbe import optimize_acqf_mixed_decoupled, record

LEVELS = [{0: value} for value in (0.0, 0.5, 1.0)]


def mixed(acqf, levels=LEVELS, q=1, d=3, **kwargs):
    return optimize_acqf_mixed_decoupled(acqf, cube(d), q, 4, levels, 32, **kwargs)


@pytest.mark.parametrize(
    ("make", "q", "arguments"),
    [
        (log_ei, 1, {}),
        (log_ei, 1, {"return_best_only": False}),
        (log_ei, 1, {"return_acq_values": False}),
        (log_ei, 1, {"post_processing_func": lambda X: X.round(decimals=1)}),
        (log_ei, 1, {"batch_initial_conditions": torch.full((2, 1, 3), 0.4, dtype=F64)}),
        (q_log_ei, 2, {}),
        (q_log_nei, 3, {}),
    ],
)
@pytest.mark.same_as_botorch
def test_same_as_botorch(device, make, q, arguments):
    arguments = {k: v.to(device) if torch.is_tensor(v) else v for k, v in arguments.items()}
    answers = []
    for function in (optimize_acqf_mixed, optimize_acqf_mixed_decoupled):
        torch.manual_seed(2)
        answers.append(
            function(make(device=device), cube(3, device=device), q, 4, LEVELS, 32, **arguments)
        )
    torch.testing.assert_close(answers[1], answers[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{}, {"with_grad": False}])
@pytest.mark.same_as_botorch
def test_levels_of_any_size_share_one_active_set(options):
    levels = [{0: 0.0}, {1: 0.45, 2: 0.6}, {0: 0.9, 1: 0.9, 2: 0.9}, {-1: 0.0}]
    with record() as reports:
        X, _ = mixed(nearest_to(0.2, 0.4, 0.6), levels, options=options)
    close(X, [[0.2, 0.45, 0.6]])
    assert [report.batch_sizes[0] for report in reports] == [13]


@pytest.mark.parametrize(
    "constraints",
    [
        {"inequality_constraints": [linear([0, 1], [-1.0, -1.0], -0.8)]},
        {"equality_constraints": [linear([0, 1], [1.0, 1.0], 0.8)]},
        {"nonlinear_inequality_constraints": [(lambda x: 0.8 - x[0] - x[1], True)]},
    ],
)
def test_an_impossible_level_is_skipped(constraints):
    with pytest.warns(OptimizationWarning, match="1 of the 3"):
        X, _ = mixed(nearest_to(0.9, 0.9, 0.5), **constraints)
    close(X, [[0.5, 0.3, 0.5]], atol=1e-3)
    with pytest.raises(CandidateGenerationError, match="fixed_features_list"):
        mixed(nearest_to(0.9, 0.9, 0.5), [{0: 0.9}, {0: 1.0}], **constraints)


def test_a_level_with_no_finite_value_is_skipped():
    acqf = Function(lambda X: (X[..., 0].log() - (X[..., 1] - 0.3) ** 2).sum(-1))
    with pytest.warns(OptimizationWarning, match="1 of the 3"):
        close(mixed(acqf, d=2)[0], [[1.0, 0.3]])


def test_bad_input():
    with pytest.raises(ValueError, match="fixed_features_list"):
        mixed(log_ei(), [])
    with pytest.raises(ValueError, match=r"fixed_features_list\[1\]"):
        mixed(log_ei(), [{0: 0.0}, {3: 0.0}])
    with pytest.raises(NotImplementedError, match="return_best_only"):
        mixed(q_log_ei(), q=2, return_best_only=False)
    with pytest.raises(UnsupportedError, match="pending"):
        mixed(log_ei(), q=2)
    across = {"equality_constraints": [linear([[0, 1], [1, 1]], [1.0, 1.0], 1.0)]}
    with pytest.raises(UnsupportedError, match="across"):
        mixed(q_log_ei(), q=2, batch_initial_conditions=torch.full((2, 2, 3), 0.5), **across)
