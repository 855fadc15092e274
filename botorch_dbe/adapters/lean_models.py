"""What the lean evaluator's proxies must know of the models that they stand for."""

from typing import Any

from torch import Tensor

from botorch_dbe.adapters import known
from botorch_dbe.adapters.known import (
    BatchedMultiOutputGPyTorchModel,
    ExactGP,
    GPyTorchPosterior,
    ModelList,
    MultiTaskGP,
)
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.runtime.gpytorch_lock import modules_of

# What a fantasy model has in common with the model that it came from.
SHARED_WITH_FANTASIES = {
    *("num_outputs", "_num_outputs", "_is_ensemble", "_is_fully_bayesian", "training"),
    *("input_transform", "outcome_transform", "transform_inputs", "covar_module", "mean_module"),
}


def shallow_copy(module: Any) -> Any:
    """A copy whose children and buffers can be replaced without a change to `module`."""
    copied = object.__new__(type(module))
    vars(copied).update(vars(module))
    for store in ("_modules", "_buffers", "_parameters"):
        vars(copied)[store] = dict(vars(module)[store])
    return copied


def num_features(model: Any) -> int:
    """That of the training inputs before any transform, or 0 if the model keeps none."""
    gp = submodels(model)[0]
    given = getattr(gp, "_original_train_inputs", None)
    inputs = getattr(gp, "train_inputs", None) if given is None else [given]
    return inputs[0].shape[-1] if inputs and inputs[0] is not None else 0


def prediction_caches(acqf: Any) -> list[Any]:
    """What GPyTorch leaves behind, anew each time that a model of `acqf` itself predicts."""
    gps = [one for one in modules_of(acqf) if isinstance(one, ExactGP)]
    return [getattr(gp.prediction_strategy, "_last_test_train_covar", None) for gp in gps]


def transformed(
    posterior: Any, model: Any, X: Tensor, outcome_transform: Any, posterior_transform: Any
) -> Any:
    """The last steps of the model's `posterior` at X. Either transform may be None."""
    if outcome_transform is None and posterior_transform is None:
        return posterior
    if not isinstance(model, (MultiTaskGP, ModelList)):  # The points as the model passes them on.
        X = model.transform_inputs(X)
        if isinstance(model, BatchedMultiOutputGPyTorchModel) and model.num_outputs > 1:
            X = X.unsqueeze(-3)
    if outcome_transform is not None:  # It tells posteriors apart by their exact type.
        plain = GPyTorchPosterior(posterior.distribution)
        posterior = outcome_transform.untransform_posterior(plain, X=X)
    if posterior_transform is None:
        return posterior
    return posterior_transform(posterior=posterior, **known.points_argument(X))
