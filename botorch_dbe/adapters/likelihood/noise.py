"""The noise variances of the training data, as a step of the loss's program."""

from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from botorch_dbe.adapters.compat import GP, MultivariateNormal
from botorch_dbe.adapters.likelihood.gram import one_hot
from botorch_dbe.adapters.likelihood.hyperparameters import Hyperparameters
from botorch_dbe.adapters.likelihood.inputs import Inputs
from botorch_dbe.adapters.models.means import KNOWN_NOISE, NOISE_BY_TASK, likelihood_kind
from botorch_dbe.adapters.recognition import has_own_forward
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.density.program import Node


def read_noise(gp: Any, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """The noise's variance, as `1 x 1` or `1 x n`."""
    likelihood = gp.likelihood
    kind = likelihood_kind(likelihood)
    if kind is None:
        return _any_diagonal_noise(gp, hyper, inputs)
    noise = hyper.value(likelihood.noise_covar, "noise", 1)
    if kind is NOISE_BY_TASK:
        # GPyTorch takes the tasks as they are, not as the model numbers them.
        Z = gp.transform_inputs(gp.train_inputs[0])[..., likelihood.task_feature_index]
        tasks = hyper.xp.from_torch(Z).reshape(hyper.count, -1)
        return noise.inner(one_hot(hyper, tasks, likelihood.num_tasks))
    if kind is KNOWN_NOISE and likelihood.second_noise_covar is not None:
        return noise + hyper.value(likelihood.second_noise_covar, "noise", 1)
    return noise


def _any_diagonal_noise(gp: Any, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """What the likelihood's own code adds to the prior's variances, under autograd.

    It may depend on those variances, as the outliers' noise of relevance pursuit does. One trial on
    the whole prior shows that the likelihood does nothing else.
    """
    likelihood, X = gp.likelihood, gp.train_inputs[0]
    refusal = Unsupported(f"no closed form for the likelihood {type(likelihood).__name__}")
    # A noise model that is a GP itself keeps caches from one evaluation to the next.
    if has_own_forward(gp) or any(isinstance(one, GP) for one in likelihood.modules()):
        raise refusal
    fixed = None if inputs.are_learnt else gp.transform_inputs(X)

    def noise() -> Tensor:
        variances = gp.covar_module(inputs.tensor(), diag=True)
        independent = MultivariateNormal(torch.zeros_like(variances), DiagLinearOperator(variances))
        noisy = likelihood(independent, gp.transform_inputs(X) if fixed is None else fixed)
        return noisy.lazy_covariance_matrix.diagonal() - variances

    prior = gp(X)
    prior = MultivariateNormal(prior.mean + 1.0, prior.lazy_covariance_matrix)  # Not all zeros.
    noisy = likelihood(prior, gp.transform_inputs(X))
    expected = prior.covariance_matrix + noise().diag_embed()
    gaps = noisy.covariance_matrix - expected, noisy.mean - prior.mean
    gap = torch.cat([one.flatten() for one in gaps]) / expected.detach().abs().max()
    # Its gradient counts too: a term whose factor starts at 0 shows only there.
    weighted = (gap * torch.linspace(1, 2, len(gap)).to(gap)).mean()
    trained = [one for one in likelihood.parameters() if one.requires_grad]
    slopes = torch.autograd.grad(weighted, trained, materialize_grads=True) if trained else ()
    if not all((one.abs() <= 100 * torch.finfo(X.dtype).eps).all() for one in (gap, *slopes)):
        raise refusal
    return hyper.traced(noise, 1)
