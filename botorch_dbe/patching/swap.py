"""One function or method of BoTorch's, redirected and put back.

A function keeps its identity and gets another body. So every reference to it follows, whether an
import, an alias, a default, an attribute or a user's wrapper, and pickles still name BoTorch's
function.

The adapters are imported late, since a program that never uses BoTorch must not load it.
"""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from sys import _getframe
from types import FrameType, FunctionType, ModuleType
from typing import Any

from botorch_dbe.patching.import_hook import once_loaded
from botorch_dbe.runtime.shared_change import set_to

# The attribute that marks our copy of a function, which would otherwise pass for the function.
COPY_MARK = "_is_botorch_dbe_copy"
Function = Callable[..., Any]

# Each is entered, with the swap's `kind`, around every redirected call in any thread.
observers: list[Callable[[str], AbstractContextManager[Any]]] = []

_in_fallback = ContextVar("in_fallback", default=False)


@dataclass(frozen=True)
class Swap:
    """A function to redirect.

    Attributes:
        owner: The name of the module that defines the function, or the method's class.
        name: Its name there.
        replace: Makes the replacement from the original.
        kind: What a call counts as in the runner's summary, if at all.
        imported_by: A module of ours that imports the function, for the replacement to call.
        waits: Whether to leave it to the user to import the module `owner`.
    """

    owner: Any
    name: str
    replace: Callable[[Function], Function]
    kind: str | None = "search"
    imported_by: ModuleType | None = None
    waits: bool = False

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            apply = partial(self._apply, stack)
            with once_loaded(self.owner, apply) if self.waits else nullcontext(apply()):
                yield

    def _apply(self, stack: ExitStack) -> None:
        """Does nothing if this release lacks the function, or the user has replaced it for good."""
        from botorch_dbe.adapters.compat import require, tell_once

        try:
            owner = import_module(self.owner) if isinstance(self.owner, str) else self.owner
            require(owner)
            function = find_definition(owner, self.name)
        except (ImportError, AttributeError):
            function = None
            tell_once(f"`{self.name}` is gone")
        if function is None:
            return
        if (ours := self.imported_by) is not None:
            # Our import may have caught a user's wrapper, which would lead back to us without end.
            stack.callback(setattr, ours, self.name, getattr(ours, self.name))
            setattr(ours, self.name, function)
        stack.enter_context(self._redirected(function))

    @contextmanager
    def _redirected(self, function: Any) -> Iterator[None]:
        original = _copy(function)
        router = _Router(original, self.replace, self.kind)
        # In this order, a call from another thread finds its defaults at every moment.
        function.__kwdefaults__ = (function.__kwdefaults__ or {}) | {"_to": router}
        function.__code__ = (_with_cell() if function.__closure__ else _redirect).__code__
        function.__wrapped__ = original  # For `inspect`.
        try:
            yield
        finally:
            function.__code__ = original.__code__
            function.__kwdefaults__ = original.__kwdefaults__
            del function.__wrapped__


@dataclass(frozen=True)
class _Router:
    """Sends our own calls to the original, and all others to the replacement.

    It is a class so that joblib can pickle it: a function that a wrapper hides goes by value.
    """

    original: Function
    replace: Callable[[Function], Function]
    kind: str | None

    @cached_property
    def replacement(self) -> Function:
        from botorch_dbe.adapters.guard import replaces

        return replaces(self.original, self.kind, in_its_place=True)(self.replace(self.original))

    def __call__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        caller = _getframe(1).f_back  # Frame 1 is `_redirect`.
        if _in_fallback.get() or is_ours(caller):
            # What BoTorch calls in turn, such as the fit of a list's members, is then its own too.
            with set_to(_in_fallback, True):
                return self.original(*args, **kwargs)
        with ExitStack() as stack:
            if self.kind is not None:
                for observer in observers:
                    stack.enter_context(observer(self.kind))
            return self.replacement(*args, **kwargs)


def _redirect(*args: Any, _to: Function, **kwargs: Any) -> Any:
    # This runs with the globals of BoTorch's module, so it can name nothing but its arguments.
    return _to(args, kwargs)


def _with_cell(cell: None = None) -> Function:
    """`_redirect` for a method that calls `super()`, whose code must have one free variable."""

    def _redirect(*args: Any, _to: Function, **kwargs: Any) -> Any:
        nonlocal cell
        return _to(args, kwargs)

    return _redirect


def _copy(function: Any) -> FunctionType:
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__annotations__ = function.__annotations__
    setattr(copy, COPY_MARK, True)
    return copy


def is_ours(caller: FrameType | None) -> bool:
    """A package of ours that sets `IS_USERS_CODE` does not count."""
    package = str(caller.f_globals.get("__package__") if caller else None)
    in_here = package.partition(".")[0] == "botorch_dbe"
    return in_here and not hasattr(sys.modules[package], "IS_USERS_CODE")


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
