"""Points that the acquisition function knows: its baselines and its models' training inputs."""

from typing import Any

import numpy as np
from torch import Tensor

from botorch_dbe.adapters.compat import ExactGP, FixedFeatureAcquisitionFunction
from botorch_dbe.adapters.functions.registry import free_features
from botorch_dbe.adapters.inspection import task_feature, training_inputs
from botorch_dbe.gp.backend import as_array
from botorch_dbe.runtime.gpytorch_lock import modules_of


def observed_points(acqf: Any, d: int) -> np.ndarray:
    """The distinct `n x d` points."""
    found: list[Any] = []
    for module in modules_of(acqf):
        found.append(getattr(module, "X_baseline", None))
        if isinstance(module, ExactGP):
            found.append(training_inputs(module))
    return np.unique(np.concatenate([np.empty((0, d)), *(_rows(X, d) for X in found)]), axis=0)


def pending_points(acqf: Any, d: int) -> np.ndarray:
    """The `p x d` pending points of `acqf`, and of the functions that it wraps."""
    found = [_rows(getattr(module, "X_pending", None), d) for module in modules_of(acqf)]
    return np.concatenate([np.empty((0, d)), *found])


def promising_points(acqf: Any, d: int, most: int) -> np.ndarray:
    """At `most` that many distinct points, in the `d` features that `acqf` takes.

    If there are more, a pruned baseline comes first, and then the points with extreme outcomes.
    """
    if isinstance(acqf, FixedFeatureAcquisitionFunction):
        return promising_points(acqf.acq_func, acqf.d, most)[:, free_features(acqf, d)]
    points, ranks = [np.empty((0, d))], [np.empty(0)]
    for module in modules_of(acqf):
        baseline = _rows(getattr(module, "X_baseline", None), d)
        if len(baseline) < most:
            points.append(baseline)
            ranks.append(np.full(len(baseline), -1))
        inputs = training_inputs(module)
        task = task_feature(module)
        if isinstance(inputs, Tensor) and task is not None and inputs.shape[-1] == d + 1:
            inputs = inputs[..., [j for j in range(d + 1) if j != task % (d + 1)]]
        points.append(_rows(inputs, d))
        ranks.append(_ranks_from_either_end(getattr(module, "train_targets", None), points[-1]))
    X = np.concatenate(points)[np.argsort(np.concatenate(ranks), kind="stable")]
    distinct = list({x.tobytes(): i for i, x in enumerate(X)}.values())
    return X[distinct[:most]]


def _rows(X: Any, d: int) -> np.ndarray:
    """The finite points in `X`, if it is a tensor of points with `d` features."""
    if not isinstance(X, Tensor) or X.shape[-1:] != (d,):
        return np.empty((0, d))
    points = as_array(X).reshape(-1, d)
    return points[np.isfinite(points).all(1)]


def _ranks_from_either_end(targets: Any, points: np.ndarray) -> np.ndarray:
    """For each point, how many of its output's `targets` are more extreme; else later is better."""
    if not isinstance(targets, Tensor) or not targets.ndim or targets.numel() != len(points):
        return np.arange(len(points))[::-1]
    ranks = as_array(targets).argsort(-1).argsort(-1)
    return np.minimum(ranks, ranks.shape[-1] - 1 - ranks).ravel()
