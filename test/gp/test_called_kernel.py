"""Kernels with no closed form are called once for all candidates, unless that changes them."""

import pytest
import torch
from bofire.kernels.fingerprint_kernels.tanimoto_kernel import TanimotoKernel
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.models import SingleTaskGP
from gpytorch.kernels import Kernel, RQKernel, ScaleKernel
from helpers import assert_matches_autograd, data, sampler, starts, tensor

from botorch_dbe import accelerate


def radial(x1, x2, width=1.0):
    return (-(x1[..., None, :] - x2[..., None, :, :]).square().sum(-1) / width).exp()


class Watched(TanimotoKernel):
    def forward(self, x1, x2, **params):
        self.sizes.append(x1.numel() + x2.numel())
        return super().forward(x1, x2, **params)


class Given(Kernel):
    def __init__(self, function):
        super().__init__()
        self.functions = [function]

    def forward(self, x1, x2, **params):
        return self.functions[0](x1, x2)


def refuses_long_batches(x1, x2):
    if x1.shape[-2] > 14:
        raise RuntimeError("too many points")
    return radial(x1, x2)


MISBEHAVING = {
    "its width follows the rows": lambda x1, x2: radial(x1, x2, 1 + (x1.shape[-2] > 14)),
    "it raises": refuses_long_batches,
    "it cuts the rows": lambda x1, x2: radial(x1[..., :14, :], x2),
}


def test_fingerprints_are_scored_without_copies_of_the_training_inputs():
    bits = (torch.rand(330, 64, generator=torch.Generator().manual_seed(0)) < 0.2).double()
    X, rows, kernel = bits[:30], bits[30:, None], Watched()
    kernel.sizes = []
    model = SingleTaskGP(X, X[:, :9].sum(1, keepdim=True), covar_module=ScaleKernel(kernel))
    acqf = qLogExpectedImprovement(model, 3.0, sampler())
    with torch.no_grad():
        values = accelerate(acqf)(rows)
        assert max(kernel.sizes) <= 2 * rows.numel()
        torch.testing.assert_close(values, acqf(rows))
    assert max(kernel.sizes) > 20 * rows.numel()


@pytest.mark.parametrize(("b", "q", "m"), [(1, 2, 1), (5, 1, 1), (4, 3, 2), (80, 1, 2), (40, 2, 1)])
def test_values_and_gradients_are_the_kernels_own(b, q, m):
    kernel = RQKernel(batch_shape=torch.Size([m] if m > 1 else []))
    kernel.lengthscale = torch.linspace(0.3, 0.6, m).reshape(kernel.lengthscale.shape)
    model = SingleTaskGP(*data(m=m), covar_module=kernel)
    acqf = qLogExpectedImprovement(model, 0.3, sampler(), LinearMCObjective(tensor([1.0] * m)))
    assert_matches_autograd(acqf, starts(b, q, 3))


@pytest.mark.parametrize("b", [20, 80])
@pytest.mark.parametrize("name", MISBEHAVING)
def test_a_kernel_that_cannot_take_all_candidates_at_once_gets_them_apart(name, b):
    model = SingleTaskGP(*data(), covar_module=Given(MISBEHAVING[name]))
    assert_matches_autograd(qLogExpectedImprovement(model, 0.3, sampler()), starts(b, 1, 3))
