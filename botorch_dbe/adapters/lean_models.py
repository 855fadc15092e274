"""What the lean evaluator's proxies must know of the models that they stand for."""

from typing import Any

from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.inspection import training_inputs
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.runtime.gpytorch_lock import modules_of

# What a fantasy model has in common with the model that it came from.
SHARED_WITH_FANTASIES = {
    *("num_outputs", "_num_outputs", "_is_ensemble", "_is_fully_bayesian", "training"),
    *("input_transform", "outcome_transform", "transform_inputs", "covar_module", "mean_module"),
}


def num_features(model: Any) -> int:
    """That of the training inputs before any transform, or 0 if the model keeps none."""
    inputs = training_inputs(submodels(model)[0])
    return 0 if inputs is None else inputs.shape[-1]


def prediction_caches(acqf: Any) -> list[Any]:
    """What GPyTorch leaves behind, anew each time that a model of `acqf` itself predicts."""
    gps = [one for one in modules_of(acqf) if isinstance(one, compat.ExactGP)]
    return [getattr(gp.prediction_strategy, "_last_test_train_covar", None) for gp in gps]


def transformed(
    posterior: Any, model: Any, X: Tensor, outcome_transform: Any, posterior_transform: Any
) -> Any:
    """The last steps of the model's `posterior` at X. Either transform may be None."""
    if outcome_transform is None and posterior_transform is None:
        return posterior
    # The points as the model passes them on.
    if not isinstance(model, (compat.MultiTaskGP, compat.ModelList)):
        X = model.transform_inputs(X)
        if isinstance(model, compat.BatchedMultiOutputGPyTorchModel) and model.num_outputs > 1:
            X = X.unsqueeze(-3)
    if outcome_transform is not None:  # It tells posteriors apart by their exact type.
        plain = compat.GPyTorchPosterior(posterior.distribution)
        posterior = outcome_transform.untransform_posterior(plain, X=X)
    if posterior_transform is None:
        return posterior
    return posterior_transform(posterior=posterior, **compat.points_argument(X))
