"""The guard around every entry point and swap. It sends a call that we cannot take to BoTorch.

A name that is gone and an argument that is new both raise `compat.MissingError`. The guard catches
that, as it does an attribute that our own code misses.
"""

from collections.abc import Callable
from functools import cache, wraps
from inspect import Parameter, signature
from pathlib import Path
from traceback import walk_tb
from typing import Any, TypeVar, cast

import torch

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.real_fantasies import models_kept_whole
from botorch_dbe.adapters.table import ESSENTIAL
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import NothingFiniteError
from botorch_dbe.runtime.warning_filters import muted

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = str(Path(__file__).parents[1])


def replaces(
    theirs: Any, kind: str | None = "search", in_its_place: bool = False
) -> Callable[[Function], Function]:
    """Guards our counterpart of BoTorch's function `theirs`.

    That one gets the call if it sets an argument that only it has, or if ours trips over a change.

    Args:
        theirs: BoTorch's function. If it is missing, there is nothing to fall back on.
        kind: That of the report for such a call. With None there is no report.
        in_its_place: Whether callers follow its signature, with its order and its defaults.
    """

    def guard(ours: Function) -> Function:
        if compat.is_missing(theirs):
            return ours
        arguments = _Arguments(ours, theirs, in_its_place)

        @wraps(ours)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            try:
                compat.require(*(getattr(compat, name) for name in ESSENTIAL.split()))
                own_args, own_kwargs = arguments.for_ours(args, kwargs)
                with models_kept_whole():
                    return ours(*own_args, **own_kwargs)
            except (AttributeError, NothingFiniteError) as error:
                if not _may_be_a_change(error):
                    raise
                reason = str(error)
                if not isinstance(error, compat.MissingError):
                    reason = f"`{theirs.__name__}` has changed ({reason})"
            # If the fault is the caller's, BoTorch now raises its own error.
            result = theirs(*args, **kwargs)
            compat.tell_once(reason)
            if kind is not None:
                publish(Report(kind=kind, evaluator="autograd", fallback_reason=reason))
            return result

        return cast(Function, guarded)

    return guard


class _Arguments:
    """Compares a call with the signatures of our function and of BoTorch's."""

    def __init__(self, ours: Any, theirs: Any, in_its_place: bool) -> None:
        own, every = compat.named_parameters(ours), compat.named_parameters(theirs)
        kinds = {one.kind for one in signature(ours).parameters.values()}
        self._passes_all_on = Parameter.VAR_POSITIONAL in kinds
        self._name = theirs.__name__
        self._new = compat.unknown_arguments(theirs, own)
        self._own_positions = 0 if in_its_place else len(_positional(own))
        self._positional = _positional(every)
        self._defaults = {
            name: one.default
            for name, one in every.items()
            if in_its_place and name in own and one.default is not Parameter.empty
        }

    def for_ours(self, args: tuple, kwargs: dict[str, Any]) -> tuple[tuple, dict[str, Any]]:
        """The arguments for our function. It raises if one that ours lacks is set."""
        first = self._own_positions
        named = dict(zip(self._positional[first:], args[first:]))
        is_malformed = len(named) < len(args[first:]) or named.keys() & kwargs.keys()
        if self._passes_all_on or is_malformed:
            return args, kwargs
        named = self._defaults | named | kwargs
        for name, default in self._new.items():
            if not compat.is_default(named.pop(name, default), default):
                raise compat.MissingError(f"only BoTorch's `{self._name}` takes `{name}`")
        return args[:first], named


def _positional(parameters: dict[str, Parameter]) -> list[str]:
    return [name for name, one in parameters.items() if one.kind is not Parameter.KEYWORD_ONLY]


def _may_be_a_change(error: Exception) -> bool:
    """Whether our own code missed an attribute, or gave up where this BoTorch would go on."""
    if isinstance(error, NothingFiniteError):
        return _starts_where_nothing_is_finite()
    if type(error) not in (AttributeError, compat.MissingError):
        return False  # One of our own errors about the caller's input.
    frames = [frame.f_code for frame, _ in walk_tb(error.__traceback__)]
    cause = next(code for code in reversed(frames) if code.co_name != "__getattr__")
    return cause.co_filename.startswith(_PACKAGE)


@cache
def _starts_where_nothing_is_finite() -> bool:
    """Whether BoTorch then takes random starts. Up to 0.18.1 it raises."""
    X = torch.zeros(2, 1, 1, device="cpu")
    try:
        with muted():
            compat.initialize_q_batch(X, X[:, 0, 0] - torch.inf, 1)
    except Exception:
        return False
    return True
