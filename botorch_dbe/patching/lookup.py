"""Finds the function that BoTorch defined, also when a user's wrapper has taken its name."""

import gc
import sys
from collections.abc import Iterator
from types import FunctionType
from typing import Any

# The attribute that marks our copy of a function, which would otherwise pass for the function.
COPY_MARK = "_is_botorch_dbe_copy"


def find_definition(owner: Any, name: str) -> FunctionType | None:
    """The function that `def name` made in the module or class `owner`, if it still exists.

    A wrapper may hold it anywhere: in `__wrapped__`, a closure, a default, a global or an
    attribute. So we follow every reference. We know the function by its code and its globals,
    since `functools.wraps` copies its names to the wrapper.
    """
    if isinstance(owner, type):
        module = sys.modules[owner.__module__]
        qualified_name = f"{owner.__qualname__}.{name}"
    else:
        module = owner
        qualified_name = name
    for found in _reachable([getattr(owner, name), module]):
        if (
            type(found) is FunctionType
            and found.__globals__ is vars(module)
            and found.__code__.co_qualname == qualified_name
            and not hasattr(found, COPY_MARK)
        ):
            return found
    return None


def _reachable(roots: list[Any]) -> Iterator[Any]:
    """`roots` and all that they refer to, nearest first. It runs none of these objects' code."""
    queue = list(roots)
    seen = set(map(id, roots))
    for current in queue:
        yield current
        for referent in gc.get_referents(current):
            if gc.is_tracked(referent) and id(referent) not in seen:
                seen.add(id(referent))
                queue.append(referent)
