"""Silences the warnings of one thread, although Python's warning filters belong to the process."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from scipy.optimize import OptimizeWarning

from botorch_dbe.runtime.shared_change import set_to

_muted = ContextVar("muted", default=False)


class _WhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        # SciPy's `OptimizeWarning` is how the caller learns of a misspelt option.
        return _muted.get() and not issubclass(category, OptimizeWarning)


class _Muted(Warning, metaclass=_WhileMuted):
    """A category that matches in a muted thread only, so its filter means nothing to others."""


_FILTER = ("ignore", None, _Muted, None, 0)


@contextmanager
def muted() -> Iterator[None]:
    """Ignore this thread's warnings in the block, except SciPy's `OptimizeWarning`.

    Unlike `catch_warnings` it puts back no saved state, so that threads may overlap.
    """
    filters: Any = warnings.filters
    token = _muted.set(True)
    try:
        filters.insert(0, _FILTER)
        yield
    finally:
        _muted.reset(token)
        with suppress(ValueError):  # Someone has reset the filters.
            filters.remove(_FILTER)


def unmuted() -> AbstractContextManager[None]:
    """Let warnings through again, inside a `muted` block."""
    return set_to(_muted, False)
