"""The table's classes, functions and constants, from the installed BoTorch and GPyTorch.

Import them from here. One that a release lacks becomes a stand-in that no object is an instance of,
and that raises when it is called. So only what needs it is lost.
"""

import logging
import re
from collections.abc import Collection
from functools import cache
from importlib import import_module
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

import botorch

from botorch_dbe.adapters.table import ALIASES, CLASSES, OTHERS

FOLDER = Path(botorch.__file__).parent
_PLACES = {
    **{name: (module, name) for module, names in CLASSES.items() for name in names},
    **{name: (module, name) for module, names in OTHERS.items() for name in names.split()},
    **ALIASES,
}
_READ = (0, 18)  # The release that the table describes. Earlier ones are known to lack some names.


class MissingError(AttributeError):
    """The installed release lacks something that this call needs, or we lack what it sets."""


class _Missing(type):
    """The class of the stand-ins. Their attributes are stand-ins too."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _Missing(f"{cls.__name__}.{name}", (), {})

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        require(cls)


def __getattr__(name: str) -> Any:
    if name not in _PLACES:
        raise AttributeError(f"{name!r} is not in `adapters/table.py`.")
    module, own_name = _PLACES[name]
    try:
        found = getattr(import_module(module), own_name)
    except (ImportError, AttributeError):
        found = _Missing(own_name, (), {})
        if release() >= _READ:
            tell_once(f"`{module}` has no `{own_name}`")
    globals()[name] = found
    return found


def release() -> tuple[int, ...]:
    """BoTorch's major and minor version. A checkout that was never built has no number."""
    return tuple(map(int, re.findall(r"\d+", botorch.__version__)[:2])) or _READ


def is_missing(found: Any) -> bool:
    return isinstance(found, _Missing)


def require(*found: Any) -> None:
    for one in filter(is_missing, found):
        raise MissingError(f"the installed BoTorch or GPyTorch has no `{one.__name__}`")


def new_setting(module: Any, kind: type) -> str | None:
    """An argument of `kind` that the table lacks, unless `module` demonstrably has its default."""
    for name, default in new_arguments(kind).items():
        value = getattr(module, name, getattr(module, f"_{name}", Parameter.empty))
        if not is_default(value, default):
            tell_once(reason := f"{kind.__name__} has the new argument `{name}`")
            return reason
    return None


def is_default(value: Any, default: Any) -> bool:
    """By their text, since tensors have no plain equality. A required argument has no default."""
    same = value is default or (type(value) is type(default) and repr(value) == repr(default))
    return same and default is not Parameter.empty


@cache
def new_arguments(kind: Any) -> dict[str, Any]:
    """The defaults of those arguments of the installed class that the table lacks."""
    name = kind.__name__
    if name not in _PLACES or id(globals().get(name)) != id(kind):
        return {}
    return unknown_arguments(kind.__init__, ["self", *CLASSES[_PLACES[name][0]][name].split()])


def unknown_arguments(function: Any, known: Collection[str]) -> dict[str, Any]:
    """The defaults of those arguments of `function` that are not `known`."""
    return {key: one.default for key, one in named_parameters(function).items() if key not in known}


def named_parameters(function: Any) -> dict[str, Parameter]:
    """Those of `function`, without `*args` and `**kwargs`."""
    parameters = signature(function).parameters.items()
    variadic = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    return {name: one for name, one in parameters if one.kind not in variadic}


def points_argument(X: Any) -> dict[str, Any]:
    """The keyword by which a posterior transform gets the points. Before 0.17 it got none."""
    return {"X": X} if release() >= (0, 17) else {}


@cache
def tell_once(change: str) -> None:
    """By a log record, since BoTorch swallows warnings in a search, and retries a fit on one."""
    logging.getLogger("botorch_dbe").warning(
        "botorch_dbe does not know all of BoTorch %s: %s. Answers stay right, but calls that "
        "depend on it take a slower route. A later botorch_dbe may restore their speed.",
        botorch.__version__,
        change,
    )
