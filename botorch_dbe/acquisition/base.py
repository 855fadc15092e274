"""`MomentFunction`, the form in which every acquisition function of this package is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output
from botorch_dbe.gp.pullbacks import Differentiable
from botorch_dbe.gp.recognition import Unsupported

# Gives the derivatives by each output's moments, and by X where a user's objective reads it.
MomentFunctionPullback = Callable[[], tuple[list[Moments], Array | None]]


@dataclass(frozen=True)
class MomentFunction:
    """An acquisition function as a function of the posterior's means and covariances.

    Attributes:
        outputs: The model's outputs whose moments it needs.
        function: From their moments at X, and X itself, to `b` values and the pullback.
        pending: `p x d` pending points, which are appended to the q points of each q-batch.
        width: The number of elements in its largest intermediate array, for one q-batch.
        copies: The number of points that it expects the input transforms to make of each one.
        point_map: From X, with the pending points, to the points whose moments it needs instead.
    """

    outputs: Sequence[Output]
    function: Callable[[Sequence[Moments], Array], tuple[Array, MomentFunctionPullback]]
    pending: Array | None = None
    width: int = 1
    copies: int = 1
    point_map: Differentiable | None = None


def scalar(value: Any, name: str) -> float:
    """`value` as a float. `name` is for the refusal, if it is a tensor of several numbers."""
    if isinstance(value, Tensor) and value.numel() != 1:
        raise Unsupported(f"`{name}` is not a single number")
    return float(value.detach() if isinstance(value, Tensor) else value)
