"""Detects and rejects a constraint that returns a boolean.

A constraint holds where it is ≥ 0. False counts as 0, so such a constraint would hold everywhere.
"""

from typing import Any


def is_boolean(value: Any) -> bool:
    """Whether `value` is, or lists, a boolean of Python, NumPy or torch."""
    if isinstance(value, list | tuple):
        return any(map(is_boolean, value))
    return isinstance(value, bool) or str(getattr(value, "dtype", "")) in ("bool", "torch.bool")


def boolean_error(name: str) -> ValueError:
    return ValueError(
        f"`{name}` returns a boolean, and False would count as 0, which is feasible. Return a "
        "number that tells by how much the constraint holds: `x[0] - 0.8` for `x[0] >= 0.8`."
    )
