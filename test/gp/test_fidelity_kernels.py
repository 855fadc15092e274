"""The closed forms of the multi-fidelity kernels, against the kernels' own `forward`."""

import pytest
import torch
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.kernels import LinearTruncatedFidelityKernel
from gpytorch.kernels import PeriodicKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe.adapters.models.kernel_tree import expanded, parse_kernel
from botorch_dbe.adapters.models.kernels import read_kernel
from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend
from botorch_dbe.gp.batch_member import BatchMember

D = 5


def of_model(**arguments):
    X = torch.rand(4, D, dtype=torch.float64)
    return SingleTaskMultiFidelityGP(X, X[:, :1], **arguments).covar_module


KERNELS = {
    "one fidelity": lambda: of_model(data_fidelities=[4]),
    "two fidelities": lambda: of_model(iteration_fidelity=3, data_fidelities=[1], nu=1.5),
    "a product": lambda: of_model(iteration_fidelity=0, data_fidelities=[2, -1]),
    "decay and downsampling": lambda: of_model(
        iteration_fidelity=3, data_fidelities=[0, 4], linear_truncated=False
    ),
    "the user's parts": lambda: LinearTruncatedFidelityKernel(
        fidelity_dims=[1],
        active_dims=[4, 0, 2],
        covar_module_unbiased=ScaleKernel(RBFKernel(active_dims=[1])),
        covar_module_biased=PeriodicKernel(),
    ),
}


def leaves(node):
    node = expanded(node)
    return [leaf for child in node.children for leaf in leaves(child)] or [node]


@pytest.mark.parametrize("name", KERNELS)
@given(
    seed=st.integers(0, 10**6),
    b=st.sampled_from([1, 3, 70]),
    q=st.integers(1, 4),
    xp=st.sampled_from([COMPILED, NUMPY, TorchBackend(torch.device("cpu"))]),
)
def test_rows_and_gradients_are_the_kernels_own(name, seed, b, q, xp):
    torch.manual_seed(seed)
    kernel = KERNELS[name]().double().requires_grad_(False)
    for parameter in kernel.parameters():
        parameter += torch.rand_like(parameter)
    # Some fidelities lie at the ends of [0, 1], and some beyond where the kernel allows that.
    highest = 1.0 if name == "decay and downsampling" else 1.1
    points = (1.6 * torch.rand(8 + b * q, D, dtype=torch.float64) - 0.3).clamp(-0.1, highest)
    points[torch.rand(points.shape) < 0.1] = 1.0
    points[torch.rand(points.shape) < 0.1] = 0.0
    inputs, Z = points[:8], points[8:].reshape(b, q, D).clone().requires_grad_()
    expected = kernel(Z, torch.cat([inputs.expand(b, -1, -1), Z], 1)).to_dense()
    by = torch.randn_like(expected)

    node = parse_kernel(kernel, tuple(range(D)))
    rows = read_kernel(node, BatchMember(xp, torch.float64), D).against(xp.from_torch(inputs))
    values, pullback = rows(xp.from_torch(Z))

    by_autograd = [type(leaf.module) for leaf in leaves(node) if leaf.form == "module"]
    assert by_autograd == ([PeriodicKernel] if name == "the user's parts" else [])
    torch.testing.assert_close(xp.to_torch(values), expected, rtol=1e-9, atol=1e-9)
    (gradient,) = torch.autograd.grad(expected, Z, by)
    # At the very end of a clamp we take the derivative from inside, as torch did before 2.15.
    end = torch.zeros((), requires_grad=True)
    compared = (Z != 0) & (Z != 1) | (torch.autograd.grad(end.clamp(0, 1), end)[0] == 1)
    ours = xp.to_torch(pullback(xp.from_torch(by)))
    torch.testing.assert_close(ours[compared], gradient[compared])
