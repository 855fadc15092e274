"""Lets Ax's closed form for leave-one-out cross-validation finish where a category stops it.

Ax untransforms its predictions together with features that it has never transformed. For a string
that raises, and Ax then builds a model for each fold. This module does not import Ax.
"""

from copy import copy, deepcopy
from typing import Any

import numpy as np

from botorch_dbe.patching.swap import Function
from botorch_dbe.runtime.same_as_botorch import follows_botorch

_OBSERVATIONS = "training_observations"


def with_transformed_features(original: Function) -> Function:
    """Our function in the place of Ax's `_build_cv_results`. If it raises, Ax goes fold by fold."""

    def build(*args: Any, **kwargs: Any) -> Any:
        is_known = {_OBSERVATIONS, "adapter"} <= kwargs.keys() and kwargs.get("untransform")
        if not is_known or follows_botorch():
            return original(*args, **kwargs)
        observations, adapter = kwargs.pop(_OBSERVATIONS), kwargs["adapter"]
        try:  # On copies, since the transforms work in place.
            return original(*args, **kwargs, **{_OBSERVATIONS: deepcopy(observations)})
        except Exception:
            # A fold leaves out all observations of an arm, and the closed form only one.
            if len({one.arm_name for one in observations}) < len(observations):
                raise
        results = original(*args, **kwargs, **{_OBSERVATIONS: _transformed(observations, adapter)})
        results = [one._replace(observed=seen) for one, seen in zip(results, observations)]
        _check(results[len(results) // 2], adapter)
        return results

    return build


def _transformed(observations: list[Any], adapter: Any) -> list[Any]:
    """Copies, with the features as the model sees them."""
    copies, features = list(map(copy, observations)), [deepcopy(o.features) for o in observations]
    for transform in adapter.transforms.values():
        features = transform.transform_observation_features(features)
    for one, own in zip(copies, features, strict=True):
        one.features = own
    return copies


def _check(result: Any, adapter: Any) -> None:
    """Raises unless Ax's own fold, without or with noise, predicts the same for this arm."""
    data, ours = adapter.get_training_data(filter_in_design=True), result.predicted
    others = set(data.arm_data.index.unique(level="arm_name")) - {result.observed.arm_name}
    fold = data.filter_by_arm_names(others), [result.observed.features]
    for noisy in (False, True):
        (theirs,) = adapter.cross_validate(*fold, use_posterior_predictive=noisy)
        deviations = np.sqrt(theirs.covariance.diagonal())
        errors = ours.means - theirs.means, np.sqrt(ours.covariance.diagonal()) - deviations
        same_metrics = ours.metric_signatures == theirs.metric_signatures
        if same_metrics and (np.abs(errors) <= 1e-4 * deviations).all():
            return
    raise ValueError("The closed form for leave-one-out differs from a fold.")
