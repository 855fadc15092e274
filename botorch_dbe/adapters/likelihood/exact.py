"""The loss of an exact GP and its gradient, in closed form.

The loss is the negative log of the marginal likelihood and the priors, per observation. The readers
of this folder describe it as a `Program`, which `gp/density/` runs and differentiates.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.gram import one_hot, read_gram
from botorch_dbe.adapters.likelihood.hyperparameters import Hyperparameters
from botorch_dbe.adapters.likelihood.information import AverageInformation
from botorch_dbe.adapters.likelihood.inputs import Inputs, read_features, read_inputs
from botorch_dbe.adapters.likelihood.loss import Loss
from botorch_dbe.adapters.likelihood.noise import read_noise
from botorch_dbe.adapters.likelihood.priors import read_priors
from botorch_dbe.adapters.likelihood.units import Units
from botorch_dbe.adapters.models.kernel_tree import KernelNode, parse_kernel
from botorch_dbe.adapters.models.means import constant_means, own_mean
from botorch_dbe.adapters.models.own_forward import read_forward
from botorch_dbe.adapters.recognition import has_own_forward, recognise
from botorch_dbe.adapters.values import jitters_for
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import HOST, Backend
from botorch_dbe.gp.density.density import Density
from botorch_dbe.gp.density.distributions import evidence
from botorch_dbe.gp.density.program import Node
from botorch_dbe.native import say_once_if_missing

# Newton steps pay from so many observations on, and so many for each hyperparameter.
_MIN_NEWTON, _POINTS_EACH = 600, 8


class ExactLoss(Loss):
    """The loss of an exact GP, whose `terms` are functions of the program's variables."""

    hyper: Hyperparameters

    def __init__(self, mll: Any, parameters: Sequence[Parameter], xp: Backend) -> None:
        gp, likelihood = mll.model, mll.likelihood
        leaves_one_out = isinstance(mll, compat.LeaveOneOutPseudoLikelihood)
        _require_plain(gp, likelihood)
        if xp.device == HOST:
            say_once_if_missing()
        self.hyper = Hyperparameters(parameters, gp.train_targets.shape[:-1], xp)
        hyper = weakref.proxy(self.hyper)  # It keeps the readers' closures, which refer to it.
        if has_own_forward(gp):
            prior = read_forward(gp, gp.train_inputs[0])
            inputs = read_features(gp, hyper, prior.features or torch.clone)
            self._kernel = prior.kernel
        else:
            prior = gp
            inputs = read_inputs(gp, hyper)
            self._kernel = parse_kernel(gp.covar_module, tuple(range(inputs.start.shape[-1])))
        self._inputs = inputs
        K = read_gram(self._kernel, hyper, inputs)
        targets = xp.from_torch(gp.train_targets).reshape(hyper.count, 1, -1)
        residuals = hyper.program.constant(targets) - _read_mean(prior, hyper, inputs)
        noise, jitters = read_noise(gp, hyper, inputs), jitters_for(gp.train_targets.dtype)
        of_data = evidence(K, noise, residuals, jitters, leaves_one_out)
        of_priors = sum(read_priors(gp, hyper), hyper.program.constant(0.0))
        factor = -1.0 / residuals.size
        self.terms = [Density((of_data + of_priors) * factor, hyper.count)]
        self.units = Units(
            gp, hyper, gp.train_targets, self._kernel, inputs.start, inputs.are_learnt
        )
        self._log_prior = of_priors
        if xp.loops and not self.terms[0].capsules:
            # With too many points for one compiled call, the priors can still have their own.
            self.terms = [Density(one * factor, hyper.count) for one in (of_data, of_priors)]
        n = residuals.size
        is_large = n >= max(_MIN_NEWTON, _POINTS_EACH * hyper.size)
        # Without a prior on the lengthscales, Newton steps now and then end in a far worse optimum.
        if is_large and hyper.count == 1 and self.units.has_lengthscale_prior:
            self._information = AverageInformation(gp, hyper, self._kernel, inputs.start[0])
            self._of_priors = Density(of_priors * factor)
            self.has_hessian = self._information.is_complete and not leaves_one_out

    def __call__(
        self, rows: Sequence[int], raw: np.ndarray, gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        variables, pullback = self.hyper.variables(rows, raw)
        losses, by_variables = self.terms[0](variables, rows, gradient)
        for term in self.terms[1:]:
            values, gradients = term(variables, rows, gradient)
            losses, by_variables = losses + values, by_variables + gradients
        return self.hyper.xp.to_numpy(losses, pullback(by_variables))

    def with_hessian(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (factorization,), found = self.terms[0].factorizations, []
        factorization.observer = lambda *arrays: found.append(self._information(raw[0], *arrays))
        try:
            return *self([0], raw), found[0] / self.units.observations
        finally:
            factorization.observer = None

    def prior_gradient(self, raw: np.ndarray) -> np.ndarray:
        variables, pullback = self.hyper.variables([0], raw)
        values, by_variables = self._of_priors(variables)
        return self.hyper.xp.to_numpy(values, pullback(by_variables))[1]

    def log_prior(self, row: int, raw: np.ndarray) -> float:
        variables, _ = self.hyper.variables([row], raw[None])
        return float(Density(self._log_prior, self.hyper.count)(variables, [row])[0][0])

    @property
    def jitter(self) -> float:
        return self.terms[0].jitter

    def input_spread(self) -> float:
        with torch.no_grad():
            return _spread(self._kernel, self._inputs.tensor())


def _spread(node: KernelNode, Z: Tensor) -> float:
    if node.form != "stationary":
        return max((_spread(child, Z) for child in node.children), default=0.0)
    own = Z[..., list(node.columns)]
    scaled = (own - own.mean(-2, keepdim=True)) / node.module.lengthscale
    return scaled.norm(dim=-1).max().item()


def _require_plain(gp: Any, likelihood: Any) -> None:
    if not has_own_forward(gp):
        recognise(
            gp,
            "model",
            [compat.SingleTaskGP, compat.MultiTaskGP, compat.EnsembleMapSaasSingleTaskGP],
        )
    if not isinstance(likelihood, compat._GaussianLikelihoodBase):
        raise Unsupported(f"no closed form for the likelihood {type(likelihood).__name__}")


def _read_mean(gp: Any, hyper: Hyperparameters, inputs: Inputs) -> Node:
    """The prior mean, as `1 x 1` or `1 x n`."""
    means = constant_means(gp)
    if means is None or not all(isinstance(one, compat.ConstantMean) for one in means):
        return hyper.traced(lambda: own_mean(gp, inputs.tensor()), 1)
    constants = [hyper.value(one, "constant", 0) for one in means]
    if len(constants) == 1:
        return constants[0]
    tasks = one_hot(hyper, inputs.start[..., gp._task_feature], len(means))
    terms = [constant * tasks[:, None, :, i] for i, constant in enumerate(constants)]
    return sum(terms[1:], terms[0])
