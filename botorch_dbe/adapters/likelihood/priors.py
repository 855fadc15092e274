"""The log density of a model's hyperparameter priors, as steps of the loss's program.

Gamma, log-normal and normal priors on a hyperparameter have a closed form, and so has a Beta prior
on task correlations. Any other prior runs under autograd.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.gram import task_covariance
from botorch_dbe.adapters.likelihood.hyperparameters import Hyperparameters
from botorch_dbe.adapters.recognition import alteration, known_kind, learns
from botorch_dbe.gp.density import distributions
from botorch_dbe.gp.density.program import Node


class _AttributeProbe:
    """Given to a prior's closure in place of a module, to see which attribute it returns."""

    def __init__(self, name: str | None = None) -> None:
        self.__name = name

    def __getattr__(self, name: str) -> "_AttributeProbe":
        if self.__name is not None or name.startswith("__"):
            raise AttributeError(name)
        return _AttributeProbe(name)

    @staticmethod
    def returned_by(closure: Callable[[Any], Any]) -> str | None:
        if getattr(closure, "__func__", None) is compat.ConstantMean._constant_param:
            return "constant"
        try:
            return closure(_AttributeProbe()).__name
        except Exception:
            return None


def _is_fixed(prior: Any) -> bool:
    """Whether the density is that of its class, with constant parameters."""
    return prior._transform is None and not learns(prior) and not alteration(prior)


def _closed_form(prior: Any, module: Any, name: str, hyper: Hyperparameters) -> Node | None:
    """The log density of a prior on the attribute `name`, if both have a closed form."""
    kind = known_kind(prior, [compat.GammaPrior, compat.LogNormalPrior, compat.NormalPrior])
    found = hyper.closed_form(module, name) if kind and _is_fixed(prior) else None
    if found is None or not _broadcasts_to(prior, found[1]):
        return None
    value, parameter = found
    if kind is compat.GammaPrior:
        concentration = hyper.spread(prior.concentration, parameter)
        return distributions.gamma(value, concentration, hyper.spread(prior.rate, parameter))
    # torch squares the scale in the prior's own precision, which can be float32.
    scale = hyper.spread(prior.scale**2, parameter) ** 0.5
    density = distributions.normal if kind is compat.NormalPrior else distributions.log_normal
    return density(value, hyper.spread(prior.loc, parameter), scale)


def read_priors(model: Any, hyper: Hyperparameters) -> list[Node]:
    """Terms that add up to the log density."""
    terms, others = [], []
    for _, module, prior, closure, _ in model.named_priors():
        name = _AttributeProbe.returned_by(closure)
        term = _closed_form(prior, module, name, hyper) if name else None
        if term is not None:
            terms.append(term)
        elif name == "_lower_triangle_corr" and _is_beta_on_tasks(prior, module):
            terms.append(_beta_on_correlations(prior, module, hyper))
        else:
            others.append((prior, closure, module))

    def by_their_own_code() -> Tensor:
        each = (prior.log_prob(closure(module)) for prior, closure, module in others)
        sums = (one.reshape(*one.shape[: len(hyper.batch)], -1).sum(-1) for one in each)
        return sum(sums, next(model.parameters()).new_zeros(()))

    return [*terms, hyper.traced(by_their_own_code, 0)] if others else terms


def _broadcasts_to(prior: Any, parameter: Tensor) -> bool:
    """Whether the prior's batch shape broadcasts to the parameter's shape without enlarging it."""
    shape = prior.batch_shape
    return not shape or torch.broadcast_shapes(shape, parameter.shape) == parameter.shape


def _is_beta_on_tasks(prior: Any, module: Any) -> bool:
    kind = type(prior)  # By name, since older versions of BoTorch lack the class.
    is_beta = (kind.__module__, kind.__name__) == ("botorch.models.utils.priors", "BetaPrior")
    plain = is_beta and _is_fixed(prior) and not prior.batch_shape
    return bool(plain and known_kind(module, [compat.PositiveIndexKernel]))


def _beta_on_correlations(prior: Any, module: Any, hyper: Hyperparameters) -> Node:
    """A Beta density on each correlation Tᵢⱼ / √(Tᵢᵢ Tⱼⱼ) of two tasks, whose covariance is T."""
    tasks = module.num_tasks
    if tasks == 1:
        return hyper.program.constant(0.0)
    i, j = np.nonzero(np.tri(tasks, k=-1))
    table = task_covariance(module, hyper)
    variances = table.take(i * tasks + i) * table.take(j * tasks + j)
    correlations = table.take(i * tasks + j) * variances**-0.5
    a, b = prior.concentration1.item(), prior.concentration0.item()
    return distributions.beta(correlations, a, b)
