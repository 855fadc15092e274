"""The convention for hand-written gradients: reverse-mode differentiation without a tape.

A `Differentiable` returns its result and a pullback (a vector-Jacobian product). The pullback takes
the gradient of the final value with respect to that result, and returns the gradient with respect
to the argument. Throughout the package `by_x` names the gradient with respect to `x`, and `by`
alone is the one that a pullback is given.
"""

from collections.abc import Callable, Sequence
from typing import Any

from botorch_dbe.gp.backend import Array

# From the gradient by a step's result to that by its `b x q x d` points, or None for zeros.
Pullback = Callable[[Array], Array | None]
Differentiable = Callable[[Array], tuple[Array, Pullback]]


def zero_pullback(by: Array) -> None:
    """The pullback of a part that is constant, or constant between steps."""


def added(first: Any, second: Any) -> Any:
    """A sum in which None stands for zeros."""
    if first is None:
        return second
    if second is None:
        return first
    return first + second


def chained(steps: Sequence[Differentiable]) -> Differentiable:
    """The composition of `steps`, the first of which is applied first."""
    if len(steps) == 1:
        return steps[0]

    def mapped(X: Array) -> tuple[Array, Pullback]:
        pullbacks = []
        for step in steps:
            X, back = step(X)
            pullbacks.append(back)

        def pullback(by: Array) -> Array | None:
            for back in reversed(pullbacks):
                by = None if by is None else back(by)
            return by

        return X, pullback

    return mapped
