"""Bad input gets an error that names the argument; ordinary input keeps working."""

import numpy as np
import pytest
import torch
from botorch.exceptions.errors import BotorchError, UnsupportedError
from helpers import (
    F64,
    Function,
    bumpy,
    close,
    cube,
    linear,
    log_ei,
    nearest_to,
    optimize,
    q_log_ei,
    reported,
    tensor,
)

from botorch_dbe import (
    accelerate,
    gen_candidates_decoupled,
    optimize_acqf_decoupled,
    optimize_acqf_mixed_alternating_decoupled,
)

NAN = float("nan")
ACROSS = [linear([[0, 0], [1, 0]], [1.0, 1.0], 1.0)]
IN_TURN = {"q": 2, "sequential": True}
STARTS = "batch_initial_conditions"


@pytest.mark.parametrize(
    ("error", "name", "arguments"),
    [
        (ValueError, "bounds", {"bounds": cube(3).flip(0)}),
        (ValueError, "bounds", {"bounds": tensor([[0, 0, NAN], [1, 1, 1]])}),
        (ValueError, "bounds", {"bounds": cube(3).T}),
        (ValueError, "bounds", {"bounds": cube(3)[0]}),
        (ValueError, "bounds", {"bounds": cube(3).long()}),
        (ValueError, "bounds", {"bounds": cube(3).tolist()}),
        (ValueError, "bounds", {"bounds": cube(3).to("meta")}),
        (ValueError, "`q`", {"q": 0}),
        (ValueError, "`q`", {"q": 1.5}),
        (ValueError, "num_restarts", {"num_restarts": 0}),
        (ValueError, "raw_samples", {"raw_samples": None}),
        (RuntimeError, "raw_samples", {"raw_samples": 2}),
        (ValueError, "timeout_sec", {"timeout_sec": -1}),
        (ValueError, "timeout_sec", {"timeout_sec": NAN}),
        (BotorchError, STARTS, {STARTS: tensor([[[0.5, NAN, 0.5]]])}),
        (BotorchError, STARTS, {STARTS: tensor([[[0.5, 1.1, 0.5]]])}),
        (ValueError, STARTS, {STARTS: torch.rand(4, 1, 2)}),
        (ValueError, STARTS, {STARTS: torch.rand(3)}),
        (ValueError, STARTS, {STARTS: torch.rand(4, 1, 3, device="meta")}),
        (ValueError, "fixed_features", {"fixed_features": {3: 0.5}}),
        (ValueError, "fixed_features", {"fixed_features": {-4: 0.5}}),
        (ValueError, "fixed_features", {"fixed_features": {0: NAN}}),
        (ValueError, "fixed_features", {"fixed_features": {0: None}}),
        (ValueError, "fixed_features", {"fixed_features": {2: 0.1, -1: 0.2}}),
        (ValueError, "fixed_features", {"fixed_features": {0: torch.rand(3)}}),
        (
            RuntimeError,
            r"inequality_constraints\[0\]",
            {"inequality_constraints": [linear([3], [1.0], 0)]},
        ),
        (ValueError, r"`equality_constraints\[0\]", {"equality_constraints": ACROSS}),
        (ValueError, "equality_constraints", {"equality_constraints": [linear([0, 1], [1.0], 0)]}),
        (ValueError, "equality_constraints", {"equality_constraints": [linear([0], [1.0], NAN)]}),
        (ValueError, "nonlinear", {"nonlinear_inequality_constraints": [lambda x: x[0]]}),
        (ValueError, "acq_function", {"acq_function": None}),
        (ValueError, "acq_function", {"acq_function": Function(lambda X: X.sum(-2))}),
        (ValueError, "acq_function", {"acq_function": Function(lambda X: X.sum())}),
        (RuntimeError, "with_grad", {"acq_function": Function(lambda X: X.detach()[:, 0, 0])}),
        (ValueError, "acq_function.*meta", {"acq_function": log_ei().to("meta")}),
        (ValueError, "acq_function_sequence", {"acq_function_sequence": [bumpy()]}),
        (ValueError, "evaluator", {"options": {"evaluator": "fast"}}),
        (ValueError, "scaling", {"options": {"scaling": True}}),
        (ValueError, "batch_limit", {"options": {"batch_limit": 0}}),
        (ValueError, "method", {"options": {"method": "BFGS"}}),
        (ValueError, "eta", {"options": {"eta": -1}}),
        (ValueError, "maxiter", {"options": {"maxiter": NAN}}),
        (ValueError, "maxiter", {"options": {"maxiter": "50"}}),
        (ValueError, "ftol", {"options": {"ftol": torch.ones(2)}}),
        (ValueError, "post_processing_func", {"post_processing_func": lambda X: X[0]}),
        (ValueError, "ic_generator", {"ic_generator": lambda **_: None}),
        (ValueError, "generator", {"generator": lambda n, q, seed: torch.rand(n, 3)}),
        (TypeError, "num_restart", {"num_restart": 3}),
        (UnsupportedError, "across points", {**IN_TURN, "equality_constraints": ACROSS}),
        (UnsupportedError, STARTS, {**IN_TURN, STARTS: torch.rand(4, 2, 3)}),
        (UnsupportedError, "pending", {**IN_TURN, "acq_function": log_ei()}),
        (NotImplementedError, "return_best_only", {**IN_TURN, "return_best_only": False}),
    ],
)
def test_bad_input(error, name, arguments):
    usual = {
        "acq_function": q_log_ei(),
        "bounds": cube(3),
        "q": 1,
        "num_restarts": 4,
        "raw_samples": 8,
    }
    with pytest.raises(error, match=name):
        optimize_acqf_decoupled(**(usual | arguments))


def test_bounds_with_too_few_features():
    with pytest.raises(ValueError, match="bounds"):
        optimize(log_ei(), cube(2))


@pytest.mark.parametrize(
    ("error", "name", "arguments"),
    [
        (ValueError, "initial_conditions", {"initial_conditions": torch.rand(2)}),
        (BotorchError, "initial_conditions", {"upper_bounds": -1.0}),
        (ValueError, "lower_bounds", {"lower_bounds": torch.zeros(3)}),
        (ValueError, "lower_bounds", {"lower_bounds": 1.0, "upper_bounds": 0.0}),
        (ValueError, "upper_bounds", {"upper_bounds": torch.ones(2, device="meta")}),
    ],
)
def test_bad_input_to_the_hook(error, name, arguments):
    usual = {"initial_conditions": torch.rand(4, 1, 2), "acquisition_function": bumpy()}
    with pytest.raises(error, match=name):
        gen_candidates_decoupled(**(usual | arguments))


def test_bad_input_to_accelerate():
    with pytest.raises(ValueError, match="acqf"):
        accelerate(log_ei().model)


def test_equal_bounds():
    close(optimize(nearest_to(0.2, 0.2), tensor([[0.5, 0], [0.5, 1]]))[0], [[0.5, 0.2]])
    X, _ = optimize(nearest_to(0.2, 0.2), tensor([[0.5, 1], [0.5, 1]]), return_best_only=False)
    close(X, [[[0.5, 1]]] * 4, atol=0)


@pytest.mark.parametrize("make", [log_ei, q_log_ei])
@pytest.mark.parametrize("evaluator", ["fused", "autograd"])
def test_float32_bounds_with_a_float64_model(make, evaluator):
    options = {"seed": 0, "evaluator": evaluator}
    X, value, _ = reported(make(), cube(3).float(), options=options)
    assert X.dtype == value.dtype == torch.float32
    close(X, optimize(make(), cube(3), options=options)[0], atol=1e-6)


def test_numpy_integers():
    two = np.int64(2)
    X, _ = optimize(
        nearest_to(0.2, 0.2, 0.2), cube(3), two, two, np.int32(8),
        fixed_features={two: np.float32(0.5)},
        options={"maxiter": np.int64(20), "seed": two, "batch_limit": two},
    )  # fmt: skip
    close(X, [[0.2, 0.2, 0.5]] * 2)


@pytest.mark.parametrize("constraints", [None, [linear([0, 1], [1.0, 1.0], 0.5)]])
@pytest.mark.parametrize(
    ("unusual", "for_lbfgsb", "for_slsqp"),
    [
        ({"maxiter": float("inf"), "maxfun": float("inf")}, {}, {}),
        ({"maxiter": 5 / 3}, {"maxiter": 2}, {"maxiter": 1}),
        ({"ftol": torch.tensor(0.125)}, {"ftol": 0.125}, {"ftol": 0.125}),
        ({"eta": torch.tensor([4.0])}, {"eta": 4}, {"eta": 4}),
    ],
)
def test_infinite_fractional_and_tensor_options(unusual, for_lbfgsb, for_slsqp, constraints):
    def search(options):
        options = {"seed": 0, **options}
        return optimize(log_ei(), cube(3), inequality_constraints=constraints, options=options)[0]

    close(search(unusual), search(for_slsqp if constraints else for_lbfgsb), atol=0)


def test_such_options_in_the_alternating_optimizer():
    options = {"maxiter_init": 2.5, "maxiter_continuous": float("inf"), "tol": torch.tensor(1e-9)}
    X, _ = optimize_acqf_mixed_alternating_decoupled(
        nearest_to(0.9, 0.3), cube(2), {0: [0, 1]}, options=options, num_restarts=2, raw_samples=8
    )
    close(X, [[1.0, 0.3]])


def test_starts_outside_the_bounds_by_round_off():
    starts = tensor([[[-1e-12, 1 + 1e-12]]])
    close(
        optimize(nearest_to(-1, 2), cube(2), 1, 1, batch_initial_conditions=starts)[0],
        [[0, 1]],
        atol=0,
    )
    assert starts[0, 0, 0] < 0


def test_a_plain_function_and_tensors_that_require_gradients():
    starts = torch.rand(2, 1, 2, dtype=F64, requires_grad=True)
    X, _ = optimize(
        nearest_to(0.2, 0.7).function, cube(2).requires_grad_(), batch_initial_conditions=starts
    )
    close(X, [[0.2, 0.7]])
