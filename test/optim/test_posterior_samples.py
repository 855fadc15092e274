"""`optimize_posterior_samples` under `patch()`, against BoTorch's own."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.utils import get_optimal_samples
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils.sampling import optimize_posterior_samples
from helpers import F64, close, cube, data, gp, tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from path_models import PATH_MODELS, path_model

from botorch_dbe import patch, record
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.own_rows import FusedPaths, PathObjective, PerRestartFunction, numbered
from botorch_dbe.gp.backend import COMPILED
from botorch_dbe.optim import posterior_samples
from botorch_dbe.patching import swap
from botorch_dbe.patching.tally import Tally


def drawn(model, *shape):
    with patch():  # It draws the same paths sooner.
        return get_matheron_path_model(model, torch.Size(shape), ensemble_as_batch=True)


def curved(Y):
    return Y[..., 0] - 0.1 * Y[..., -1] ** 2


def ours(call):
    torch.manual_seed(1)
    with patch(), record() as reports:
        return *call(), reports[0]


def compare(call, evaluator="fused", atol=1e-6):
    """The same shapes, dtypes and random draws as BoTorch's, and values that are no worse."""
    torch.manual_seed(1)
    their_X, theirs = call()
    state = torch.get_rng_state()
    X, values, report = ours(call)
    assert torch.get_rng_state().equal(state)
    assert report.evaluator == evaluator, report.fallback_reason
    assert (X.shape, X.dtype) == (their_X.shape, their_X.dtype)
    assert (values.shape, values.dtype) == (theirs.shape, theirs.dtype)
    assert (values > theirs - atol).all()
    return X, values, report


@pytest.mark.parametrize("name", PATH_MODELS)
@settings(max_examples=2)
@given(seed=st.integers(0, 999), shape=st.sampled_from([(), (3,), (2, 2)]))
def test_values_and_gradients(name, seed, shape):
    paths = drawn(path_model(name, seed), *shape)
    objective = PathObjective(paths, curved if paths.num_outputs > 1 else None, 3)
    starts = torch.rand(*paths.batch_shape, 3, 1, 3, dtype=F64)
    X, points = numbered(starts.view(-1, 1, 3).numpy()), torch.rand(7, 3, dtype=F64)
    fast = FusedPaths(objective, points, COMPILED)
    real = Autograd(PerRestartFunction(objective, starts), F64, starts.device)
    close(fast.raw_values, objective.on_every_path(points).detach(), 1e-8, 1e-8)
    for active in (X, X[1::2]):
        found, true = fast(active, True), real(active, True)
        np.testing.assert_allclose(found[0], true[0], rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(found[1], true[1], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["plain", "log", "ensemble", "batched"])
def test_the_optima_are_no_worse(name):
    bounds = tensor([[0.1, 0.0, 0.4], [0.7, 1.0, 0.9]])
    X, _, report = compare(partial(get_optimal_samples, path_model(name), bounds, 2, 256, 5))
    assert ((bounds[0] <= X) & (bounds[1] >= X)).all()
    assert report.batch_sizes[0] == len(report.restarts) == 5 * X[..., 0].numel()
    assert report.batch_sizes[-1] < report.batch_sizes[0]


def test_a_posterior_transform_and_the_outputs_that_are_returned():
    transform = ScalarizedPosteriorTransform(tensor([1.0, -2.0]))
    call = partial(get_optimal_samples, path_model("list"), cube(3), 2, 256, 4, transform)
    _, values, _ = compare(partial(call, return_transformed=True))
    _, outputs, _ = ours(call)
    close(outputs.detach() @ transform.weights, values[:, 0], atol=1e-9)


def test_each_path_may_have_a_transform_of_its_own():
    paths, weights = drawn(path_model("two outputs"), 2), tensor([[[1.0, 0.0]], [[0.2, -1.0]]])
    scalarized = lambda Y: (weights * Y).sum(-1)  # noqa: E731
    compare(partial(optimize_posterior_samples, paths, cube(3), 256, 4, scalarized, True))


def test_one_restart_with_a_transform():
    paths = drawn(path_model("two outputs"), 2)
    X, values, report = ours(
        partial(optimize_posterior_samples, paths, cube(3), 16, 1, curved, True)
    )
    assert report.evaluator == "fused"
    close(values, curved(paths(X[:, None])).detach())


def test_float32():
    model = gp(*data(n=40, dtype=torch.float32), lengthscale=1.5)
    compare(partial(get_optimal_samples, model, cube(3, torch.float32), 2, 64, 3), atol=1e-2)


@pytest.mark.parametrize("width, size", [(1e-4, 1.0), (1e5, 1.0), (1.0, 1e-7), (1.0, 1e7)])
def test_the_units_do_not_matter(width, size):
    X, Y = data()

    def optima(width, size):
        model = gp(width * X, size * Y)
        return ours(partial(get_optimal_samples, model, width * cube(3), 2, 64, 3))[1] / size

    close(optima(width, size), optima(1.0, 1.0).detach(), atol=2e-2 if size < 1 else 1e-6)


def test_a_feature_with_equal_bounds_and_no_grad_mode():
    bounds = tensor([[0.0, 0.5, 0.0], [1.0, 0.5, 1.0]])
    with torch.inference_mode():
        X, _, report = ours(partial(get_optimal_samples, path_model("log"), bounds, 2, 64, 3))
    assert (X[:, 1] == 0.5).all() and report.evaluator == "fused"


def test_any_function_goes_through_autograd():
    peaks = tensor([[[0.2, 0.3, 0.9]], [[0.7, 0.1, 0.5]]])
    paths = lambda X: -(X - peaks).square().sum(-1, keepdim=True)  # noqa: E731
    X, _, report = compare(partial(optimize_posterior_samples, paths, cube(3), 32, 3), "autograd")
    close(X, peaks[:, 0])
    assert "no closed form" in report.fallback_reason


def test_a_closed_form_that_is_wrong_is_caught(monkeypatch):
    paths = drawn(path_model("plain"), 2)
    kind, forward = type(paths), type(paths).forward
    monkeypatch.setattr(kind, "forward", lambda self, X: -forward(self, X))
    with pytest.warns(SearchWarning, match="the function itself gives"):
        compare(partial(optimize_posterior_samples, paths, cube(3), 128, 3), "autograd")


@pytest.mark.parametrize(
    "name, arguments, message",
    [
        ("plain", (cube(3)[0],), "`bounds`"),
        ("plain", (cube(3).flip(0),), "`bounds`"),
        ("plain", (cube(3), 4, 5), "`raw_samples`"),
        ("plain", (cube(3), 4, 0), "`num_restarts`"),
        ("two outputs", (cube(3), 8, 2), "`sample_transform`"),
        ("plain", (cube(3), 8, 2, torch.Tensor.detach), "no gradient"),
    ],
)
def test_bad_input(name, arguments, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        ours(partial(optimize_posterior_samples, drawn(path_model(name), 2), *arguments))


def test_an_argument_that_we_do_not_know_goes_to_botorch():
    def later_release(paths, bounds, raw_samples=8, num_restarts=2, options=None):
        return options

    optimizer = replaces(later_release, in_its_place=True)(
        posterior_samples.optimize_posterior_samples
    )
    paths = drawn(path_model("plain"), 2)
    with record() as reports:
        assert optimizer(paths, cube(3), 8, 2, {"maxiter": 1}) == {"maxiter": 1}
        assert optimizer(paths, cube(3), options=None)[0].shape == (2, 3)
    assert "`options`" in reports[0].fallback_reason and len(reports[1].restarts) == 4


def test_the_runner_counts_one_search(monkeypatch, tmp_path):
    tally = Tally(tmp_path)
    monkeypatch.setattr(swap, "observers", [tally.observe])
    ours(partial(get_optimal_samples, path_model("plain"), cube(3), 3, 16, 2))
    total, slow = tally.lines(1.0)
    assert "and 1 search in" in total and slow == "no call took a slow path"
