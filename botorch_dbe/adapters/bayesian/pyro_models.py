"""The posterior densities of BoTorch's `PyroModel`s, as programs.

As in NumPyro, each hyperparameter is a named *site*, and the sampler moves on the logarithm of a
positive one. The programs run on the CPU whatever the model's device: a chain takes thousands of
small steps, each of which waits for the last.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.bayesian.pyro_replay import (
    Observations,
    is_multitask,
    own_log_joint,
    read_observations,
    recognise_pyro_model,
)
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.density.density import Density
from botorch_dbe.gp.density.distributions import evidence, gamma, half_cauchy, log_normal, normal
from botorch_dbe.gp.density.program import Node, Program, kumaraswamy
from botorch_dbe.gp.prior.stationary import matern52

# The model's own code holds n x n x d differences, so it is checked on this many observations.
_MAX_CHECKED = 128


@dataclass(frozen=True)
class Site:
    """A hyperparameter of the given `shape`, at the `entries` of the sampler's position."""

    shape: tuple[int, ...]
    entries: slice
    is_positive: bool


@dataclass(frozen=True)
class PyroPosterior:
    """The log posterior `density` of a position, and the `sites` that it is made of, by name."""

    density: Density
    sites: dict[str, Site]

    def at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient at one position."""
        values, gradients = self.density(position[None])
        return float(values[0]), gradients[0]

    def values(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Each site's values at `... x p` positions."""
        values = {}
        for name, site in self.sites.items():
            raw = positions[..., site.entries].reshape(positions.shape[:-1] + site.shape)
            values[name] = np.exp(raw) if site.is_positive else raw
        return values


def translate(pyro_model: Any) -> PyroPosterior:
    """The model's posterior, checked against its own `sample`. Raises `Unsupported` otherwise."""
    kind = recognise_pyro_model(pyro_model)
    data = read_observations(pyro_model)
    posterior = _posterior(pyro_model, kind, data)
    if len(data.X) <= _MAX_CHECKED:
        _check(posterior, pyro_model, data)
    else:
        few = data.first(_MAX_CHECKED)
        _check(_posterior(pyro_model, kind, few), pyro_model, few)
    return posterior


def _check(posterior: PyroPosterior, pyro_model: Any, data: Observations) -> None:
    position = np.random.default_rng(0).uniform(-1.0, 1.0, posterior.density.size)
    sites = posterior.sites.values()
    log_jacobian = sum(position[site.entries].sum() for site in sites if site.is_positive)
    ours = posterior.at(position)[0] - log_jacobian
    own = own_log_joint(pyro_model, data, posterior.values(position))
    if not math.isclose(ours, own, rel_tol=1e-8, abs_tol=1e-6):
        name = type(pyro_model).__name__
        raise Unsupported(f"{name} has the log density {own:.9g} where ours is {ours:.9g}")


class _Priors:
    """Collects the sites of a program.

    Attributes:
        terms: Their log priors, and the log-Jacobians of their transforms.
    """

    def __init__(self) -> None:
        self.program = Program()
        self.sites: dict[str, Site] = {}
        self.terms: list[Node] = []

    def site(
        self, name: str, shape: tuple[int, ...], prior: Callable[..., Node], *parameters: float
    ) -> Node:
        if 0 in shape:
            raise Unsupported(f"the site {name!r} is empty")
        value = self.program.variable(*shape)
        self.sites[name] = Site(shape, value.option, is_positive=prior is not normal)
        if self.sites[name].is_positive:
            self.terms.append(_log_jacobian(value))
            value = value.exp()
        self.terms.append(prior(value, *map(float, parameters)))
        return value


def _log_jacobian(raw: Node) -> Node:
    """log |d exp(u) / du| = u."""
    return raw.sum()


def _posterior(model: Any, kind: type, data: Observations) -> PyroPosterior:
    priors = _Priors()
    mean = priors.site("mean", (model.num_tasks,) if is_multitask(model) else (), normal, 0.0, 1.0)
    noise: Any = data.Yvar
    if noise is None:
        noise = priors.site("noise", (), gamma, 0.9, 10.0) + compat.MIN_INFERRED_NOISE_LEVEL
    features = _features(priors, model)
    is_linear = kind is compat.LinearPyroModel
    kernel = _linear_kernel(priors, model) if is_linear else _matern_kernel(priors, model, kind)
    task_table = _task_table(priors, model) if is_multitask(model) else None
    log_density = sum(priors.terms[1:], priors.terms[0])
    if len(data.X):
        K = kernel(features(data.X))
        if task_table is not None:
            tasks = _tasks(model, data.X)
            K = K * task_table.between(np.eye(model.num_tasks)[tasks])
            mean = mean.take(tasks)
        log_density = log_density + evidence(K, noise, data.Y[:, 0] - mean)
    return PyroPosterior(Density(log_density), priors.sites)


def _features(priors: _Priors, model: Any) -> Callable[[np.ndarray], Node]:
    """From the training inputs to the kernel's: warped, and without the task column."""
    kept = np.arange(model.ard_num_dims)
    if is_multitask(model):
        kept[model.task_feature :] += 1
    if not model.use_input_warping:
        return lambda X: priors.program.constant(X[:, kept])
    indices = list(range(model.ard_num_dims) if model.indices is None else model.indices)
    c0 = priors.site("c0", (len(indices),), log_normal, 0.0, math.sqrt(0.1))
    c1 = priors.site("c1", (len(indices),), log_normal, 0.0, math.sqrt(0.1))

    def features(X: np.ndarray) -> Node:
        inside = priors.program.constant(X[:, indices].clip(model._eps, 1 - model._eps))
        warped = kumaraswamy(inside, c0, c1)
        sources = np.full(X.shape[1], -1)  # Each column's place among the warped ones, or -1.
        sources[indices] = range(len(indices))
        is_warped = sources[kept] >= 0
        placed = warped.columns(sources[kept].clip(0).tolist())
        return placed if is_warped.all() else placed * is_warped + X[:, kept] * ~is_warped

    return features


def _matern_kernel(priors: _Priors, model: Any, kind: type) -> Callable[[Node], Node]:
    d = model.ard_num_dims
    if kind is compat.SaasPyroModel:
        shrinkage = priors.site("kernel_tausq", (), half_cauchy, 0.1)
        relevance = priors.site("_kernel_inv_length_sq", (d,), half_cauchy, 1.0)
        inverse_lengthscale = (shrinkage * relevance) ** 0.5
    else:
        loc = math.sqrt(2) + math.log(d) / 2
        inverse_lengthscale = 1.0 / priors.site("lengthscale", (d,), log_normal, loc, math.sqrt(3))
    concentration, rate = model._outputscale_prior_concentration, model._outputscale_prior_rate
    if concentration is None or rate is None:
        return lambda X: (X * inverse_lengthscale).stationary(matern52)
    outputscale = priors.site("outputscale", (), gamma, concentration, rate)
    return lambda X: (X * inverse_lengthscale).stationary(matern52) * outputscale


def _linear_kernel(priors: _Priors, model: Any) -> Callable[[Node], Node]:
    shrinkage = priors.site("tau_sq", (), half_cauchy, 0.1)
    relevance = priors.site("_weight_variance_sq", (model.ard_num_dims,), half_cauchy, 1.0)
    variance = (shrinkage * relevance) ** 0.5

    def kernel(X: Node) -> Node:
        centred = X - 0.5
        return (centred * variance).inner(centred)

    return kernel


def _task_table(priors: _Priors, model: Any) -> Node:
    """The `T x T` covariance of the tasks: a Matérn kernel on their latent features."""
    latent = priors.site("latent_features", (model.num_tasks, model.task_rank), normal, 0.0, 1.0)
    lengthscale = priors.site("task_lengthscale", (model.task_rank,), gamma, 6.0, 3.0)
    return (latent / lengthscale).stationary(matern52)


def _tasks(model: Any, X: np.ndarray) -> np.ndarray:
    tasks = X[:, model.task_feature].astype(np.intp)
    if tasks.min() < 0 or tasks.max() >= model.num_tasks:
        raise Unsupported(f"the tasks are not numbered from 0 to {model.num_tasks - 1}")
    return tasks
