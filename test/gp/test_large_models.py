"""With hundreds of observations, we fill GPyTorch's caches by blocks and multiply in a loop."""

from copy import deepcopy

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_dbe.adapters.models import solves
from botorch_dbe.adapters.models.reading import read_model
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.gp.backend import COMPILED


def model_with(n, outputs=1, noise=None):
    torch.manual_seed(n)
    X = torch.rand(n, 3, dtype=torch.float64)
    Y = (5 * X[:, :outputs]).sin()
    return SingleTaskGP(X, Y, None if noise is None else torch.full_like(Y, noise))


@settings(max_examples=15)
@given(n=st.integers(1, 200), batch=st.sampled_from([(), (2,), (2, 1)]))
def test_the_inverse_by_blocks(n, batch):
    torch.manual_seed(n)
    identity = torch.eye(n, dtype=torch.float64)
    A = torch.randn(*batch, n, n, dtype=torch.float64)
    L = torch.linalg.cholesky(A @ A.mT + identity).contiguous()
    expected = torch.linalg.solve_triangular(L, identity, upper=False)
    assert_close(solves._inverse(L), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("outputs, noise", [(1, None), (2, None), (1, 1e-6)])
def test_the_model_predicts_and_conditions_as_one_that_we_never_read(outputs, noise):
    ours = model_with(300, outputs, noise)
    theirs = deepcopy(ours)
    read_model(ours, COMPILED)
    X = torch.rand(4, 3, dtype=torch.float64)

    def moments(model):
        before = model.posterior(X)
        Y = before.mean[:2].detach()
        given_noise = {} if noise is None else {"noise": torch.full_like(Y, noise)}
        after = model.condition_on_observations(X[:2], Y, **given_noise).posterior(X)
        return before.mean, before.variance, after.mean, after.variance

    assert_close(moments(ours), moments(theirs), rtol=1e-7, atol=1e-12)


def test_values_and_gradients_over_several_blocks_of_rows():
    ours = LogExpectedImprovement(model_with(950), best_f=0.9)
    theirs = deepcopy(ours)
    X = torch.rand(140, 1, 3, dtype=torch.float64, requires_grad=True)
    values, gradients = Fused(ours, COMPILED, 1, 3, one_call=True)(X.detach().numpy(), True)
    expected = theirs(X)
    (expected_gradients,) = torch.autograd.grad(expected.sum(), X)
    assert_close(torch.from_numpy(values), expected.detach(), rtol=1e-7, atol=1e-7)
    assert_close(torch.from_numpy(gradients), expected_gradients, rtol=1e-6, atol=1e-4)
