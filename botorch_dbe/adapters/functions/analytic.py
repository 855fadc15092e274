"""Reads the analytic acquisition functions: each is a sum of formulas in a mean and a deviation."""

from functools import partial
from typing import Any

from botorch_dbe.acquisition.analytic import (
    Formula,
    ValueAndDerivatives,
    best_option,
    compiled_log_ei,
    confidence_bound,
    log_ei,
    log_pi,
    log_prob_between,
    of_gain,
    summed,
)
from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.reading import read_scalarization
from botorch_dbe.adapters.values import min_variance, read_points, scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate


def _min_variance(surrogate: Surrogate) -> float:
    """The larger of GPyTorch's and BoTorch's lower limits on a variance."""
    return max(min_variance(surrogate.dtype), 1e-12)


def _outputs(acqf: Any, surrogate: Surrogate, q: int) -> list[Output]:
    if q != 1:
        raise Unsupported("an analytic acquisition function takes q = 1")
    return surrogate.marginals(read_scalarization(acqf.posterior_transform))


def _single_output(
    acqf: Any, surrogate: Surrogate, q: int, formula: Formula, threshold: float
) -> MomentFunction:
    """`formula` in the gain of the posterior's only output over `threshold`."""
    output, *others = _outputs(acqf, surrogate, q)
    if others:
        raise Unsupported("the posterior has several outputs")
    xp, floor = surrogate.xp, _min_variance(surrogate)
    if formula is log_ei and xp.loops:
        return MomentFunction([output], compiled_log_ei(xp.loops, threshold, acqf.maximize, floor))
    return summed(xp, [(output, of_gain(formula, threshold, acqf.maximize))], floor)


def improvement(formula: Formula, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """EI, PI or the logarithm of either, as `formula` says."""
    return _single_output(acqf, surrogate, q, formula, scalar(acqf.best_f, "best_f"))


def upper_confidence_bound(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    # BoTorch converts a floating-point `beta`, but takes an integer's root in the default dtype.
    beta = acqf.beta.to(surrogate.dtype) if acqf.beta.is_floating_point() else acqf.beta
    return _single_output(
        acqf, surrogate, q, partial(confidence_bound, scalar(beta.sqrt(), "beta")), 0.0
    )


def posterior_mean(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    return _single_output(acqf, surrogate, q, partial(confidence_bound, 0.0), 0.0)


def standard_deviation(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    sign = 1.0 if acqf.maximize else -1.0

    def formula(xp: Backend, gain: Array, sigma: Array) -> ValueAndDerivatives:
        return sign * sigma, xp.zeros_like(gain), sign * xp.ones_like(gain)

    return _single_output(acqf, surrogate, q, formula, 0.0)


def _feasibility_terms(acqf: Any, outputs: list[Output]) -> list[tuple[Output, Formula]]:
    """The log probability of each constraint: lower limits, upper limits, then intervals."""

    def listed(kind: str) -> zip:
        indices = getattr(acqf, f"con_{kind}_inds")
        limits = getattr(acqf, f"con_{kind}")
        return zip(indices.tolist(), limits.tolist())

    return [
        *((outputs[j], of_gain(log_pi, lower, True)) for j, lower in listed("lower")),
        *((outputs[j], of_gain(log_pi, upper, False)) for j, upper in listed("upper")),
        *((outputs[j], partial(log_prob_between, *both)) for j, both in listed("both")),
    ]


def log_feasibility(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    terms = _feasibility_terms(acqf, _outputs(acqf, surrogate, q))
    return summed(surrogate.xp, terms, _min_variance(surrogate))


def log_constrained_ei(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    outputs = _outputs(acqf, surrogate, q)
    formula = of_gain(log_ei, scalar(acqf.best_f, "best_f"), acqf.maximize)
    terms = [(outputs[acqf.objective_index], formula), *_feasibility_terms(acqf, outputs)]
    return summed(surrogate.xp, terms, _min_variance(surrogate))


def eubo(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    winner = read_points(acqf.previous_winner, "previous_winner", surrogate.xp)
    if q + (0 if winner is None else len(winner)) != 2:
        raise Unsupported("EUBO compares exactly two points")
    if len(surrogate.processes) != 1 or surrogate.member.count is not None:
        raise Unsupported("the preference model has several outputs or members")
    return best_option(surrogate, winner, compat.SIGMA_JITTER)
