"""Takes the solves with the training covariance K from GPyTorch's prediction strategy."""

from typing import Any

import gpytorch
import torch
from botorch.models.utils.assorted import gpt_posterior_settings
from gpytorch.models import exact_prediction_strategies as strategies
from gpytorch.utils.memoize import add_to_cache
from torch import Tensor

from botorch_dbe.gp.recognition import Unsupported


def read_caches(gp: Any) -> tuple[Tensor, Tensor]:
    """K⁻¹ (y - mean) and a root of K⁻¹.

    They are GPyTorch's own, so that the noise model and any jitter are those of `posterior`, and so
    that the final check of values does not factorize K a second time.
    """
    cg_tolerance = gpytorch.settings.cg_tolerance(gpytorch.settings.eval_cg_tolerance.value())
    with gpt_posterior_settings(), cg_tolerance, torch.inference_mode(False), torch.no_grad():
        strategy = gp.prediction_strategy
        if strategy is None:
            strategy = gp.prediction_strategy = strategies.prediction_strategy(
                *_strategy_arguments(gp)
            )
            _share_factorization(strategy)
        if type(strategy).__name__ == "LinearPredictionStrategy":  # The same, in other terms.
            strategy = strategies.DefaultPredictionStrategy(*_strategy_arguments(gp))
        if type(strategy) is not strategies.DefaultPredictionStrategy:
            raise Unsupported(f"no closed form for {type(strategy).__name__}")
        return strategy.mean_cache, strategy.covar_cache


def _strategy_arguments(gp: Any) -> tuple[Any, ...]:
    """The arguments from which GPyTorch builds a prediction strategy."""
    inputs = list(gp.train_inputs)
    return inputs, gp.forward(*inputs), gp.train_targets, gp.likelihood


def _share_factorization(strategy: Any) -> None:
    """Fill the mean's cache from the covariance's Cholesky root: GPyTorch would find it twice."""
    default = type(strategy) is strategies.DefaultPredictionStrategy
    if default and gpytorch.settings.fast_computations.solves.off():
        residuals = (strategy.train_labels - strategy.train_prior_dist.loc)[..., None]
        solved = strategy.lik_train_train_covar.cholesky()._cholesky_solve(residuals)
        add_to_cache(strategy, "mean_cache", solved[..., 0], "ignore")  # Keyed by the NaN policy.
