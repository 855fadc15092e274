"""Reads the outcome constraints that an acquisition function smooths, each with its `eta`."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.adapters.recognition import is_plain_standardize

_SAMPLES = 16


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
