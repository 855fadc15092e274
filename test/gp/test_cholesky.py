"""Roots of covariances that are singular to round-off."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from helpers import data, gp, sampler

from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend


@pytest.mark.parametrize("xp", [COMPILED, NUMPY, TorchBackend(torch.device("cpu"))])
@pytest.mark.parametrize("cache_root", [True, False])
def test_large_outcomes_have_finite_values_at_the_baseline(xp, cache_root):
    X, Y = data()
    acqf = qLogNoisyExpectedImprovement(
        gp(X, 1e10 * Y), X, sampler(16), prune_baseline=False, cache_root=cache_root
    )
    fused = Fused(acqf, xp, 1, 3, True)
    values, gradients = fused(X[:, None].numpy(), True)
    assert np.isfinite(values).all() and np.isfinite(gradients).all()
    beside = X[:, None] + 1e-2
    np.testing.assert_allclose(fused(beside.numpy(), False)[0], acqf(beside).detach(), rtol=1e-6)
