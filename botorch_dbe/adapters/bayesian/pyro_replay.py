"""Runs a `PyroModel`'s own methods on NumPy and SciPy, in the place of JAX and NumPyro.

JAX compiles every operation for every new shape, even outside `jit`, and keeps the result. That
takes longer than our whole fit. So we call copies of BoTorch's functions in which the global names
`jnp`, `numpyro` and `numpyro_dist` mean the stand-ins below. BoTorch's modules are not changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import linalg, stats
from torch import Tensor

from botorch_dbe.adapters.bayesian.pyro_reading import Observations, is_botorchs
from botorch_dbe.errors import Unsupported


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
