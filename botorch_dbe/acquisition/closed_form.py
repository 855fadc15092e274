"""A whole acquisition function: its head on each member's moments, inside its wrappers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.base import MomentFunction
from botorch_dbe.acquisition.registry import CLOSED_FORMS
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.reading import read_model, require_plain_outcomes
from botorch_dbe.gp.recognition import Unsupported, known_kind, recognise

# A chunk reads the n x n root once. With fewer rows than this, that read would dominate.
_LEAST_ROWS = 128


@dataclass(frozen=True)
class ClosedForm:
    """
    Attributes:
        function: From `b x q x d` points, and whether gradients are wanted, to values and those.
            Grad mode must be on if they are, for the parts that run under autograd.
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
    if known_kind(acqf, [FixedFeatureAcquisitionFunction]):
        place, free = fixed_features(acqf, xp, d)
        inner = read_function(acqf.acq_func, xp, q, acqf.d, one_call, round_off_shift)

        def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
            values, by_X = inner.function(place(X), gradient)
            return values, None if by_X is None else by_X[..., free]

        return ClosedForm(function, inner.chunk)
    make = CLOSED_FORMS[recognise(acqf, "acquisition function", CLOSED_FORMS)]
    surrogates = [replace(one, d=d, one_call=one_call) for one in read_model(acqf.model, xp, d)]
    require_plain_outcomes(surrogates[0])
    with np.errstate(all="ignore"), torch.no_grad():
        each = [
            _on_moments(xp, make(acqf, one.with_round_off(round_off_shift), q), q)
            for one in surrogates
        ]
    return each[0] if len(each) == 1 else _averaged(xp, each, acqf._log)


def fixed_features(wrapper: Any, xp: Backend, d: int) -> tuple[Callable[[Array], Array], Array]:
    """The map to the wrapped function's points, and the places of the `d` free features there."""
    if wrapper.values.ndim != 1 or d + len(wrapper.values) != wrapper.d:
        raise Unsupported("the fixed values have batch dimensions, or do not fit the points")
    values, order = xp.from_torch(wrapper.values), wrapper._selector
    sources, free = (xp.as_indices(xp.from_list(one)) for one in (order, np.argsort(order)[:d]))

    def place(X: Array) -> Array:
        fixed = xp.broadcast_to(values, (*X.shape[:2], len(values)))
        return xp.concatenate([X, fixed], -1)[..., sources]

    return place, free


def _on_moments(xp: Backend, head: MomentFunction, q: int) -> ClosedForm:
    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        if head.pending is not None:
            X = xp.concatenate([X, xp.broadcast_to(head.pending, (len(X), *head.pending.shape))], 1)
        moments, pullbacks = zip(*[output(X) for output in head.outputs])
        values, pullback = head.function(moments, X)
        if not gradient:
            return values, None
        by_moments, by_X = pullback()
        for back, by in zip(pullbacks, by_moments):
            by_X = back(by) if by_X is None else by_X + back(by)
        assert by_X is not None
        return values, by_X if head.pending is None else by_X[:, :q]

    points = q + (0 if head.pending is None else len(head.pending))
    rows = max(xp.chunk_elements // max(output.width for output in head.outputs), _LEAST_ROWS)
    return ClosedForm(function, max(min(rows // points, xp.chunk_elements // head.width), 1))


def _averaged(xp: Backend, members: Sequence[ClosedForm], logarithmic: bool) -> ClosedForm:
    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        each, slopes = zip(*[member.function(X, gradient) for member in members])
        values = xp.stack(each, -1)
        if logarithmic:
            mean, share = safe_math.log_mean_exp(xp, values)
        else:
            mean, share = values.mean(-1), lambda: xp.ones_like(values) / len(members)
        return mean, (xp.stack(slopes, -1) * share()[:, None, None]).sum(-1) if gradient else None

    return ClosedForm(function, members[0].chunk)
