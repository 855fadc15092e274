"""Defers the runner's patch until BoTorch is imported, so that only its users load torch."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The patch imports both packages, so it must wait until no module of either is half loaded.
_PACKAGES = ("botorch", "botorch_dbe")

_loading = ContextVar("loading", default=False)


def after_botorch_loads(action: Callable[[], object]) -> None:
    """Call `action` at the end of the import that loads BoTorch, or now if that is past."""
    if "botorch" in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _Finder(action))


class _Finder:
    """Finds modules as the other finders do, and watches the loading of those in `_PACKAGES`."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action
        self._done = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if self._done or _loading.get() or name.partition(".")[0] not in _PACKAGES:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target)
            if spec is not None:
                if spec.loader is not None:
                    spec.loader = _Loader(spec.loader, self._loaded)  # type: ignore[assignment]
                return spec
        return None

    def _loaded(self) -> None:
        if "botorch" in sys.modules and not self._done:
            # We stay in `sys.meta_path`, since another thread may be going through that list.
            self._done = True
            self._action()


class _Loader:
    """Stands in for `loader` until the module runs, and calls `loaded` when it has."""

    def __init__(self, loader: Any, loaded: Callable[[], None]) -> None:
        self._loader = loader
        self._loaded = loaded

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        spec: Any = module.__spec__
        spec.loader = module.__loader__ = self._loader
        token = _loading.set(True)
        try:
            self._loader.exec_module(module)
        finally:
            _loading.reset(token)
        self._loaded()
