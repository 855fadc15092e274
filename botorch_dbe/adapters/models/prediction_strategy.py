"""Takes the solves with the training covariance K from GPyTorch's prediction strategy."""

from typing import Any

import gpytorch
import torch
from linear_operator.operators import (
    AddedDiagLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.errors import Unsupported

_BLOCK = 64  # Rows at a time, in the inverse of a triangle.


def read_caches(gp: Any) -> tuple[Tensor, Tensor]:
    """K⁻¹ (y - mean) and a root of K⁻¹.

    They are GPyTorch's own, so that the noise model and any jitter are those of `posterior`, and so
    that the final check of values does not factorize K a second time.
    """
    cg_tolerance = gpytorch.settings.cg_tolerance(gpytorch.settings.eval_cg_tolerance.value())
    with (
        compat.gpt_posterior_settings(),
        cg_tolerance,
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        strategy = gp.prediction_strategy
        if strategy is None:
            strategy = gp.prediction_strategy = compat.prediction_strategy(*_strategy_arguments(gp))
            _share_factorization(strategy)
        if type(strategy).__name__ == "LinearPredictionStrategy":  # The same, in other terms.
            strategy = compat.DefaultPredictionStrategy(*_strategy_arguments(gp))
        if type(strategy) is not compat.DefaultPredictionStrategy:
            raise Unsupported(f"no closed form for {type(strategy).__name__}")
        return strategy.mean_cache, strategy.covar_cache


def _strategy_arguments(gp: Any) -> tuple[Any, ...]:
    """The arguments from which GPyTorch builds a prediction strategy."""
    inputs = list(gp.train_inputs)
    return inputs, gp.forward(*inputs), gp.train_targets, gp.likelihood


def _share_factorization(strategy: Any) -> None:
    """Fill both caches from GPyTorch's Cholesky root L of K, which it would find twice.

    K and L never come from our closed forms, so that the final check stays independent of them.
    """
    default = type(strategy) is compat.DefaultPredictionStrategy
    if not default or gpytorch.settings.fast_computations.solves.on():
        return
    covariance = strategy.lik_train_train_covar
    root = covariance.cholesky()
    residuals = (strategy.train_labels - strategy.train_prior_dist.loc)[..., None]
    if residuals.shape[-2] > 4 * _BLOCK and _is_dense(covariance):
        L = root.to_dense()
        whitened = torch.linalg.solve_triangular(L, residuals, upper=False)
        weights = torch.linalg.solve_triangular(L.mT, whitened, upper=True)
        inverse_root = TriangularLinearOperator(_inverse(L).mT, upper=True)
        compat.add_to_cache(covariance, "root_inv_decomposition", RootLinearOperator(inverse_root))
    else:
        weights = root._cholesky_solve(residuals)
    compat.add_to_cache(
        strategy, "mean_cache", weights[..., 0], "ignore"
    )  # Keyed by the NaN policy.


def _is_dense(covariance: Any) -> bool:
    """Whether GPyTorch would invert a dense L, in float64 on the CPU."""
    return (
        type(covariance) is AddedDiagLinearOperator
        and (covariance.device.type, covariance.dtype) == ("cpu", torch.float64)
        and gpytorch.settings.fast_computations.covar_root_decomposition.off()
    )


def _inverse(roots: Tensor) -> Tensor:
    """The inverses of lower triangular `... x n x n` matrices, stored by columns as LAPACK's are.

    It solves L X = I by forward substitution, a block of rows at a time. X is zero to the right of
    the block, and to skip that part saves two thirds of the work.
    """
    n = roots.shape[-1]
    inverses = roots.new_zeros(roots.shape).mT
    inverses.diagonal(0, -2, -1).fill_(1.0)
    for L, X in zip(roots.reshape(-1, n, n), inverses.view(-1, n, n)):
        for start in range(0, n, _BLOCK):
            end = start + _BLOCK
            block = slice(start, end)
            solved = torch.linalg.solve_triangular(L[block, block], X[block, :end], upper=False)
            X[block, :end] = solved
            X[end:, :end].addmm_(L[end:, block], solved, alpha=-1.0)
    return inverses
