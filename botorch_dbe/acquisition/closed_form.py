"""The two forms of an acquisition function: on the posterior's moments, and on points.

`on_moments` joins the first to the model and appends the pending points, which gives the second.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

from botorch_dbe.acquisition import safe_math
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output
from botorch_dbe.gp.pullbacks import Differentiable, added

# A chunk reads the n x n root once. With fewer rows than this, that read would dominate.
_MIN_ROWS = 128
# From this n on, twice as many rows take long enough for the compiled loop to share among threads.
_THREADED_WIDTH = 900


# Gives the derivatives by each output's moments, and by X where a user's objective reads it.
MomentFunctionPullback = Callable[[], tuple[list[Moments], Array | None]]
OnMoments = Callable[[Sequence[Moments], Array], tuple[Array, MomentFunctionPullback]]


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
    function: OnMoments
    pending: Array | None = None
    width: int = 1
    copies: int = 1
    point_map: Differentiable | None = None


@dataclass(frozen=True)
class ClosedForm:
    """An acquisition function on the backend's arrays.

    Attributes:
        function: From `b x q x d` points, and whether gradients are wanted, to `b` values and
            `b x q x d` gradients or None. For gradients grad mode must be on, since some parts
            may run under autograd.
        chunk: How many q-batches fit the backend's memory budget.
    """

    function: Callable[[Array, bool], tuple[Array, Array | None]]
    chunk: int

    def after(self, place: Callable[[Array], Array], own: Any) -> "ClosedForm":
        """At the points `place(X)`, which have X at the index `own` and constants elsewhere."""

        def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
            values, by_X = self.function(place(X), gradient)
            return values, None if by_X is None else by_X[own]

        return ClosedForm(function, self.chunk)

    def with_pending(self, xp: Backend, q: int, pending: Array | None) -> "ClosedForm":
        """As a function of q points, to which it appends any `p x d` pending ones."""
        if pending is None or not len(pending):
            return self

        def appended(X: Array) -> Array:
            return xp.concatenate([X, xp.broadcast_to(pending, (len(X), *pending.shape))], 1)

        return self.after(appended, (slice(None), slice(q)))


def on_moments(xp: Backend, moment_function: MomentFunction, q: int) -> ClosedForm:
    """Compose the posterior's moments with `moment_function`, and their pullbacks in reverse."""
    pending, point_map = moment_function.pending, moment_function.point_map

    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        points, to_X = (X, None) if point_map is None else point_map(X)
        moments, pullbacks = zip(*[output(points) for output in moment_function.outputs])
        values, pullback = moment_function.function(moments, X)
        if not gradient:
            return values, None
        by_moments, by_X = pullback()
        by_points = reduce(add, [back(by) for back, by in zip(pullbacks, by_moments)])
        return values, added(by_X, by_points if to_X is None else to_X(by_points))

    points = q if pending is None else q + len(pending)
    row_width = max(output.width for output in moment_function.outputs)
    least_rows = _MIN_ROWS if row_width < _THREADED_WIDTH else 2 * _MIN_ROWS
    rows = max(xp.chunk_elements // row_width, least_rows)
    chunk = min(
        rows // points // moment_function.copies, xp.chunk_elements // moment_function.width
    )
    return ClosedForm(function, max(chunk, 1)).with_pending(xp, q, pending)


def averaged(xp: Backend, members: Sequence[ClosedForm], logarithmic: bool) -> ClosedForm:
    """The mean of the members' values, taken outside the logarithm if they are `logarithmic`."""

    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        each, gradients = zip(*[member.function(X, gradient) for member in members])
        values = xp.stack(each, -1)  # b x members
        if logarithmic:
            mean, derivative = safe_math.log_mean_exp(xp, values)
        else:
            mean = values.mean(-1)
        if not gradient:
            return mean, None
        # d mean / dX = Σ (d mean / d value) (d value / dX), over the members.
        by_values = derivative() if logarithmic else xp.ones_like(values) / len(members)
        return mean, (xp.stack(gradients, -1) * by_values[:, None, None]).sum(-1)

    return ClosedForm(function, members[0].chunk)
