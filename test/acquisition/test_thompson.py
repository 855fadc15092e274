"""Acquisition functions of sample paths, against BoTorch's own values and gradients."""

import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qSimpleRegret
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import get_matheron_path_model
from helpers import (
    F64,
    assert_matches_autograd,
    close,
    cube,
    data,
    gp,
    overridden,
    reported,
    tensor,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from path_models import PATH_MODELS, path_model

from botorch_dbe import accelerate, patch, record

CURVED = GenericMCObjective(lambda Y, X=None: Y[..., 0] - 0.1 * Y[..., -1] ** 2)


def points(q, d=3):
    return torch.rand(5, q, d, dtype=F64)


@pytest.mark.parametrize("name", [name for name in PATH_MODELS if name != "batched"])
@settings(max_examples=2)
@given(seed=st.integers(0, 999), q=st.integers(1, 4))
def test_values_and_gradients(name, seed, q):
    model = path_model(name, seed)
    acqf = PathwiseThompsonSampling(model, CURVED if model.num_outputs > 1 else None)
    with patch():  # It draws the same paths sooner.
        assert_matches_autograd(acqf, points(q))


def test_linear_objectives_and_posterior_transforms():
    model, weights = path_model("two outputs"), tensor([1.0, -0.5])
    assert_matches_autograd(PathwiseThompsonSampling(model, LinearMCObjective(weights)), points(2))
    transform = ScalarizedPosteriorTransform(weights, 0.3)
    assert_matches_autograd(PathwiseThompsonSampling(model, None, transform), points(2))


def test_fixed_features():
    acqf = PathwiseThompsonSampling(path_model("plain"))
    fixed = FixedFeatureAcquisitionFunction(acqf, 3, [1], tensor([0.3]))
    assert_matches_autograd(fixed, points(2, d=2))


@pytest.mark.parametrize("maximize", [True, False])
def test_the_posterior_mean_of_a_path(maximize):
    path = get_matheron_path_model(path_model("Matern"))
    assert_matches_autograd(PosteriorMean(path, maximize=maximize), points(1))


@pytest.mark.parametrize("pending", [0, 1])
@pytest.mark.parametrize("name, objective", [("plain", None), ("list", CURVED)])
def test_the_simple_regret_of_a_path(name, objective, pending):
    path = get_matheron_path_model(path_model(name))
    X_pending = points(1)[0] if pending else None
    acqf = qSimpleRegret(path, objective=objective, X_pending=X_pending)
    assert_matches_autograd(acqf, points(3))


@pytest.mark.parametrize("name", ["plain", "ensemble"])
def test_the_same_seed_draws_the_same_paths_and_finds_as_much(name):
    model, X = path_model(name), points(2)

    def search():
        torch.manual_seed(3)
        acqf = PathwiseThompsonSampling(model)
        _, value = optimize_acqf(acqf, cube(3), q=2, num_restarts=8, raw_samples=128)
        return acqf(X), value

    their_paths, theirs = search()
    with patch(), record() as reports:
        our_paths, ours = search()
    close(our_paths, their_paths, atol=1e-12)
    assert ours > theirs - 1e-5 and reports[0].evaluator == "fused"


def test_float32_passes_the_check():
    acqf = PathwiseThompsonSampling(gp(*data(n=40, dtype=torch.float32), lengthscale=1.5))
    X, value, report = reported(acqf, cube(3, torch.float32), q=2)
    assert report.evaluator == "fused" and value.dtype == torch.float32
    close(value, acqf(X)[0].detach(), atol=1e-2)


def test_accelerate_follows_a_new_draw():
    acqf, X = PathwiseThompsonSampling(path_model("plain")), points(2)
    fast = accelerate(acqf)
    with record() as reports:
        first = fast(X)
        acqf.redraw(2)
        close(fast(X), acqf(X).detach(), atol=1e-9)
    assert (first != fast(X)).all() and [report.evaluator for report in reports] == ["fused"] * 2


def test_another_q_raises_botorchs_error():
    acqf = PathwiseThompsonSampling(path_model("plain"))
    acqf(points(2))
    with pytest.raises(ValueError, match="batch size"):
        reported(acqf, cube(3), q=3)


def with_a_hook():
    acqf = PathwiseThompsonSampling(path_model("plain"))
    acqf(points(1))
    acqf.samples._path["prior_paths"].register_forward_hook(lambda module, X, Y: 2 * Y)
    return acqf


def in_train_mode():
    transform = Normalize(3, bounds=cube(3))
    return PathwiseThompsonSampling(SingleTaskGP(*data(), input_transform=transform))


@pytest.mark.parametrize(
    "make, reason",
    [
        (with_a_hook, "has a hook"),
        (in_train_mode, "train mode"),
        (lambda: overridden(PathwiseThompsonSampling)(path_model("plain")), "no closed form"),
    ],
)
def test_what_has_no_closed_form_says_why(make, reason):
    _, _, report = reported(make(), cube(3), options={"maxiter": 2})
    assert report.evaluator == "autograd" and reason in report.fallback_reason
