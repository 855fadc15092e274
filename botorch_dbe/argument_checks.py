"""Checks of numbers that the caller has passed. An error names the argument and the remedy."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

_NO_LIMIT = 2**31 - 1  # The most that SciPy's compiled solvers can count.


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int. NumPy integers, one-element tensors and floats such as 1e3 pass."""
    try:
        valid = value == int(value) and value >= least
    except (TypeError, ValueError, OverflowError, RuntimeError):
        valid = False
    if not valid:
        raise ValueError(f"`{name}` is {value!r}. Pass a whole number of at least {least}.")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """`value` as a float. Infinity passes, as do arrays and tensors with one element."""
    try:
        number = value.item() if hasattr(value, "item") else value
        if isinstance(number, Real) and float(number) >= 0:
            return float(number)
    except (ValueError, OverflowError, RuntimeError):
        pass
    raise ValueError(f"`{name}` is {value!r}. Pass a number of 0 or more.")


def count_limit(value: Any, name: str, rounded: Callable[[float], int] = math.ceil) -> int:
    """A limit on iterations or evaluations, which may be a fraction or infinite, as an int."""
    return rounded(min(non_negative(value, name), _NO_LIMIT))
