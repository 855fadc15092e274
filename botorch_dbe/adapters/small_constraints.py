"""Warns of outcome constraints whose values are so small that `eta` smooths them away."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from botorch.exceptions.warnings import InputDataWarning
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.acquisition_info import as_points, promising_points
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.adapters.recognition import is_plain_standardize
from botorch_dbe.errors import warn
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.runtime.warning_filters import muted

_SAMPLES = 16
_MAX_POINTS = 32  # Observations, of which those with extreme outcomes come first.
_MIN_REACH = 5.0  # In units of `eta`. From there on, a sigmoid is within 1% of 0 or 1.
_MIN_EXPLAINED = 0.1  # The means' spread as a share of the samples'. With less, no scale is known.
_ADVISED = 0.01  # An `eta`, as a share of the constraint's standard deviation.


class SmoothedConstraints(NamedTuple):
    """Constraints on the outcomes of `function.model`, at points with `d` features.

    Attributes:
        function: An acquisition function or a sampling strategy.
        d: The number of features, with those that a wrapper fixes.
        constraints: Each holds where it is at most 0. None stands for one that is not smoothed.
        etas: The width of each one's sigmoid.
    """

    function: Any
    d: int
    constraints: list[Callable[[Tensor], Tensor] | None]
    etas: list[float]

    def values(self, outcomes: Tensor) -> dict[int, Tensor]:
        """Those of the smoothed constraints, by their places."""
        return {
            i: one(outcomes.clone()) for i, one in enumerate(self.constraints) if one is not None
        }

    def observed(self) -> Tensor | None:
        """`1 x 1 x n x m` observations of the outcomes, if they can be had without a posterior."""
        if getattr(self.function, "posterior_transform", None) is not None:
            return None
        parts = []
        for gp in submodels(self.function.model):
            transform: Any = getattr(gp, "outcome_transform", None)
            is_plain = transform is None or is_plain_standardize(transform)
            if not is_plain or not isinstance(gp, compat.SingleTaskGP) or gp.batch_shape:
                return None
            Y = gp.train_targets.reshape(gp.num_outputs, -1).T
            parts.append(Y if transform is None else transform.means + transform.stdvs * Y)
        n = min(map(len, parts))
        return torch.cat([Y[:n] for Y in parts], -1)[None, None]

    def predicted(self, X: Tensor) -> Tensor:
        """`(1 + S) x 1 x n x m` at `n x d` points: the means, and samples of each outcome alone."""
        transform = getattr(self.function, "posterior_transform", None)
        keywords = {} if transform is None else {"posterior_transform": transform}
        with gpytorch.settings.min_variance(0.0, 0.0):  # Its floor would hide small outcomes.
            posterior = self.function.model.posterior(X, **keywords)
            moments = posterior.mean, posterior.variance
        mean, variance = (one.reshape(-1, one.shape[-1]) for one in moments)
        base = np.random.default_rng(0).standard_normal((1 + _SAMPLES, 1, *mean.shape))
        base[0] = 0.0
        return mean + variance.sqrt() * torch.from_numpy(base).to(mean)


def smoothed_constraints(function: Any, d: int) -> Iterator[SmoothedConstraints]:
    """Those of `function`, of its objective, and of the functions that it wraps."""
    if not isinstance(function, Module) or isinstance(function, compat.Model):
        return
    if isinstance(function, compat.FixedFeatureAcquisitionFunction):
        d = function.d
    if hasattr(function, "model"):
        for owner in (function, getattr(function, "objective", None)):
            constraints = getattr(owner, "_constraints", getattr(owner, "constraints", None))
            eta = getattr(owner, "_eta", getattr(owner, "eta", None))
            if not isinstance(constraints, list | tuple) or not constraints or eta is None:
                continue
            etas = eta.tolist() if isinstance(eta, Tensor) else [float(eta)] * len(constraints)
            fat = getattr(owner, "_fat", getattr(owner, "fat", False))
            fats = fat if isinstance(fat, list) else [fat] * len(constraints)
            smoothed = [None if own is None else one for one, own in zip(constraints, fats)]
            yield SmoothedConstraints(function, d, smoothed, etas)
    for child in function.children():
        yield from smoothed_constraints(child, d)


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
