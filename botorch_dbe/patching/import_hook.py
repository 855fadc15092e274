"""Defers a patch until its module is imported, so that only the users of a library load it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.machinery import ModuleSpec
from threading import Lock
from types import ModuleType
from typing import Any

from botorch_dbe.runtime.shared_change import set_to

_loading: ContextVar[tuple["_Finder", ...]] = ContextVar("loading", default=())


def after_botorch_loads(action: Callable[[], object]) -> None:
    """Call `action` at the end of the import that loads BoTorch, or now if that is past."""
    # The patch imports both packages, so it must wait until no module of either is half loaded.
    _Finder(action, "botorch", "botorch_dbe").start()


@contextmanager
def once_loaded(module: str, action: Callable[[], object]) -> Iterator[None]:
    """Call `action` now if `module` is loaded, or else if it is imported during the block."""
    lock, ended = Lock(), False

    def unless_ended() -> None:
        with lock:  # The block may be ending in another thread.
            if not ended:
                action()

    finder = _Finder(unless_ended, module)
    finder.start()
    try:
        yield
    finally:
        with lock:
            ended = True
        finder.stop()


class _Finder:
    """Finds modules as the other finders do, and watches the loading of those in `packages`.

    It calls `action` when the first of them is there, and none is half loaded.
    """

    def __init__(self, action: Callable[[], object], *packages: str) -> None:
        self._action, self._packages = action, packages
        self._done = False

    def start(self) -> None:
        if self._packages[0] in sys.modules:
            self._action()
        else:
            sys.meta_path.insert(0, self)

    def stop(self) -> None:
        self._done = True
        if self in sys.meta_path:  # A new list, since another thread may be going through this one.
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        finders: list[Any] = sys.meta_path
        watched = any(f"{name}.".startswith(f"{package}.") for package in self._packages)
        if self._done or not watched or self in _loading.get() or self not in finders:
            return None
        for finder in finders[finders.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target)
            if spec is not None:
                if spec.loader is not None:
                    spec.loader = _Loader(spec.loader, self)
                return spec
        return None

    def loaded(self) -> None:
        if self._packages[0] in sys.modules and not self._done:
            self._done = True
            self._action()


class _Loader:
    """Stands in for `loader` until the module runs, and tells `finder` when it has."""

    def __init__(self, loader: Any, finder: _Finder) -> None:
        self._loader = loader
        self._finder = finder

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        spec: Any = module.__spec__
        spec.loader = module.__loader__ = self._loader
        with set_to(_loading, (*_loading.get(), self._finder)):
            self._loader.exec_module(module)
        self._finder.loaded()
