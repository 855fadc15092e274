"""The log density of a model's hyperparameter priors, and its gradient.

Gamma, log-normal and normal log densities are all polynomials in a value v and in log v, so one
table of coefficients serves them together. A Beta prior on task correlations has its own closed
form. Any other prior runs under autograd.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch.means import ConstantMean
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior
from torch import Tensor

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.likelihood.gram import task_covariance
from botorch_dbe.gp.likelihood.hyperparameters import Hyperparameters, Point, Source
from botorch_dbe.gp.recognition import alteration, known_kind, learns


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
        if getattr(closure, "__func__", None) is ConstantMean._constant_param:
            return "constant"
        try:
            return closure(_AttributeProbe()).__name
        except Exception:
            return None


def _is_fixed(prior: Any) -> bool:
    """Whether the density is that of its class, with constant parameters."""
    return prior._transform is None and not learns(prior) and not alteration(prior)


def _coefficients(prior: Any) -> tuple[Any, ...] | None:
    """The coefficients of 1, log v, (log v)², v and v² in the log density, if it has that form."""
    kind = known_kind(prior, [GammaPrior, LogNormalPrior, NormalPrior])
    if kind is None or not _is_fixed(prior):
        return None
    if kind is GammaPrior:
        shape, rate = prior.concentration.double(), prior.rate.double()
        return shape * rate.log() - shape.lgamma(), shape - 1.0, 0.0, -rate, 0.0
    centre, square = prior.loc.double(), -0.5 / (prior.scale**2).double()
    constant = square * centre**2 - prior.scale.log() - 0.5 * math.log(2 * math.pi)
    if kind is LogNormalPrior:
        return constant, -2.0 * square * centre - 1.0, square, 0.0, 0.0
    return constant, 0.0, 0.0, -2.0 * square * centre, square


def read_priors(model: Any, hyper: Hyperparameters) -> list[Source]:
    """Terms of shape `k`, which add up to the log density."""
    table = hyper.xp.zeros((5, hyper.count, hyper.size))
    terms, others = [], []
    for _, module, prior, closure, _ in model.named_priors():
        name, coefficients = _AttributeProbe.returned_by(closure), _coefficients(prior)
        found = hyper.place(module, name) if name and coefficients else None
        if coefficients and found and _broadcasts_to(prior, found[1]):
            for row, value in zip(table, coefficients):
                row[:, found[0]] += hyper.spread(value, found[1])
        elif name == "_lower_triangle_corr" and _is_beta_on_tasks(prior, module):
            terms.append(_beta_on_correlations(prior, module, hyper))
        else:
            others.append((prior, closure, module))

    def by_their_own_code() -> Tensor:
        each = (prior.log_prob(closure(module)) for prior, closure, module in others)
        sums = (one.reshape(*one.shape[: len(hyper.batch)], -1).sum(-1) for one in each)
        return sum(sums, next(model.parameters()).new_zeros(()))

    terms.append(_polynomial(table, hyper))
    return [*terms, hyper.traced(by_their_own_code, 0)] if others else terms


def _broadcasts_to(prior: Any, parameter: Tensor) -> bool:
    """Whether the prior's batch shape broadcasts to the parameter's shape without enlarging it."""
    shape = prior.batch_shape
    return not shape or torch.broadcast_shapes(shape, parameter.shape) == parameter.shape


def _polynomial(table: Array, hyper: Hyperparameters) -> Source:
    """The summed log densities, from the `5 x B x size` table of their coefficients."""
    xp, constants = hyper.xp, table[0].sum(-1)
    takes_log = (table[1:3] != 0.0).any(0).any(0)

    whole = tuple(table[1:])

    def density(point: Point) -> tuple[Array, Callable[[Array], None]]:
        a, b, c, d = whole if isinstance(point.rows, slice) else table[1:, point.rows]
        v = point.values
        positive = xp.where(takes_log, v, 1.0)
        log = xp.log(positive)
        in_log, in_v = b * log, d * v
        of_log, of_v = a + in_log, c + in_v

        def add(by: Array) -> None:
            # log p = constant + (a + b log v) log v + (c + d v) v
            # d log p / dv = (a + 2 b log v) / v + c + 2 d v
            point.by_values += by[:, None] * ((of_log + in_log) / positive + of_v + in_v)

        return constants[point.rows] + (of_log * log + of_v * v).sum(-1), add

    return density


def _is_beta_on_tasks(prior: Any, module: Any) -> bool:
    kind = type(prior)  # By name, since older versions of BoTorch lack the class.
    is_beta = (kind.__module__, kind.__name__) == ("botorch.models.utils.priors", "BetaPrior")
    plain = is_beta and _is_fixed(prior) and not prior.batch_shape
    return bool(plain and known_kind(module, [PositiveIndexKernel]))


def _beta_on_correlations(prior: Any, module: Any, hyper: Hyperparameters) -> Source:
    """A Beta(a, b) density on each correlation r between two tasks, whose covariance is T."""
    xp, tasks, covariance = hyper.xp, module.num_tasks, task_covariance(module, hyper)
    a, b = prior.concentration1.item(), prior.concentration0.item()
    identity = xp.eye(tasks)
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    pairs = 0.5 * (1.0 - identity)  # Each one stands on both sides of the diagonal.

    def density(point: Point) -> tuple[Array, Callable[[Array], None]]:
        # r = T / √(Tᵢᵢ Tⱼⱼ)
        # dr = dT / √(Tᵢᵢ Tⱼⱼ) - r (dTᵢᵢ / Tᵢᵢ + dTⱼⱼ / Tⱼⱼ) / 2
        # d log p / dr = (a - 1) / r - (b - 1) / (1 - r)
        table, add_to_table = covariance(point)
        own = table.diagonal(0, -2, -1)
        norms = xp.sqrt(own[:, None] * own[..., None])
        r = table / norms - 0.5 * identity

        def add(by: Array) -> None:
            by_r = by[:, None, None] * pairs * ((a - 1.0) / r - (b - 1.0) / (1.0 - r))
            add_to_table(by_r / norms - identity * ((by_r * r).sum(-1) / own)[:, None])

        logs = constant + (a - 1.0) * xp.log(r) + (b - 1.0) * xp.log1p(-r)
        return (pairs * logs).sum((-1, -2)), add

    return density
