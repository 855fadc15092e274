"""Checks the `options` dictionary, and divides it among the starts, the search and the solver.

The alternating optimizer has options of its own, with BoTorch's names.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from botorch.exceptions.errors import UnsupportedError

from botorch_dbe.argument_checks import as_dictionary, count_limit, non_negative, whole_number
from botorch_dbe.engine.settings import (
    Callback,
    SolverSettings,
    adapt_callback,
    parse_solver,
)
from botorch_dbe.runtime.same_as_botorch import follows_botorch

# The options that BoTorch does not have, with their values. The first is the default.
OWN = {"evaluator": ("auto", "autograd", "fused"), "scaling": ("unit", "none", "lengthscale")}
_FOR_STARTS = (
    *("seed", "init_batch_limit", "topn", "sorted", "largest", "nonnegative", "alpha", "eta"),
    *("n_burnin", "n_thinning", "thinning"),
    *("sample_around_best", "sample_around_best_sigma", "sample_around_best_subset_sigma"),
    *("sample_around_best_prob_perturb", "frac_random", "num_inner_restarts", "raw_inner_samples"),
)
# BoTorch's size for the groups that it couples has no meaning here.
_FOR_SEARCH = (
    *("method", "callback", "with_grad", "eps", "batch_limit"),
    "max_optimization_problem_aggregation_size",
)
_NOT_FOR_SOLVER = (*OWN, *_FOR_STARTS, *_FOR_SEARCH)
# To the alternating optimizer, these mean what they do to the others.
SHARED_OPTIONS = ("batch_limit", "init_batch_limit", "seed", *OWN)
_STRATEGIES = ("continuous_relaxation", "equally_spaced", "random")


@dataclass(frozen=True)
class Options:
    """The checked `options` of one call.

    Attributes:
        given: The whole dictionary, for the entries that have no field and for the caller's hooks.
        solver: The solver's method and its own options.
        evaluator: "auto", "autograd" or "fused".
        scaling: The units of the solver's variables: "unit", "none" or "lengthscale".
        rescales: Whether a function in small units gets finer tolerances. It does not if the
            caller has set one, nor under `same_as_botorch()`.
        with_grad: Whether gradients come from the evaluator, rather than from finite differences.
        eps: The step of the finite differences, or None for the default.
        callback: Called after each iteration of each restart.
        seed: Seeds the call's random numbers. With None they come from torch's global generator.
        batch_limit: The most q-batches in one evaluation during the search.
        init_batch_limit: The same for raw samples, and other points that need no gradient.
        n_burnin: Steps of each hit-and-run chain before its first sample, or None for the default.
        n_thinning: Its steps between two samples, or None for the default.
    """

    given: dict[str, Any]
    solver: SolverSettings
    evaluator: str
    scaling: str
    rescales: bool
    with_grad: bool
    eps: float | None
    callback: Callback | None
    seed: int | None
    batch_limit: int | None
    init_batch_limit: int | None
    n_burnin: int | None
    n_thinning: int | None


def _finite_difference_step(eps: Any) -> float | None:
    if eps is None:
        return None
    try:
        if 0 < float(eps) < math.inf:
            return float(eps)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"`options['eps']` is {eps!r}. Pass one positive number, or leave it out.")


def for_starts(options: Any) -> Any:
    """`options` without those that only a search reads."""
    if not isinstance(options, Mapping):
        return options
    return {k: v for k, v in options.items() if k in (*_FOR_STARTS, "batch_limit", "evaluator")}


def parse_options(options: Any, constrained: bool, own_solver: bool = True) -> Options:
    """Checks `options`, and fills in the defaults.

    Without `own_solver` the solver's options are for the caller's `gen_candidates` to judge.
    """
    given = as_dictionary(options)

    def count(name: str, least: int, default: int | None = None) -> int | None:
        value = given.get(name)
        return default if value is None else whole_number(value, f"options[{name!r}]", least)

    def one_of(name: str) -> str:
        value = given.get(name, OWN[name][0])
        if value not in OWN[name]:
            raise ValueError(f"`options[{name!r}]` is {value!r}. Pass one of {OWN[name]}.")
        return value

    for name in ("eta", "alpha"):
        if name in given:
            given[name] = non_negative(given[name], f"options[{name!r}]")
            if given[name] >= 1e300:
                raise ValueError(f"`options[{name!r}]` is {given[name]}. Pass a smaller number.")
    search = given if own_solver else {}
    for_solver = {k: v for k, v in search.items() if k not in _NOT_FOR_SOLVER and v is not None}
    if str(search.get("method")).lower() != "tnc":  # It counts evaluations only.
        for_solver.setdefault("maxiter", 2000)
    solver = parse_solver(search.get("method"), for_solver, constrained, _NOT_FOR_SOLVER)
    return Options(
        given=given,
        solver=replace(solver, guarded=constrained),
        evaluator=one_of("evaluator"),
        scaling=one_of("scaling"),
        rescales=not follows_botorch()
        and not any("tol" in str(k) or k == "factr" for k in for_solver),
        with_grad=bool(given.get("with_grad", True)),
        eps=None if given.get("with_grad", True) else _finite_difference_step(search.get("eps")),
        callback=adapt_callback(search.get("callback")),
        seed=count("seed", -(2**63)),
        batch_limit=count("batch_limit", 1),
        init_batch_limit=count("init_batch_limit", 1, count("batch_limit", 1)),
        n_burnin=count("n_burnin", 0),
        n_thinning=count("n_thinning", 1, count("thinning", 1)),
    )


@dataclass(frozen=True)
class AlternatingOptions:
    """The options that only the alternating optimizer takes.

    None stands for a default that depends on whether all ordinal features are binary.

    Attributes:
        initialization_strategy: How the starts are found.
        num_spray_points: Candidates for starts around each point of the baseline.
        std_cont_perturbation: Standard deviation of their continuous features around that point.
        tol: A restart has converged when one alternation improves it by less.
        maxiter_init: Solver iterations for the continuous relaxation.
        maxiter_alternating: Alternations of a discrete and a continuous step.
        maxiter_discrete: Moves to a neighbour in one discrete step.
        maxiter_continuous: Solver iterations in one continuous step. None leaves it to us.
        max_discrete_values: An ordinal feature with more values is optimized as a continuous one.
    """

    initialization_strategy: str | None = None
    num_spray_points: int | None = None
    std_cont_perturbation: float = 0.1
    tol: float = 1e-8
    maxiter_init: int = 100
    maxiter_alternating: int = 64
    maxiter_discrete: int = 4
    maxiter_continuous: int | None = None
    max_discrete_values: int = 20


_FIELDS = tuple(field.name for field in fields(AlternatingOptions))
ALTERNATING_OPTIONS = (*_FIELDS, *SHARED_OPTIONS)


def parse_alternating_options(options: Any) -> tuple[AlternatingOptions, dict[str, Any]]:
    """Splits `options` into the alternating optimizer's own and those for the shared stages."""
    given = as_dictionary(options)
    unknown = given.keys() - set(ALTERNATING_OPTIONS)
    if unknown:
        raise UnsupportedError(
            f"`options` has {sorted(unknown, key=str)}, which the alternating optimizer does not "
            f"take. Use some of {sorted(ALTERNATING_OPTIONS)}."
        )
    own = {name: _checked(name, given[name]) for name in _FIELDS if given.get(name) is not None}
    return AlternatingOptions(**own), {
        name: given[name] for name in SHARED_OPTIONS if name in given
    }


def _checked(name: str, value: Any) -> Any:
    if name == "initialization_strategy":
        if value not in _STRATEGIES:
            raise UnsupportedError(f"`options[{name!r}]` is {value!r}. Pass one of {_STRATEGIES}.")
        return value
    label = f"options[{name!r}]"
    if name in ("tol", "std_cont_perturbation"):
        return non_negative(value, label)
    if name in ("maxiter_init", "maxiter_continuous"):  # These are the solver's `maxiter`.
        return count_limit(value, label)
    return whole_number(value, label, 0)
