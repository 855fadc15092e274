"""A fit asks no more of a loss than `Loss` has, so one in plain torch serves as well as ours."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim.closures import get_loss_closure
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import data

from botorch_dbe import fit_gpytorch_mll_fused
from botorch_dbe.adapters.likelihood.layout import Layout
from botorch_dbe.adapters.likelihood.loss import Loss
from botorch_dbe.adapters.likelihood.units import Units
from botorch_dbe.adapters.models.kernel_tree import parse_kernel
from botorch_dbe.fitting.model_fit import WrongLoss
from botorch_dbe.fitting.optimizer import FusedOptimizer
from botorch_dbe.gp.backend import NUMPY


class TorchLoss(Loss):
    """The `mll` itself under autograd, summed over its outputs, and off by `error`."""

    def __init__(self, mll, error=0.0):
        gp, X = mll.model, mll.model.train_inputs[0]
        self.gp, self.closure, self.error = gp, get_loss_closure(mll), error
        self.hyper = Layout(list(mll.parameters()), torch.Size(), NUMPY)
        kernel = parse_kernel(gp.covar_module, tuple(range(X.shape[-1])))
        Z = X.reshape(1, -1, X.shape[-1])
        self.units = Units(gp, self.hyper, gp.train_targets, kernel, Z, learns_Z=False)

    def __call__(self, rows, raw, gradient=True):
        self.hyper.write(raw)
        value = self.closure().sum() + self.error
        slopes = torch.autograd.grad(value, self.hyper.parameters)
        return value.detach().numpy()[None], self.hyper.flattened(slopes).numpy()

    def log_prior(self, row, raw):
        self.hyper.write(raw[None])
        priors = self.gp.named_priors()
        return sum(prior.log_prob(of(module)).sum().item() for _, module, prior, of, _ in priors)


def fitted(model, read=None):
    """The loss of a copy after a fit through `read`, or after the drop-in's, and the optimizer."""
    model = copy.deepcopy(model)
    mll, optimizer = ExactMarginalLogLikelihood(model.likelihood, model), FusedOptimizer()
    optimizer.limit({})
    if read:
        with mock.patch("botorch_dbe.fitting.model_fit.read_loss", read):
            fit_gpytorch_mll(mll, optimizer=optimizer)
    else:
        fit_gpytorch_mll_fused(mll)
    return get_loss_closure(mll.train())().sum().item(), optimizer


def test_outputs_that_share_a_kernel_are_one_problem():
    X, Y = data(d=3)
    kernel = RBFKernel(ard_num_dims=3)
    model = SingleTaskGP(X, torch.cat([Y[:, :1], X[:, :1].sin()], -1), covar_module=kernel)
    loss, optimizer = fitted(model, TorchLoss)
    (result,) = optimizer.results
    assert result.value == pytest.approx(loss) and result.stop_reason.name == "CONVERGED"


def test_a_fit_in_other_units_ends_where_the_closed_form_does():
    X, Y = data(d=3)
    model = SingleTaskGP(1e4 * X, Y[:, :1], covar_module=RBFKernel(ard_num_dims=3))
    loss, _ = fitted(model, TorchLoss)
    assert loss == pytest.approx(fitted(model)[0], abs=1e-4)


def test_a_wrong_loss_fails_the_check():
    with pytest.raises(WrongLoss):
        fitted(SingleTaskGP(*data()), partial(TorchLoss, error=0.1))
