"""Solver options in SciPy's or BoTorch's spelling, checked and put in one form."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from botorch_dbe.argument_checks import count_limit, non_negative, require_memory, whole_number

LBFGSB, SLSQP = "l-bfgs-b", "slsqp"
# COBYQA is left out: SciPy runs it under a lock, so two of them cannot be interleaved.
GRADIENT_FREE = ("nelder-mead", "powell", "cobyla")
UNBOUNDED = ("bfgs", "cg", "newton-cg")
CONSTRAINED = (SLSQP, "trust-constr", "cobyla")
_METHODS = sorted({LBFGSB, "tnc", *GRADIENT_FREE, *UNBOUNDED, *CONSTRAINED})

EPSILON = float(np.finfo(float).eps)
_DEFAULTS: dict[str, dict[str, Any]] = {
    LBFGSB: {"maxcor": 10, "ftol": 1e7 * EPSILON, "gtol": 1e-5, "maxls": 20},
    SLSQP: {"ftol": 1e-6},
}
_LIMITS = ("maxiter", "maxfun")
_MIN_COUNTS = {"maxcor": 1, "max_cor": 1, "maxls": 1}
_TOLERANCES = ("ftol", "factr", "gtol", "pgtol", "tol")
_WITHOUT_EFFECT = ("disp", "iprint", "eps")
_KNOWN = (*_LIMITS, *_MIN_COUNTS, *_TOLERANCES, *_WITHOUT_EFFECT)
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)

Callback = Callable[[np.ndarray, float], object]


class UnconstrainedMethodError(ValueError, RuntimeWarning):
    """The method cannot handle constraints. BoTorch raises a `RuntimeWarning` for that."""


@dataclass(frozen=True)
class SolverSettings:
    """The solver that every restart of a run uses.

    Attributes:
        method: A method of `scipy.optimize.minimize`, in lower case.
        options: Its options, in SciPy's spelling.
        max_evaluations: Checked after each iteration, as L-BFGS-B does.
        guarded: For a constrained method, scale a steep objective down, refuse steps onto a
            constraint's plateau, and prefer the best feasible point seen to the last one.
            Off, a restart is exactly SciPy's.
        custom: The caller's own minimizer, in SciPy's form, which then stands for `method`.
    """

    method: str
    options: dict[str, Any]
    max_evaluations: float = math.inf
    guarded: bool = False
    custom: Callable[..., Any] | None = None


def parse_solver(
    method: Any,
    options: Mapping[str, Any],
    constrained: bool,
    other_names: Collection[str] = (),
) -> SolverSettings:
    """Check `method` and `options`, and fill in SciPy's defaults for L-BFGS-B and SLSQP.

    `other_names` are options of the caller's, to suggest in place of a misspelt one.
    """
    given = {key: value for key, value in options.items() if value is not None}
    if callable(method):
        return SolverSettings("custom", given, custom=method)
    name = _method_name(method, constrained)
    given = _checked_numbers(given, name)
    if name not in _DEFAULTS:  # SciPy knows this method's options, and warns of others.
        return SolverSettings(name, given)
    for key in [key for key in given if key not in _KNOWN]:
        nearest = get_close_matches(str(key), [*_KNOWN, *other_names], n=1, cutoff=0.0)[0]
        message = f"Unknown option {key!r} is ignored. The nearest known one is {nearest!r}."
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    given = _in_scipy_spelling(given, name)
    chosen = {key: given.get(key, default) for key, default in _DEFAULTS[name].items()}
    if name == LBFGSB:  # Its work array has more than 11 maxcor² doubles.
        require_memory("options['maxcor']", 88 * chosen["maxcor"] ** 2)
    chosen["maxiter"] = given.get("maxiter", 15000 if name == LBFGSB else 100)
    limit = given.get("maxfun", 15000 if name == LBFGSB else math.inf)
    return SolverSettings(name, chosen, limit)


def _method_name(method: str | None, constrained: bool) -> str:
    if method is None:
        return SLSQP if constrained else LBFGSB
    name = str(method).lower()
    if name not in _METHODS:
        raise ValueError(f"`method` is {method!r}. Pass one of {_METHODS}, or leave it out.")
    if constrained and name not in CONSTRAINED:
        raise UnconstrainedMethodError(
            f"`method` {method!r} cannot handle constraints. Leave it out to get SLSQP, "
            f"or pass one of {CONSTRAINED}."
        )
    return name


def _checked_numbers(given: dict[str, Any], method: str) -> dict[str, Any]:
    """The options, with limits, counts and tolerances checked and made plain numbers."""
    checked = dict(given)
    for key, value in given.items():
        name = f"options[{key!r}]"
        if key in _LIMITS:
            # SciPy stops on reaching `maxiter`, which SLSQP truncates, or on exceeding `maxfun`.
            truncated = key == "maxfun" or method == SLSQP
            checked[key] = count_limit(value, name, math.floor if truncated else math.ceil)
        elif key in _MIN_COUNTS:
            checked[key] = whole_number(value, name, _MIN_COUNTS[key])
        elif key in _TOLERANCES:
            checked[key] = non_negative(value, name)
    return checked


def _in_scipy_spelling(given: dict[str, Any], method: str) -> dict[str, Any]:
    if method == SLSQP:
        return {"ftol": given["tol"], **given} if "tol" in given else given
    result = dict(given)
    aliases = (("factr", "ftol", EPSILON), ("pgtol", "gtol", 1), ("max_cor", "maxcor", 1))
    for alias, name, factor in aliases:
        if alias not in given:
            continue
        value = given[alias] * factor
        if result.setdefault(name, value) != value:
            raise ValueError(f"`options` sets {name!r} twice, also as {alias!r}. Keep one of them.")
    if "tol" in given:  # As in BoTorch, it is the gradient tolerance and outranks `pgtol`.
        result["gtol"] = given["tol"]
    return result


def adapt_callback(callback: Callable[..., object] | None) -> Callback | None:
    """Accept SciPy's forms: `(xk)`, `(intermediate_result)` and trust-constr's `(xk, state)`."""
    if callback is None:
        return None
    if not callable(callback):
        raise ValueError(f"`callback` is {callback!r}. Pass a function of the current point.")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        parameters = {}
    if set(parameters) == {"intermediate_result"}:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    required = [
        one for one in parameters.values() if one.default is one.empty and one.kind in _POSITIONAL
    ]
    if len(required) == 2:
        return lambda x, value: callback(x, OptimizeResult(x=x, fun=value))
    return lambda x, value: callback(x)
