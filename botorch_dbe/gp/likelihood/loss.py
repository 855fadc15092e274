"""GPyTorch's loss: the negative log of the marginal likelihood and priors, per observation.

With the residuals r, α = K⁻¹ r and W = K⁻¹ - α αᵀ, twice the total has the differential
Σ W ∘ dK - 2 αᵀ d(mean) - 2 d(log prior).
"""

import math
from collections.abc import Callable, Sequence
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
from botorch_dbe.gp.recognition import Unsupported, recognise, unusual_setting

LOSSES = (ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood)


class Loss:
    """Of a model in training mode, as a function of `parameters`.

    Attributes:
        jitter: The most that any evaluation had to add to the diagonal; inf if none was enough.
    """

    def __init__(self, mll: Any, parameters: Sequence[Parameter], xp: Backend) -> None:
        gp, likelihood = mll.model, mll.likelihood
        self._leaves_one_out = recognise(mll, "loss", LOSSES) is LeaveOneOutPseudoLikelihood
        _require_plain(gp, likelihood)
        self.hyper = hyper = Hyperparameters(parameters, gp.train_targets.shape[:-1], xp)
        self.jitter, self._jitters = 0.0, jitters_for(gp.train_targets.dtype)
        self._targets = xp.from_torch(gp.train_targets).reshape(hyper.count, -1)
        inputs = _read_inputs(gp, hyper)
        columns = tuple(range(inputs.start.shape[-1]))
        self._kernel, self._inputs = parse_kernel(gp.covar_module, columns), inputs
        self._gram = read_gram(self._kernel, hyper, inputs)
        self._mean, self._priors = _read_mean(gp, hyper, inputs), read_priors(gp, hyper)
        self._noises = _read_noises(gp, likelihood, hyper)

    def __call__(self, rows: Sequence[int], raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `k` losses and `k x size` gradients of the GPs in `rows`."""
        xp, point, n = self.hyper.xp, self.hyper.at(rows, raw), self._targets.shape[1]
        (K, add_to_kernel), (mean, add_to_mean) = self._gram(point), self._mean(point)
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
        return xp.to_numpy(
            total / (2 * n) + 0.5 * math.log(2 * math.pi), point.gradient() / (2 * n)
        )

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
    # With A = K⁻¹, its diagonal a and the errors u = α / a, the total is Σ α u - log a. From
    # dA = -A dK A follow A u for α, and A diag(1 / a + u²) A - A u αᵀ - α uᵀ A for W.
    inverse = W + weights[..., None] * weights[:, None]
    own = inverse.diagonal(0, -2, -1)
    errors = weights / own
    pulled = inverse @ errors[..., None]
    outer = pulled * weights[:, None]
    by_K = (inverse * (1.0 / own + errors * errors)[:, None]) @ inverse - outer - outer.mT
    return (weights * errors - xp.log(own)).sum(-1), pulled[..., 0], by_K


def _require_plain(gp: Any, likelihood: Any) -> None:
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


def _read_inputs(gp: Any, hyper: Hyperparameters) -> Inputs:
    def mapped() -> Tensor:
        Z = gp.transform_inputs(gp.train_inputs[0])
        return torch.cat(gp._split_inputs(Z), -1) if isinstance(gp, MultiTaskGP) else Z

    first = mapped()
    if first.shape[-2] != gp.train_targets.shape[-1]:
        raise Unsupported("the input transform changes the number of points")
    tensor = mapped if first.requires_grad else lambda: first
    start = first.expand(hyper.batch + first.shape[-2:]).reshape(-1, *first.shape[-2:])
    return Inputs(hyper.xp.from_torch(start), hyper.traced(tensor, 2), tensor)


def _by_task(sources: Sequence[Source], tasks: Array, xp: Backend) -> Source:
    """`sources` give one value for each task, in turn. `tasks` is `B x n x T`."""

    def each(point: Point) -> tuple[Array, Callable[[Array], None]]:
        (values, adders), chosen = zip(*[one(point) for one in sources]), tasks[point.rows]

        def pullback(by: Array) -> None:
            by_task, width = (by[:, None] @ chosen)[:, 0], values[0].shape[1]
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
    return _by_task(
        sources, one_hot(hyper, inputs.start[..., gp._task_feature], len(means)), hyper.xp
    )


def _read_noises(gp: Any, likelihood: Any, hyper: Hyperparameters) -> list[Source]:
    """Terms of the noise's variance, each `k x 1` or `k x n`."""
    kind, first = likelihood_kind(likelihood), hyper.source(likelihood.noise_covar, "noise", 1)
    if (
        kind is NOISE_BY_TASK
    ):  # GPyTorch takes the tasks as they are, not as the model numbers them.
        Z = gp.transform_inputs(gp.train_inputs[0])[..., likelihood.task_feature_index]
        tasks = hyper.xp.from_torch(Z).reshape(hyper.count, -1)
        return [_by_task([first], one_hot(hyper, tasks, likelihood.num_tasks), hyper.xp)]
    if kind is KNOWN_NOISE and likelihood.second_noise_covar is not None:
        return [first, hyper.source(likelihood.second_noise_covar, "noise", 1)]
    return [first]
