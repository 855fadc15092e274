"""Points that the acquisition function knows, as a last resort for feasible starts."""

from typing import Any

import numpy as np
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_dbe.gp.backend import as_array
from botorch_dbe.runtime.gpytorch_lock import modules_of


def observed_points(acqf: Any, d: int) -> np.ndarray:
    """The distinct `n x d` points of its baselines and of its models' training inputs."""
    found: list[Any] = []
    for module in modules_of(acqf):
        found.append(getattr(module, "X_baseline", None))
        if isinstance(module, ExactGP) and module.train_inputs:
            transformed = getattr(module, "_has_transformed_inputs", False)
            found.append(module._original_train_inputs if transformed else module.train_inputs[0])
    matching = [X for X in found if isinstance(X, Tensor) and X.shape[-1:] == (d,)]
    points = np.concatenate([np.empty((0, d)), *(as_array(X).reshape(-1, d) for X in matching)])
    return np.unique(points[np.isfinite(points).all(1)], axis=0)
