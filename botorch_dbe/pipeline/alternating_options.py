"""The alternating optimizer's `options`, with BoTorch's names and defaults."""

from dataclasses import dataclass, fields
from typing import Any

from botorch.exceptions.errors import UnsupportedError

from botorch_dbe.argument_checks import as_dictionary, count_limit, non_negative, whole_number
from botorch_dbe.pipeline.options import OWN

# These mean what they do for our other optimizers.
SHARED_OPTIONS = ("batch_limit", "init_batch_limit", "seed", *OWN)
_STRATEGIES = ("continuous_relaxation", "equally_spaced", "random")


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
