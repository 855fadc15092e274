"""The loss of `fit_gpytorch_mll` and its gradient, in closed form.

The loss is the negative log of the marginal likelihood and the priors, per observation. With the
noisy kernel matrix K, the residuals r = y - mean, α = K⁻¹ r and W = K⁻¹ - α αᵀ:
    total = rᵀ α + log det K - 2 log prior
    loss = total / (2 n) + log(2 π) / 2
    d total = Σ W ∘ dK - 2 αᵀ d(mean) - 2 d(log prior)
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.gp.backend import Array, Backend, jitters_for
from botorch_dbe.gp.likelihood.gram import Inputs, one_hot, read_gram
from botorch_dbe.gp.likelihood.hyperparameters import Hyperparameters, Point, Source
from botorch_dbe.gp.likelihood.priors import read_priors
from botorch_dbe.gp.prior.kernel_tree import KernelNode, parse_kernel
from botorch_dbe.gp.prior.means import (
    KNOWN_NOISE,
    NOISE_BY_TASK,
    constant_means,
    likelihood_kind,
    own_mean,
)
from botorch_dbe.gp.prior.own_forward import read_forward
from botorch_dbe.gp.recognition import Unsupported, has_own_forward, recognise, unusual_setting

LOSSES = (ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood)


class Loss:
    """The loss of a model in training mode, as a function of its raw `parameters`.

    Attributes:
        hyper: The layout of the parameters in a vector.
        jitter: The most that any evaluation had to add to the diagonal; inf if none was enough.
    """

    def __init__(self, mll: Any, parameters: Sequence[Parameter], xp: Backend) -> None:
        gp, likelihood = mll.model, mll.likelihood
        self._leaves_one_out = recognise(mll, "loss", LOSSES) is LeaveOneOutPseudoLikelihood
        _require_plain(gp, likelihood)
        self.hyper = hyper = Hyperparameters(parameters, gp.train_targets.shape[:-1], xp)
        self.jitter, self._jitters = 0.0, jitters_for(gp.train_targets.dtype)
        self._targets = xp.from_torch(gp.train_targets).reshape(hyper.count, -1)
        if has_own_forward(gp):
            prior = read_forward(gp, gp.train_inputs[0])
            inputs = _read_inputs(gp, hyper, prior.features or torch.clone)
            self._kernel = prior.kernel
        else:
            prior = gp
            inputs = _read_inputs(gp, hyper, partial(_transformed, gp))
            self._kernel = parse_kernel(gp.covar_module, tuple(range(inputs.start.shape[-1])))
        self._inputs = inputs
        self._gram = read_gram(self._kernel, hyper, inputs)
        self._mean = _read_mean(prior, hyper, inputs)
        self._priors = read_priors(gp, hyper)
        self._noises = _read_noises(gp, likelihood, hyper)

    def __call__(self, rows: Sequence[int], raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `k` losses and `k x size` gradients of the GPs in `rows`."""
        xp, n = self.hyper.xp, self._targets.shape[1]
        point = self.hyper.at(rows, raw)
        K, add_to_kernel = self._gram(point)
        mean, add_to_mean = self._mean(point)
        noises = [source(point) for source in self._noises]
        residuals = self._targets[point.rows] - mean
        noise = sum((one for one, _ in noises[1:]), noises[0][0])
        total, weights, W, jitter = xp.evidence(K, noise, residuals, self._jitters)
        if self._leaves_one_out:
            total, weights, W = _leave_one_out(xp, weights, W)
        self.jitter = max(self.jitter, jitter)
        add_to_kernel(W)
        add_to_mean(-2.0 * weights)
        for _, add in noises:
            add(W.diagonal(0, -2, -1) + 0.0)
        for prior in self._priors:
            density, add = prior(point)
            total = total - 2.0 * density
            add(xp.zeros(len(raw)) - 2.0)
        losses = total / (2 * n) + 0.5 * math.log(2 * math.pi)
        return xp.to_numpy(losses, point.gradient() / (2 * n))

    def input_spread(self) -> float:
        """How many lengthscales the farthest input lies from the inputs' mean, as the model is."""
        with torch.no_grad():
            return _spread(self._kernel, self._inputs.tensor())


def _spread(node: KernelNode, Z: Tensor) -> float:
    if node.form != "stationary":
        return max((_spread(child, Z) for child in node.children), default=0.0)
    own = Z[..., list(node.columns)]
    scaled = (own - own.mean(-2, keepdim=True)) / node.module.lengthscale
    return scaled.norm(dim=-1).max().item()


def _leave_one_out(xp: Backend, weights: Array, W: Array) -> tuple[Array, Array, Array]:
    """The total, and what takes the places of α and W, for each point predicted from the others."""
    # With A = K⁻¹, its diagonal a, the errors u = α / a, and dA = -A dK A:
    #   total = Σ (α u - log a)
    #   in place of α: A u
    #   in place of W: A diag(1 / a + u²) A - A u αᵀ - α uᵀ A
    inverse = W + weights[..., None] * weights[:, None]
    own = inverse.diagonal(0, -2, -1)
    errors = weights / own
    solved_errors = inverse @ errors[..., None]
    outer = solved_errors * weights[:, None]
    by_K = (inverse * (1.0 / own + errors * errors)[:, None]) @ inverse - outer - outer.mT
    return (weights * errors - xp.log(own)).sum(-1), solved_errors[..., 0], by_K


def _require_plain(gp: Any, likelihood: Any) -> None:
    """Refuses a model or a setting under which GPyTorch's loss is not the one above."""
    if not has_own_forward(gp):
        recognise(gp, "model", [SingleTaskGP, MultiTaskGP, EnsembleMapSaasSingleTaskGP])
    if likelihood_kind(likelihood) is None or likelihood is not gp.likelihood:
        raise Unsupported(f"no closed form for the likelihood {type(likelihood).__name__}")
    if not gp.train_inputs or not gp.train_targets.numel():
        raise Unsupported("the model has no data")
    if isinstance(gp.train_targets, Parameter) and gp.train_targets.requires_grad:
        raise Unsupported("the model learns its targets")
    if any(getattr(module, "_added_loss_terms", None) for module in gp.modules()):
        raise Unsupported("the model adds a term to the loss")
    if gpytorch.settings.fast_computations.log_prob.on():
        raise Unsupported("the setting fast_computations is on")
    if reason := unusual_setting():
        raise Unsupported(reason)


def _transformed(gp: Any, X: Tensor) -> Tensor:
    """What the `forward` of BoTorch's own models passes to the kernel in training mode."""
    Z = gp.transform_inputs(X)
    return torch.cat(gp._split_inputs(Z), -1) if isinstance(gp, MultiTaskGP) else Z


def _read_inputs(gp: Any, hyper: Hyperparameters, features: Callable[[Tensor], Tensor]) -> Inputs:
    def mapped() -> Tensor:
        return features(gp.train_inputs[0])

    first = mapped()
    if first.shape[-2] != gp.train_targets.shape[-1]:
        raise Unsupported("the input transform changes the number of points")
    tensor = mapped if first.requires_grad else lambda: first
    start = first.expand(hyper.batch + first.shape[-2:]).reshape(-1, *first.shape[-2:])
    return Inputs(hyper.xp.from_torch(start), hyper.traced(tensor, 2), tensor)


def _by_task(sources: Sequence[Source], tasks: Array, xp: Backend) -> Source:
    """`sources` give one value for each task, in turn. `tasks` is `B x n x T`."""

    def each(point: Point) -> tuple[Array, Callable[[Array], None]]:
        values, adders = zip(*[one(point) for one in sources])
        chosen = tasks[point.rows]

        def pullback(by: Array) -> None:
            # A task's gradient is the sum of `by` over its observations.
            by_task = (by[:, None] @ chosen)[:, 0]
            width = values[0].shape[1]
            for i, add in enumerate(adders):
                add(by_task[:, i * width : (i + 1) * width])

        return (chosen @ xp.concatenate(values, 1)[..., None])[..., 0], pullback

    return each


def _read_mean(gp: Any, hyper: Hyperparameters, inputs: Inputs) -> Source:
    means = constant_means(gp)
    if means is None or not all(isinstance(one, ConstantMean) for one in means):
        return hyper.traced(lambda: own_mean(gp, inputs.tensor()), 1)
    sources = [hyper.source(one, "constant", 0) for one in means]
    if len(sources) == 1:
        return sources[0]
    tasks = one_hot(hyper, inputs.start[..., gp._task_feature], len(means))
    return _by_task(sources, tasks, hyper.xp)


def _read_noises(gp: Any, likelihood: Any, hyper: Hyperparameters) -> list[Source]:
    """Terms of the noise's variance, each `k x 1` or `k x n`."""
    kind = likelihood_kind(likelihood)
    first = hyper.source(likelihood.noise_covar, "noise", 1)
    if kind is NOISE_BY_TASK:
        # GPyTorch takes the tasks as they are, not as the model numbers them.
        Z = gp.transform_inputs(gp.train_inputs[0])[..., likelihood.task_feature_index]
        tasks = hyper.xp.from_torch(Z).reshape(hyper.count, -1)
        return [_by_task([first], one_hot(hyper, tasks, likelihood.num_tasks), hyper.xp)]
    if kind is KNOWN_NOISE and likelihood.second_noise_covar is not None:
        return [first, hyper.source(likelihood.second_noise_covar, "noise", 1)]
    return [first]
