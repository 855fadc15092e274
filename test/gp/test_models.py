"""Every model under every acquisition function, against BoTorch's values and gradients."""

import os
import zlib

import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation
from helpers import assert_matches_autograd
from models import MODELS
from set_ups import FUNCTIONS, random_set_up
from torch.autograd.functional import hessian, jacobian

from botorch_dbe import accelerate

ROUNDS = int(os.environ.get("MODEL_ROUNDS", 1))


def botorch_can(acqf, X):
    try:
        values = acqf(X)
        return bool(values.isfinite().all() and values.equal(acqf(X)))
    except (RuntimeError, NotImplementedError, ValueError, IndexError, AttributeError):
        return False


@pytest.mark.parametrize("round_", range(ROUNDS))
@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_values_and_gradients(model, function, round_):
    seed = zlib.crc32(f"{model} {function} {round_}".encode())
    set_up = random_set_up(seed, model, function, benign=True)
    acqf, X = set_up.acqf, set_up.points(3)
    if not botorch_can(acqf, X):
        pytest.skip("BoTorch has no value for this combination, or a random one")
    correlated = model == "output tasks" and hasattr(acqf, "X_baseline")
    correlated = correlated and acqf.model.num_outputs > 1 and not hasattr(acqf.model, "models")
    expected = "lean" if correlated and len(acqf.X_baseline) else "fused"
    assert_matches_autograd(acqf, X, expected, tolerance=1e-5, everywhere=True)


class Moments(PosteriorStandardDeviation):
    """A user's own function of all that a posterior holds."""

    def __init__(self, model, **keywords):
        torch.nn.Module.__init__(self)
        self.model, self.keywords = model, keywords

    def forward(self, X):
        posterior = self.model.posterior(X, **self.keywords)
        parts = posterior.mean, posterior.variance, posterior.distribution.covariance_matrix
        flat = torch.cat([part.flatten(1) for part in parts], 1)
        return flat @ torch.arange(flat.shape[1], dtype=X.dtype).sin()


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("function", ["qSR", "qLogEHVI"])
@pytest.mark.parametrize("model", MODELS)
def test_the_lean_posterior(model, function, noise):
    set_up = random_set_up(zlib.crc32(f"{model} {function}".encode()), model, function, benign=True)
    gp = set_up.acqf.model
    renumbered = any(getattr(one, "_task_mapper", None) is not None for one in gp.modules())
    expected = "autograd" if noise and renumbered else "lean"
    acqf, X = Moments(gp, observation_noise=noise), set_up.draw.points(3, 2)
    if not botorch_can(acqf, X):
        pytest.skip("BoTorch has no such posterior")
    assert_matches_autograd(acqf, X, expected, tolerance=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_second_derivatives_of_the_lean_posterior(model):
    set_up = random_set_up(1, model, "qSR", benign=True)
    acqf, X = Moments(set_up.acqf.model), set_up.draw.points(1, 1)
    step = 1e-5 * X.new_tensor([1.0, -0.5, 0.0])  # GPyTorch's Matérn has no second derivative.
    change = jacobian(acqf, X + step) - jacobian(acqf, X - step)
    ours = hessian(accelerate(acqf), X).reshape(3, 3) @ (2 * step)
    torch.testing.assert_close(ours[:2], change.reshape(3)[:2], rtol=1e-3, atol=1e-8)
