"""Saves the state of torch modules, tells what has changed since, and puts it back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import Module


class ModuleState:
    """The attributes, buffers and children of modules, with copies of what can change in place."""

    def __init__(self, modules: Iterable[Module]) -> None:
        # The module's name, one of its dictionaries, the entries as they were, and their copies.
        self._tables: list[tuple[str, Any, dict[str, Any], dict[str, Any]]] = [
            (type(module).__name__, table, dict(table), {k: _copy(v) for k, v in table.items()})
            for module in modules
            for table in (module._buffers, module._parameters, module._modules, vars(module))
        ]

    def changed(self) -> str | None:
        """The name of an entry that has another value now, if any has."""
        for owner, table, _, copies in self._tables:
            for name, value in copies.items():
                if not same(value, table.get(name)):
                    return f"{owner}.{name}"
        return None

    def restore(self) -> None:
        for _, table, entries, copies in self._tables:
            table.clear()
            table.update(entries)
            for name, value in entries.items():
                if same(value, copies[name]):
                    continue
                if isinstance(value, Tensor):
                    value.data = copies[name]
                elif isinstance(value, list):
                    value[:] = copies[name]
                else:
                    value[...] = copies[name]


@contextmanager
def restored_on_error(module: Module) -> Iterator[ModuleState]:
    """Puts `module` and its parts back, if the block raises or is interrupted."""
    state = ModuleState(module.modules())
    try:
        yield state
    except BaseException:
        state.restore()
        raise


def _copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return copy(value) if isinstance(value, np.ndarray | list) else value


def same(old: Any, new: Any) -> bool:
    """Numbers and arrays are compared by value, lists by length, and other objects not at all."""
    if old is new:
        return True
    if isinstance(old, Tensor):
        alike = isinstance(new, Tensor) and old.shape == new.shape
        return alike and bool(((old == new) | (old.isnan() & new.isnan())).all())
    if isinstance(old, np.ndarray | Number):
        return np.asarray(old).tobytes() == np.asarray(new).tobytes()
    if isinstance(old, list):
        return isinstance(new, list) and len(old) == len(new)
    return True
