"""Recognises BoTorch's `PyroModel`s, and reads their data and options into plain arrays."""

from dataclasses import dataclass, replace
from inspect import getattr_static, isfunction
from typing import Any

import numpy as np

from botorch_dbe.adapters import compat
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import as_array

_FILES = tuple(
    str(compat.FOLDER / "models" / f"fully_bayesian{end}.py") for end in ("", "_multitask")
)
_KINDS = (
    compat.SaasPyroModel,
    compat.MaternPyroModel,
    compat.LinearPyroModel,
)
# The methods that `sample` never calls: they set the model up, or load the draws.
_OUTSIDE_THE_DENSITY = {
    *("__init__", "set_inputs", "warp", "load_mcmc_samples", "get_dummy_mcmc_samples"),
    *("_common_dummy_samples", "_get_covar_module", "_build_mean_module"),
    *("_build_multitask_covariance", "_get_task_indices_and_base_idxr"),
}


@dataclass(frozen=True)
class Observations:
    """A `PyroModel`'s training data, in float64.

    Attributes:
        X: `n x d` inputs, with the task column if there is one.
        Y: `n x 1` targets.
        Yvar: `n x 1` noise variances, or None if the noise is inferred.
    """

    X: np.ndarray
    Y: np.ndarray
    Yvar: np.ndarray | None

    def first(self, count: int) -> "Observations":
        Yvar = None if self.Yvar is None else self.Yvar[:count]
        return replace(self, X=self.X[:count], Y=self.Y[:count], Yvar=Yvar)


def is_botorchs(function: Any) -> bool:
    """Whether the function was written in one of BoTorch's files on fully Bayesian models."""
    return isfunction(function) and function.__code__.co_filename in _FILES


def is_multitask(pyro_model: Any) -> bool:
    return isinstance(pyro_model, compat.LatentFeatureMultiTaskPyroMixin)


def recognise_pyro_model(pyro_model: Any) -> type:
    """The single-task class of BoTorch's whose density this is, or is the multi-task form of."""
    name = type(pyro_model).__name__
    kind = next((one for one in _KINDS if isinstance(pyro_model, one)), None)
    if kind is None:
        raise Unsupported(f"no closed form for the PyroModel {name}")
    if not hasattr(pyro_model, "train_X_jax"):
        raise Unsupported(f"{name} is not written for NumPyro")
    if pyro_model._prior_mode:
        raise Unsupported(f"{name} is in prior mode")
    classes = kind.__mro__[:-1]
    if is_multitask(pyro_model):
        classes = compat.LatentFeatureMultiTaskPyroMixin.__mro__[:-1] + classes
    # The class that comes first in the method resolution order has the last word.
    expected = {key: value for one in reversed(classes) for key, value in vars(one).items()}
    for method, function in expected.items():
        if not callable(function) or method in _OUTSIDE_THE_DENSITY:
            continue
        if getattr_static(pyro_model, method) is not function or not is_botorchs(function):
            raise Unsupported(f"{name} has a `{method}` of its own")
    return kind


def read_observations(pyro_model: Any) -> Observations:
    X, Y = _read(pyro_model, "train_X"), _read(pyro_model, "train_Y")
    Yvar = None if pyro_model.train_Yvar_jax is None else _read(pyro_model, "train_Yvar")
    if X.ndim != 2 or Y.shape != (len(X), 1) or (Yvar is not None and Yvar.shape != Y.shape):
        raise Unsupported("the training data are not of the shapes n x d and n x 1")
    return Observations(X, Y, Yvar)


def _read(pyro_model: Any, name: str) -> np.ndarray:
    """The JAX array that `sample` reads, with the digits that it lost as a copy of the tensor."""
    rounded = np.asarray(getattr(pyro_model, f"{name}_jax"))
    exact = as_array(getattr(pyro_model, name))
    is_a_copy = np.array_equal(exact.astype(rounded.dtype), rounded)
    return exact if is_a_copy else rounded.astype(np.float64)
