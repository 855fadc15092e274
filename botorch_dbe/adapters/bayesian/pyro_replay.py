"""Recognises BoTorch's `PyroModel`s, reads their data, and runs their methods on NumPy and SciPy.

JAX compiles every operation for every new shape, even outside `jit`, and keeps the result. That
takes longer than our whole fit. So we call copies of BoTorch's functions in which the global names
`jnp`, `numpyro` and `numpyro_dist` mean the stand-ins below. BoTorch's modules are not changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from inspect import getattr_static, isfunction
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import linalg, stats
from torch import Tensor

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


def own_log_joint(pyro_model: Any, data: Observations, values: dict[str, np.ndarray]) -> float:
    """log p(Y, values) by the model's own `sample`. `values` has one entry for each latent site."""
    unused, terms = dict(values), []

    def sample(name: str, distribution: _Distribution, obs: Any = None) -> np.ndarray:
        if obs is None and (name not in unused or unused[name].shape != distribution.shape):
            raise Unsupported(f"the model has another site {name!r} than BoTorch's")
        value = unused.pop(name) if obs is None else obs
        terms.append(np.sum(distribution.log_prob(value)))
        return value

    numpyro = SimpleNamespace(sample=sample, deterministic=lambda _, value: value)
    replay: Any = _Replay(pyro_model, numpyro)
    replay.train_X_jax = data.X.view(_Array)
    replay.train_Y_jax, replay.train_Yvar_jax = data.Y, data.Yvar
    replay.sample()
    if unused:
        raise Unsupported(f"the model has no site {next(iter(unused))!r}")
    return float(sum(terms))


def postprocess(pyro_model: Any, draws: dict[str, np.ndarray]) -> dict[str, Tensor]:
    """What the model's own `postprocess_mcmc_samples` makes of the draws of its latent sites."""
    draws = dict(draws)
    if "kernel_tausq" in draws:  # The one deterministic site that is passed on, not computed anew.
        shrinkage = draws["kernel_tausq"][:, None]
        draws["kernel_inv_length_sq"] = shrinkage * draws["_kernel_inv_length_sq"]
    return _Replay(pyro_model, None).postprocess_mcmc_samples(mcmc_samples=draws)


class _Replay:
    """The `self` of the copied methods. Whatever is not set on it is read from the model."""

    def __init__(self, pyro_model: Any, numpyro: Any) -> None:
        self._model = pyro_model
        self._stand_ins = {"jnp": _Jnp(), "numpyro": numpyro, "numpyro_dist": _DISTRIBUTIONS}

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._model, name)
        if isinstance(value, MethodType):
            return MethodType(self._copy(value.__func__), self)
        return value

    def _copy(self, function: Any) -> Callable[..., Any]:
        if not is_botorchs(function):
            raise Unsupported(f"the model calls {function.__name__}, which is not BoTorch's")
        scope = function.__globals__ | self._stand_ins
        for name in function.__code__.co_names:
            if isinstance(scope.get(name), FunctionType):
                scope[name] = self._copy(scope[name])
        return FunctionType(function.__code__, scope, None, function.__defaults__)


class _Array(np.ndarray):
    """An array with JAX's `x.at[index].set(value)` and `x.at[index].add(value)`."""

    @property
    def at(self) -> "_Update":
        return _Update(self)


@dataclass(frozen=True)
class _Update:
    array: np.ndarray
    index: Any = None

    def __getitem__(self, index: Any) -> "_Update":
        return replace(self, index=index)

    def set(self, value: Any) -> np.ndarray:
        updated = self.array.copy()
        updated[self.index] = value
        return updated

    def add(self, value: Any) -> np.ndarray:
        return self.set(self.array[self.index] + value)


class _Jnp:
    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def arange(self, stop: int) -> np.ndarray:
        return np.arange(stop).view(_Array)


@dataclass(frozen=True)
class _Distribution:
    """The `log_prob` of a value, and the `shape` that the value must have."""

    log_prob: Callable[[np.ndarray], Any]
    shape: tuple[int, ...]

    def expand(self, shape: tuple[int, ...]) -> "_Distribution":
        return replace(self, shape=tuple(shape))


def _elementwise(family: Any, **parameters: Any) -> _Distribution:
    shape = np.broadcast_shapes(*map(np.shape, parameters.values()))
    return _Distribution(lambda value: family.logpdf(value, **parameters), shape)


def _multivariate_normal(loc: np.ndarray, covariance_matrix: np.ndarray) -> _Distribution:
    def log_prob(value: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(covariance_matrix)
        whitened = linalg.solve_triangular(root, value - loc, lower=True)
        return stats.norm.logpdf(whitened) - np.log(root.diagonal())

    return _Distribution(log_prob, loc.shape)


_DISTRIBUTIONS = SimpleNamespace(
    Gamma=lambda concentration, rate: _elementwise(stats.gamma, a=concentration, scale=1 / rate),
    HalfCauchy=lambda scale: _elementwise(stats.halfcauchy, scale=scale),
    LogNormal=lambda loc, scale: _elementwise(stats.lognorm, s=scale, scale=np.exp(loc)),
    MultivariateNormal=_multivariate_normal,
    Normal=lambda loc, scale: _elementwise(stats.norm, loc=loc, scale=scale),
)
