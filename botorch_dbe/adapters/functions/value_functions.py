"""The value functions of the knowledge gradients: what a model's best points are worth.

A one-shot function maximizes one for each fantasy. The current model's maxima make good starts.
"""

from copy import deepcopy
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_dbe.adapters import compat


def expected_objective(acqf: Any, model: Any, sampler: Any) -> Any:
    """The posterior mean of `model`, or the mean of `acqf`'s objective over `sampler`'s samples."""
    if acqf.objective is None:
        return compat.PosteriorMean(model, acqf.posterior_transform)
    return compat.qSimpleRegret(model, sampler, acqf.objective, acqf.posterior_transform)


class FantasyValues(AcquisitionFunction):
    """The value functions of a knowledge gradient's fantasies. A subclass adds `forward`."""

    model: Any

    def __init__(self, acqf: Any) -> None:
        super().__init__(acqf.model)
        self.X_pending = acqf.X_pending
        self.sampler, self.inner_sampler = acqf.sampler, acqf.inner_sampler
        self.objective, self.posterior_transform = acqf.objective, acqf.posterior_transform
        self.project, self.expand = getattr(acqf, "project", None), getattr(acqf, "expand", None)

    def observed(self, X: Tensor) -> Tensor:
        """All points that the fantasies observe, given the `b x q x d` candidates."""
        if self.X_pending is not None:
            X = torch.cat([X, compat.match_batch_shape(self.X_pending.to(X), X)], -2)
        return X if self.expand is None else self.expand(X)

    def values(self, observed: Tensor, points: Tensor) -> Tensor:
        """`... x num_fantasies x b x 1 x d` points -> `... x num_fantasies x b` values."""
        if self.project is not None:
            points = self.project(points)
        fantasies = self.model.fantasize(X=observed, sampler=self.sampler)
        return expected_objective(self, fantasies, self.inner_sampler)(points)


def hypervolume(acqf: Any, points: Tensor) -> Any:
    """The current model's hypervolume, of its mean or in expectation, for sets like `points`.

    `points` is `1 x num_pareto x d`.
    """
    if not acqf.use_posterior_mean:
        return _expected_hypervolume(acqf, acqf.model, deepcopy(acqf.inner_sampler))
    one = torch.Size([1])
    with torch.no_grad():
        posterior = None if compat.is_ensemble(acqf.model) else acqf.model.posterior(points)
        if not isinstance(posterior, compat.GPyTorchPosterior):
            means = compat.PosteriorMeanModel(acqf.model)
            return _expected_hypervolume(acqf, means, compat.StochasticSampler(one))
        # A Gaussian's sample at z = 0 is its mean. In this form the function has a closed form.
        function = _expected_hypervolume(acqf, acqf.model, compat.IIDNormalSampler(one, seed=0))
        function.sampler(posterior)
        function.sampler.base_samples.zero_()
    return function


def _expected_hypervolume(acqf: Any, model: Any, sampler: Any) -> Any:
    """The improvement over an empty front is the whole hypervolume."""
    reference = acqf.ref_point
    no_points = reference.new_empty(0, len(reference))
    empty = compat.FastNondominatedPartitioning(reference, no_points)
    return compat.qExpectedHypervolumeImprovement(model, reference, empty, sampler, acqf.objective)
