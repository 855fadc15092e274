"""The `mll_class` through which Ax calls our fits: the MAP fit, and NUTS."""

from dataclasses import replace
from typing import Any

from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
from ax.storage.botorch_modular_registry import register_mll
from botorch.models import PairwiseGP
from botorch.models.fully_bayesian import AbstractFullyBayesianSingleTaskGP
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dbe.fitting.fit import fit_once, fitting_for_ax
from botorch_dbe.fitting.nuts import fit_fully_bayesian_model_nuts_fused

_FULLY_BAYESIAN = (AbstractFullyBayesianSingleTaskGP, SaasFullyBayesianMultiTaskGP)


# Ax writes the name of this class into users' files. It may not change.
class FusedMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """For `ModelConfig.mll_class`. It makes Ax fit the model with `fit_gpytorch_mll_fused`.

    A fully Bayesian model is fitted with `fit_fully_bayesian_model_nuts_fused`, which takes the
    config's `mll_options` as its keywords.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: The exact GP to fit.

    Example:
        >>> from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
        >>> from ax.generators.torch.botorch_modular.utils import ModelConfig
        >>> from botorch_dbe.ax import FusedMarginalLogLikelihood
        >>> spec = SurrogateSpec([ModelConfig(mll_class=FusedMarginalLogLikelihood)])
    """

    def __init__(self, likelihood: Any, model: Any) -> None:
        super().__init__(likelihood, model)
        # Ax calls BoTorch's fit at once, with no arguments, and that looks for this hook first.
        if not hasattr(model, "custom_fit"):
            model.custom_fit = fit_once


def with_fused_fit(config: ModelConfig) -> ModelConfig:
    """`config` with our fit, if Ax would use NUTS or the exact marginal log likelihood."""
    kind = config.botorch_model_class or object
    if config.mll_class not in (None, ExactMarginalLogLikelihood) or issubclass(kind, PairwiseGP):
        return config
    if config.mll_options and not issubclass(kind, _FULLY_BAYESIAN):
        return config
    return replace(config, mll_class=FusedMarginalLogLikelihood)


def _register_nuts(kind: type) -> None:
    """Have Ax fit a `kind` with our NUTS if its config names our `mll_class`, and else as before.

    Ax never constructs the `mll_class` of a fully Bayesian model. It only hands it to the routine
    that its dispatcher has for the model's class.
    """
    earlier = fit_botorch_model.dispatch(kind)

    @fit_botorch_model.register(kind)
    def fit(model: Any, mll_class: type | None, mll_options: dict[str, Any] | None = None) -> None:
        if mll_class is None or not issubclass(mll_class, FusedMarginalLogLikelihood):
            earlier(model, mll_class=mll_class, mll_options=mll_options)
            return
        keywords = {"disable_progbar": True, **(mll_options or {})}
        with fitting_for_ax():
            fit_fully_bayesian_model_nuts_fused(model, **keywords)


register_mll(FusedMarginalLogLikelihood)
for _kind in _FULLY_BAYESIAN:
    _register_nuts(_kind)
