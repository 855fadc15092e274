"""A model's constants, read once per call."""

from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.utils.assorted import gpt_posterior_settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.utils.memoize import add_to_cache
from torch import Tensor

from botorch_dbe.gp import kernels
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.moments import Output, Process
from botorch_dbe.gp.recognition import Unsupported, recognise, unusual_setting
from botorch_dbe.runtime.turns import turn

_PROFILES = {
    RBFKernel: lambda kernel: kernels.rbf,
    MaternKernel: lambda kernel: kernels.MATERN[kernel.nu],
}


@dataclass(frozen=True)
class Surrogate:
    """A model as one process per output. `dtype` is the model's own.

    `groups` are the numbers of outputs of a list's members, where these have several.
    """

    xp: Backend
    dtype: torch.dtype
    processes: list[Process]
    groups: tuple[int, ...]

    def require_joint(self, points: int) -> None:
        """BoTorch 0.18 cuts the wrong blocks from a group's covariance for some point counts."""
        if any(points % size == 0 for size in self.groups):
            raise Unsupported(
                f"BoTorch's covariance of {points} points is not the exact one when a list has a "
                "member with several outputs"
            )

    def outputs(self, posterior_transform: Any = None) -> list[Output]:
        if posterior_transform is None:
            return [Output([process]) for process in self.processes]
        recognise(posterior_transform, "posterior transform", [ScalarizedPosteriorTransform])
        weights = posterior_transform.weights.tolist()
        if len(weights) != len(self.processes):
            raise Unsupported("the posterior transform does not have one weight per output")
        parts = [process.times(w) for process, w in zip(self.processes, weights) if w]
        first, *others = parts or [self.processes[0].times(0.0)]
        offset = first.offset + float(posterior_transform.offset)
        return [Output([replace(first, offset=offset), *others])]


def members(model: Any) -> list[Any]:
    return list(model.models) if type(model) is ModelListGP else [model]


def read_model(model: Any, xp: Backend) -> Surrogate:
    if model is None:
        raise Unsupported("the acquisition function has no model")
    recognise(model, "model", [SingleTaskGP, ModelListGP])
    with turn(), torch.no_grad():
        if reason := unusual_setting():
            raise Unsupported(reason)
        processes = [process for gp in members(model) for process in _read_gp(gp, xp)]
    sizes = [gp.num_outputs for gp in members(model)] if type(model) is ModelListGP else []
    groups = tuple(size for size in sizes if size > 1)
    return Surrogate(xp, members(model)[0].train_inputs[0].dtype, processes, groups)


def _read_gp(gp: Any, xp: Backend) -> list[Process]:
    recognise(gp, "model", [SingleTaskGP])
    if gp.train_inputs is None or gp.batch_shape or not gp.train_targets.numel():
        raise Unsupported("the model is batched or has no data")
    m, (n, d) = gp.num_outputs, gp.train_inputs[0].shape[-2:]

    def per_output(tensor: Tensor, *shape: int) -> Array:
        if tensor.ndim > len(shape) + (m > 1):
            raise Unsupported("a hyperparameter has batch dimensions")
        return xp.broadcast_to(xp.from_torch(tensor), (m, *shape))

    one = gp.train_targets.new_ones(())
    profile, outputscale, lengthscale, columns = _read_kernel(gp.covar_module, one)
    recognise(gp.mean_module, "mean", [ConstantMean, ZeroMean])
    constant = per_output(
        gp.mean_module.constant if type(gp.mean_module) is ConstantMean else 0 * one
    )
    outputscale = per_output(outputscale)
    y_offset, y_scale = _read_outcome_transform(getattr(gp, "outcome_transform", None), m)
    # Leaves the model as `posterior` does: in eval mode, with its training inputs transformed.
    gp.eval()
    x_offset, x_scale = map(xp.from_torch, _read_input_transform(gp, one.new_zeros(d)))

    # Squared inverse lengthscales add up where `active_dims` repeats a column.
    selection = xp.eye(d) if columns is None else xp.eye(d)[columns.reshape(-1).tolist()]
    inverse = xp.sqrt(per_output(lengthscale, 1, len(selection))[:, 0] ** -2 @ selection)
    inputs = per_output(gp.train_inputs[0], n, d)
    alpha, root = _read_caches(gp)
    alpha, root = per_output(alpha, n), per_output(root, n, root.shape[-1])

    def process(j: int) -> Process:
        centre = inputs[j].mean(0)  # Small norms keep the expanded distance accurate.
        factor = y_scale[j] * float(outputscale[j])
        return Process(
            xp=xp,
            profile=profile,
            scale=inverse[j] / x_scale,
            shift=-inverse[j] * (x_offset / x_scale + centre),
            anchors=(inputs[j] - centre) * inverse[j],
            offset=y_offset[j] + y_scale[j] * float(constant[j]),
            prior=y_scale[j] * factor,
            weights=factor * alpha[j],
            root=factor * root[j],
        )

    return [process(j) for j in range(m)]


def _read_kernel(kernel: Any, one: Tensor) -> tuple[kernels.Profile, Tensor, Tensor, Tensor | None]:
    """The profile, output scale, lengthscales and input columns."""
    columns, outputscale = getattr(kernel, "active_dims", None), one  # Only the outermost count.
    while type(kernel) is ScaleKernel:
        recognise(kernel, "kernel", [ScaleKernel])
        kernel, outputscale = kernel.base_kernel, outputscale * kernel.outputscale
    recognise(kernel, "kernel", _PROFILES)
    return _PROFILES[type(kernel)](kernel), outputscale, kernel.lengthscale, columns


def _read_input_transform(gp: Any, zeros: Tensor) -> tuple[Tensor, Tensor]:
    """`offset` and `scale` such that the kernel sees (x - offset) / scale."""
    offset, scale = zeros, zeros + 1
    transform = getattr(gp, "input_transform", None)
    if transform is None:
        return offset, scale
    recognise(transform, "input transform", [Normalize])
    if transform.reverse or not transform.transform_on_eval or transform.coefficient.ndim > 2:
        raise Unsupported("Normalize is reversed, batched or off in eval mode")
    indices = getattr(transform, "indices", None)
    columns = slice(None) if indices is None else indices
    offset[columns] = transform.offset.reshape(-1).to(zeros)
    scale[columns] = transform.coefficient.reshape(-1).to(zeros)
    return offset, scale


def _read_outcome_transform(transform: Any, m: int) -> tuple[list[float], list[float]]:
    if transform is None:
        return [0.0] * m, [1.0] * m
    recognise(transform, "outcome transform", [Standardize])
    if transform._outputs is not None or not transform._is_trained or transform.means.numel() != m:
        raise Unsupported("Standardize is batched, untrained or on some outputs only")
    return transform.means.reshape(-1).tolist(), transform.stdvs.reshape(-1).tolist()


def _read_caches(gp: Any) -> tuple[Tensor, Tensor]:
    """K⁻¹ (y - mean) and a root of K⁻¹.

    They are GPyTorch's own, so that the noise model and any jitter are those of `posterior`, and so
    that the final check of values does not factorize K a second time.
    """
    cg_tolerance = gpytorch.settings.cg_tolerance(gpytorch.settings.eval_cg_tolerance.value())
    with gpt_posterior_settings(), cg_tolerance, torch.inference_mode(False), torch.no_grad():
        strategy = gp.prediction_strategy
        if strategy is None:
            inputs = list(gp.train_inputs)
            strategy = gp.prediction_strategy = DefaultPredictionStrategy(
                inputs, gp.forward(*inputs), gp.train_targets, gp.likelihood
            )
            _share_factorization(strategy)
        if type(strategy) is not DefaultPredictionStrategy:
            raise Unsupported(f"no closed form for {type(strategy).__name__}")
        return strategy.mean_cache, strategy.covar_cache


def _share_factorization(strategy: DefaultPredictionStrategy) -> None:
    """Fill the mean's cache from the covariance's Cholesky root: GPyTorch would find it twice."""
    if gpytorch.settings.fast_computations.solves.off():
        residuals = (strategy.train_labels - strategy.train_prior_dist.loc)[..., None]
        solved = strategy.lik_train_train_covar.cholesky()._cholesky_solve(residuals)
        add_to_cache(strategy, "mean_cache", solved[..., 0], "ignore")  # Keyed by the NaN policy.
