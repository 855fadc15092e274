"""A whole acquisition function, from points to values and gradients, with no autograd graph.

`read_function` joins the model's moments to the function's entry in the registry. It also appends
pending points, and averages over the members of a fully Bayesian model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import torch

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.base import MomentFunction
from botorch_dbe.acquisition.registry import CLOSED_FORMS, model_of
from botorch_dbe.adapters.known import FixedFeatureAcquisitionFunction
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.prior.one_to_many import count_copies
from botorch_dbe.gp.pullbacks import added
from botorch_dbe.gp.reading import read_model, require_plain_outcomes, submodels
from botorch_dbe.gp.recognition import Unsupported, known_kind, recognise

# A chunk reads the n x n root once. With fewer rows than this, that read would dominate.
_MIN_ROWS = 128
# From this n on, twice as many rows take long enough for the compiled loop to share among threads.
_THREADED_WIDTH = 900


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


def read_function(
    acqf: Any,
    xp: Backend,
    q: int,
    d: int,
    one_call: bool,
    round_off_shift: tuple[float, float] | None = None,
) -> ClosedForm:
    """The closed form of `acqf` for `b x q x d` points. Raises `Unsupported` if it has none.

    `one_call` says that the result is dropped before the user's code can change anything.
    `round_off_shift` moves the means and the variances by these multiples of their round-off.
    """
    make = CLOSED_FORMS[recognise(acqf, "acquisition function", CLOSED_FORMS)]
    model = model_of(acqf)
    read = read_model(model, xp, d)
    copies = count_copies(submodels(model), d)
    surrogates = [replace(one, d=d, one_call=one_call, copies=copies) for one in read]
    require_plain_outcomes(surrogates[0])
    members = []
    with np.errstate(all="ignore"), torch.no_grad():
        for surrogate in surrogates:
            moment_function = make(acqf, surrogate.with_round_off(round_off_shift), q)
            if moment_function.copies != copies:
                raise Unsupported("an input transform turns each point into several")
            members.append(_on_moments(xp, moment_function, q))
    if len(members) == 1:
        return members[0]
    return _averaged(xp, members, acqf._log)


def with_fixed_features(
    acqf: Any, xp: Backend, d: int, read: Callable[[Any, int], ClosedForm]
) -> ClosedForm:
    """`read(function, its number of features)`, within any wrappers that fix some features."""
    if not known_kind(acqf, [FixedFeatureAcquisitionFunction]):
        return read(acqf, d)
    place, free = fixed_features(acqf, xp, d)
    inner = with_fixed_features(acqf.acq_func, xp, acqf.d, read)

    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        values, by_X = inner.function(place(X), gradient)
        return values, None if by_X is None else by_X[..., free]

    return ClosedForm(function, inner.chunk)


def free_features(wrapper: Any, d: int) -> np.ndarray:
    """The places of the `d` features that are not fixed, among the wrapped function's."""
    return np.argsort(wrapper._selector)[:d]


def fixed_features(wrapper: Any, xp: Backend, d: int) -> tuple[Callable[[Array], Array], Array]:
    """The map to the wrapped function's points, and the places of the `d` free features there."""
    if wrapper.values.ndim != 1 or d + len(wrapper.values) != wrapper.d:
        raise Unsupported("the fixed values have batch dimensions, or do not fit the points")
    values = xp.from_torch(wrapper.values)
    sources = xp.as_indices(xp.from_list(wrapper._selector))
    free = xp.as_indices(xp.from_list(free_features(wrapper, d)))

    def place(X: Array) -> Array:
        fixed = xp.broadcast_to(values, (*X.shape[:2], len(values)))
        return xp.concatenate([X, fixed], -1)[..., sources]

    return place, free


def _on_moments(xp: Backend, moment_function: MomentFunction, q: int) -> ClosedForm:
    """Compose the posterior's moments with `moment_function`, and their pullbacks in reverse."""
    pending, point_map = moment_function.pending, moment_function.point_map

    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        if pending is not None:
            X = xp.concatenate([X, xp.broadcast_to(pending, (len(X), *pending.shape))], 1)
        points, to_X = (X, None) if point_map is None else point_map(X)
        moments, pullbacks = zip(*[output(points) for output in moment_function.outputs])
        values, pullback = moment_function.function(moments, X)
        if not gradient:
            return values, None
        by_moments, by_X = pullback()
        by_points = reduce(add, [back(by) for back, by in zip(pullbacks, by_moments)])
        by_X = added(by_X, by_points if to_X is None else to_X(by_points))
        assert by_X is not None
        if pending is not None:
            by_X = by_X[:, :q]
        return values, by_X

    points = q if pending is None else q + len(pending)
    row_width = max(output.width for output in moment_function.outputs)
    least_rows = _MIN_ROWS if row_width < _THREADED_WIDTH else 2 * _MIN_ROWS
    rows = max(xp.chunk_elements // row_width, least_rows)
    chunk = min(
        rows // points // moment_function.copies, xp.chunk_elements // moment_function.width
    )
    return ClosedForm(function, max(chunk, 1))


def _averaged(xp: Backend, members: Sequence[ClosedForm], logarithmic: bool) -> ClosedForm:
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
