"""Warns of outcome constraints whose values are so small that `eta` smooths them away."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from botorch.exceptions.warnings import InputDataWarning
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import as_points
from botorch_dbe.adapters.functions.outcome_constraints import (
    SmoothedConstraints,
    smoothed_constraints,
)
from botorch_dbe.adapters.observed import promising_points
from botorch_dbe.errors import warn
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.runtime.warning_filters import muted

_MAX_POINTS = 32  # Observations, of which those with extreme outcomes come first.
_MIN_REACH = 5.0  # In units of `eta`. From there on, a sigmoid is within 1% of 0 or 1.
_MIN_EXPLAINED = 0.1  # The means' spread as a share of the samples'. With less, no scale is known.
_ADVISED = 0.01  # An `eta`, as a share of the constraint's standard deviation.


def warn_of_small_constraints(acqfs: Iterable[Any], X: Tensor) -> None:
    """Warns at most once, after `acqfs` have given the `... x d` candidates `X`.

    The category is no `OptimizationWarning`, on which BoTorch would search again.
    """
    for acqf in {id(one): one for one in acqfs}.values():
        message = None
        with suppress(Exception):  # Advice must not cost the caller a result.
            for found in smoothed_constraints(acqf, X.shape[-1]):
                message = message or with_gradients(partial(_advice, found, X))
        if message:
            warn(message, InputDataWarning)
            return


def _advice(found: SmoothedConstraints, like: Tensor) -> str | None:
    with gpytorch_lock(), torch.no_grad(), muted():
        values = _values_if_in_doubt(found, like)
    small = [i for i, own in values.items() if _is_smoothed_away(own, found.etas[i])]
    if not small:
        return None
    advised = [
        f"{_ADVISED * values[i].std():.0e}" if i in small else f"{eta:.3g}"
        for i, eta in enumerate(found.etas)
    ]
    value = advised[0] if len(set(advised)) == 1 else f"torch.tensor([{', '.join(advised)}])"
    first = small[0]
    return (
        f"Outcome constraint {first} has a standard deviation of only {values[first].std():.0e} "
        f"over the observations, but is smoothed with an `eta` of {found.etas[first]:.3g}. So "
        f"candidates may lie far outside it. Pass `eta={value}` with the constraints, or scale "
        "their values up."
    )


def _values_if_in_doubt(found: SmoothedConstraints, like: Tensor) -> dict[int, Tensor]:
    """By the posterior at the observed points, since candidates often lie on a boundary.

    Mostly the observations themselves show that all is well, which saves the posterior's time.
    """
    observed = found.observed()
    if observed is not None and not any(
        _is_small(own, found.etas[i]) for i, own in found.values(observed).items()
    ):
        return {}
    points = promising_points(found.function, found.d, _MAX_POINTS)
    if len(points) < 2:
        return {}
    X = as_points(torch.from_numpy(points).to(like), found.function)
    return found.values(found.predicted(X))


def _is_smoothed_away(values: Tensor, eta: float) -> bool:
    """`values` has the constraint at the means in its first row, and at samples in the others."""
    return _is_small(values, eta) and bool(values[0].std() > _MIN_EXPLAINED * values.std())


def _is_small(values: Tensor, eta: float) -> bool:
    return bool(values.abs().max() < _MIN_REACH * eta)
