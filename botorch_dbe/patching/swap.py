"""One function or method of BoTorch's, redirected and put back.

A function keeps its identity and gets another body. So every reference to it follows, whether an
import, an alias, a default or an attribute, and pickles still name BoTorch's function.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import update_wrapper
from inspect import unwrap
from sys import _getframe
from types import FrameType, FunctionType
from typing import Any

Function = Callable[..., Any]

# Each is entered, with the swap's `kind`, around every redirected call in any thread.
observers: list[Callable[[str], AbstractContextManager[Any]]] = []

_in_fallback = ContextVar("in_fallback", default=False)


@dataclass(frozen=True)
class Swap:
    """`replace` makes the replacement from the original. `kind` is what it counts as, if at all."""

    owner: Any
    name: str
    replace: Callable[[Function], Function]
    kind: str | None = "search"

    def applied(self) -> AbstractContextManager[None]:
        function = unwrap(getattr(self.owner, self.name))
        if isinstance(self.owner, type) or getattr(function, "__closure__", True):
            return self._as_attribute()
        return self._as_body(function)

    @contextmanager
    def _as_body(self, function: Any) -> Iterator[None]:
        original = _copy(function)
        # In this order, a call from another thread finds its defaults at every moment.
        function.__kwdefaults__ = (function.__kwdefaults__ or {}) | {"_to": self._router(original)}
        function.__code__ = _redirect.__code__
        function.__wrapped__ = original  # For `inspect`.
        try:
            yield
        finally:
            function.__code__ = original.__code__
            function.__kwdefaults__ = original.__kwdefaults__
            del function.__wrapped__

    @contextmanager
    def _as_attribute(self) -> Iterator[None]:
        original, own = getattr(self.owner, self.name), vars(self.owner).get(self.name)
        redirect = update_wrapper(_copy(_redirect), original)
        redirect.__kwdefaults__ = {"_to": self._router(original)}  # type: ignore[attr-defined]
        setattr(self.owner, self.name, redirect)
        try:
            yield
        finally:
            if own is None:
                delattr(self.owner, self.name)
            else:
                setattr(self.owner, self.name, own)

    def _router(self, original: Function) -> Function:
        replacement = self.replace(original)

        def route(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if _in_fallback.get() or _is_ours(_getframe(1).f_back):
                with _falling_back():
                    return original(*args, **kwargs)
            with ExitStack() as stack:
                for observer in observers if self.kind else ():
                    stack.enter_context(observer(str(self.kind)))
                return replacement(*args, **kwargs)

        return route


def _redirect(*args: Any, _to: Function, **kwargs: Any) -> Any:
    # This runs with the globals of BoTorch's module, so it can name nothing but its arguments.
    return _to(args, kwargs)


def _copy(function: Any) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__annotations__ = function.__annotations__
    return copy


def _is_ours(caller: FrameType | None) -> bool:
    package = caller.f_globals.get("__package__") if caller else None
    return str(package).partition(".")[0] == "botorch_dbe"


@contextmanager
def _falling_back() -> Iterator[None]:
    """What BoTorch calls in turn, such as the fit of a list's members, is then its own too."""
    token = _in_fallback.set(True)
    try:
        yield
    finally:
        _in_fallback.reset(token)
