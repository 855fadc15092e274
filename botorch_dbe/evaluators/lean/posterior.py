"""A BoTorch model's `posterior`, from the closed form and not GPyTorch."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.independent_posterior import Gaussian, IndependentPosterior
from botorch_dbe.adapters.lean_models import num_features, transformed
from botorch_dbe.adapters.models.batched_reading import batch_of, read_batched
from botorch_dbe.adapters.models.distributions import as_posterior
from botorch_dbe.adapters.models.reading import (
    interleaves_outputs,
    read_model,
    read_scalarization,
    submodels,
)
from botorch_dbe.adapters.models.transforms import count_copies
from botorch_dbe.adapters.recognition import known_kind, unusual_setting
from botorch_dbe.errors import FeatureCountError, Unsupported
from botorch_dbe.evaluators.lean.conditioning import Unconditioned, broadcast
from botorch_dbe.evaluators.lean.fantasies import FantasyGP, FantasyList
from botorch_dbe.evaluators.lean.moments_node import differentiable_moments
from botorch_dbe.gp.backend import Backend, TorchBackend, backend_for
from botorch_dbe.gp.posterior.batches import Stacked
from botorch_dbe.gp.posterior.moments import GaussianProcess
from botorch_dbe.gp.posterior.surrogate import Surrogate


@dataclass
class LeanPosterior:
    """A model's `posterior`. Whatever it cannot serve goes to the model itself.

    Attributes:
        model: The caller's model.
        device: The device of the model.
        multiples: The multiples of their round-off by which to move means and variances, if any.
        served: Whether any call has been answered by the closed form.
        batch: The batch shape of the model's data; () for an ensemble.
    """

    model: Any
    device: torch.device
    multiples: tuple[float, float] | None = None
    served: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.batch = batch_of(self.model)
        self.xp = backend_for(self.device)
        self._read: dict[tuple[Backend, int, bool], list[Surrogate]] = {}
        self._for_fantasies: dict[int, FantasyGP | FantasyList] = {}
        self._surrogates(self.xp, num_features(self.model))
        self._strategies = self.strategies()

    @cached_property
    def _torch(self) -> TorchBackend:
        """For second derivatives."""
        return TorchBackend(self.device)

    def strategies(self) -> list[Any]:
        """GPyTorch replaces these when a model changes."""
        return [vars(gp).get("prediction_strategy") for gp in submodels(self.model)]

    def is_current(self) -> bool:
        """Whether the model and GPyTorch's settings are as they were when it was read."""
        # Look-ahead functions turn this on, for gradients that the closed form has anyway.
        with compat.propagate_grads(False):
            return not unusual_setting() and self.strategies() == self._strategies

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        defaults = {"observation_noise": False, "posterior_transform": None, "output_indices": None}
        given: dict[str, Any] = defaults | kwargs
        noisy, transform, indices, *others = given.values()
        plain = not args and not others and indices is None and isinstance(noisy, bool)
        if plain and X.ndim >= 2 and X.numel() and self.is_current():
            with suppress(Unsupported, FeatureCountError):
                posterior = self._closed_form(X, noisy, transform)
                self.served = True
                return posterior
        return self.model.posterior(X, *args, **kwargs)

    def _surrogates(self, xp: Backend, d: int, noisy: bool = False) -> list[Surrogate]:
        """The model as read for d features, with observation noise if `noisy`."""
        if (xp, d, noisy) not in self._read:
            if noisy:
                surrogates = [one.with_observation_noise() for one in self._surrogates(xp, d)]
            else:
                read = (read_batched if self.batch else read_model)(self.model, xp, d)
                surrogates = [one.with_round_off(self.multiples) for one in read]
            self._read[xp, d, noisy] = surrogates
        return self._read[xp, d, noisy]

    def for_fantasies(self, X: Any) -> FantasyGP | FantasyList:
        """The model in the form that can be conditioned on points like X."""
        if not isinstance(X, Tensor) or X.ndim < 2:
            raise Unsupported("observed points that are no `batch x q x d` tensor")
        if not self.is_current():
            raise Unsupported("fantasies of a changed model, or under changed settings")
        d = X.shape[-1]
        if d not in self._for_fantasies:
            surrogate = self._surrogates(self.xp, d)[0]
            twin = copy(self)  # Without the cache that will hold `on_torch`, so there is no cycle.
            twin._for_fantasies = {}

            def on_torch(j: int) -> GaussianProcess:
                return twin._surrogates(twin._torch, d)[0].processes[j]

            outputs = [
                Unconditioned(process, partial(on_torch, j))
                for j, process in enumerate(surrogate.processes)
            ]
            members = []
            for gp in submodels(self.model):
                own, outputs = outputs[: gp.num_outputs], outputs[gp.num_outputs :]
                members.append(FantasyGP.of(gp, own, surrogate.outcome_transform, surrogate.dtype))
            is_list = isinstance(self.model, compat.ModelList)
            self._for_fantasies[d] = FantasyList.of(self.model, members) if is_list else members[0]
        return self._for_fantasies[d]

    def _closed_form(self, X: Tensor, noisy: bool, transform: Any) -> Any:
        """The posterior at X. Raises `Unsupported` if only the model itself can give it."""
        (q, d), gps = X.shape[-2:], submodels(self.model)
        if q > 1 and interleaves_outputs(self.model):
            raise Unsupported("a covariance that is ordered by point")
        first = self._surrogates(self.xp, d, noisy)[0]
        if first.groups:
            first.require_joint(count_copies(gps, d) * q)
        # A weighted sum of the outputs is folded into the moments, unless a transform comes first.
        folded, outcome_transform = None, first.outcome_transform
        is_sum = known_kind(transform, [compat.ScalarizedPosteriorTransform])
        if outcome_transform is None and is_sum:
            folded, transform = transform, None
        if first.member.count is not None and not (outcome_transform is transform is None):
            raise Unsupported("a transform of an ensemble's posterior")
        posterior = self._gaussian(first, X, noisy, folded)
        if any(isinstance(gp, compat.MultiTaskGP) for gp in gps) and posterior.mean.isnan().any():
            raise Unsupported("an unknown task, for which the model itself raises the error")
        return transformed(posterior, self.model, X, outcome_transform, transform)

    def _gaussian(self, first: Surrogate, X: Tensor, noisy: bool, transform: Any) -> Any:
        """The normal distribution at X, after a `ScalarizedPosteriorTransform` if one is given."""
        d, batch = X.shape[-1], self.batch
        ensemble = first.member.count is not None
        if first.member.count is not None:
            batch, X = (first.member.count,), X.unsqueeze(-3)
        shape = broadcast(X.shape[:-2], batch) if batch else X.shape[:-2]

        def outputs(xp: Backend) -> list[Any]:
            each = [
                one.outputs(read_scalarization(transform)) for one in self._surrogates(xp, d, noisy)
            ]
            if len(each) == 1 and not ensemble:
                return each[0]
            return [Stacked(xp, members, batch) for members in zip(*each)]

        moments = differentiable_moments(
            X, self.xp, outputs(self.xp), lambda: outputs(self._torch), bool(batch)
        )
        count = len(first.processes) if first.joint and transform is None else 1
        if not ensemble and count == 1:
            gaussians = [Gaussian(one.mean, partial(getattr, one, "covariance")) for one in moments]
            return IndependentPosterior(gaussians, shape, first.dtype)
        means = [one.mean.contiguous().to(first.dtype) for one in moments]
        covariances = [one.covariance.contiguous().to(first.dtype) for one in moments]
        return as_posterior(means, covariances, count, ensemble)
