"""What the parts of a GP share: one member of its batch, tables by task, and autograd."""

from collections.abc import Callable
from typing import Any

from botorch_dbe.gp.backend import Array

# From the derivatives by a step's result to those by its `b x q x d` points, or None for zeros.
Pullback = Callable[[Array], Array | None]
Differentiable = Callable[[Array], tuple[Array, Pullback]]


def zero_pullback(by: Array) -> None:
    """The pullback of a part that is constant, or constant between steps."""


def added(first: Any, second: Any) -> Any:
    """A sum in which None stands for zeros."""
    return second if first is None else first if second is None else first + second
