"""Detects a constraint that casts a comparison to a number, as `(x[0] >= 0.8).float()` does.

Such a constraint is never negative, and so holds everywhere. Its values do not give it away, since
a sound constraint on a count may also be 0 or 1 at every point tried. So we watch torch's calls.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CASTS = {"to", "type", "type_as", "byte", "short", "int", "long", "half", "float", "double"}


class _LastCast(TorchFunctionMode):
    """`result` is that of torch's latest operation, if that was a cast of booleans."""

    result: Any = None

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        is_cast = getattr(func, "__name__", "") in _CASTS and isinstance(args[0], Tensor)
        self.result = result if is_cast and args[0].dtype == torch.bool else None
        return result


def ends_in_cast(function: Callable[[Tensor], Any], x: Tensor) -> bool:
    """Whether the last operation of `function(x)` casts booleans to the numbers it returns."""
    with torch.no_grad(), _LastCast() as last:
        term = function(x)
    return isinstance(term, Tensor) and term is last.result
