"""A BoTorch model's `posterior`, from the closed form and not GPyTorch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters.known import (
    GPyTorchPosterior,
    ModelList,
    MultiTaskGP,
    ScalarizedPosteriorTransform,
    propagate_grads,
)
from botorch_dbe.errors import FeatureCountError
from botorch_dbe.evaluators.lean.conditioning import Unconditioned
from botorch_dbe.evaluators.lean.fantasies import FantasyGP, FantasyList
from botorch_dbe.evaluators.lean.independent_posterior import Gaussian, IndependentPosterior
from botorch_dbe.evaluators.lean.moments_node import differentiable_moments
from botorch_dbe.gp.backend import Backend, TorchBackend, backend_for
from botorch_dbe.gp.posterior.distributions import as_posterior
from botorch_dbe.gp.posterior.moments import GaussianProcess
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate
from botorch_dbe.gp.prior.one_to_many import count_copies
from botorch_dbe.gp.reading import interleaves_outputs, read_model, submodels
from botorch_dbe.gp.recognition import Unsupported, known_kind, unusual_setting


@dataclass
class ModelPosterior(ABC):
    """A model's `posterior`. Whatever it cannot serve goes to the model itself.

    Attributes:
        model: The caller's model.
        device: The device of the points.
        multiples: The multiples of their round-off by which to move means and variances, if any.
        served: Whether any call has been answered by the closed form.
    """

    model: Any
    device: torch.device
    multiples: tuple[float, float] | None = None
    served: bool = field(default=False, init=False)
    _strategies: list[Any] = field(default_factory=list, init=False)

    def strategies(self) -> list[Any]:
        """GPyTorch replaces these when a model changes."""
        return [vars(gp).get("prediction_strategy") for gp in submodels(self.model)]

    def is_current(self) -> bool:
        """Whether the model and GPyTorch's settings are as they were when it was read."""
        # Look-ahead functions turn this on, for gradients that the closed form has anyway.
        with propagate_grads(False):
            return not unusual_setting() and self.strategies() == self._strategies

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        defaults = {"observation_noise": False, "posterior_transform": None, "output_indices": None}
        given: dict[str, Any] = defaults | kwargs
        noisy, transform, indices, *others = given.values()
        plain = not args and not others and indices is None and isinstance(noisy, bool)
        posterior = None
        if plain and X.ndim >= 2 and X.numel() and self.is_current():
            with suppress(Unsupported, FeatureCountError):
                posterior = self._closed_form(X, noisy, transform)
        if posterior is None:
            return self.model.posterior(X, *args, **kwargs)
        self.served = True
        return posterior

    @abstractmethod
    def _closed_form(self, X: Tensor, observation_noise: bool, posterior_transform: Any) -> Any:
        """The posterior at X, or None if only the model itself can give it."""


@dataclass
class LeanPosterior(ModelPosterior):
    """That of a model without batch dimensions, or of an ensemble."""

    def __post_init__(self) -> None:
        self._xp = backend_for(self.device)
        self._surrogates_by_key = {(self._num_features(), False): self._read(self._xp, None)}
        self._for_fantasies: dict[int, FantasyGP | FantasyList] = {}
        self._strategies = self.strategies()

    def _num_features(self) -> int:
        gp = submodels(self.model)[0]
        given = getattr(gp, "_original_train_inputs", None)
        inputs = getattr(gp, "train_inputs", None) if given is None else [given]
        return inputs[0].shape[-1] if inputs and inputs[0] is not None else 0

    def _read(self, xp: Backend, d: int | None, noisy: bool = False) -> list[Surrogate]:
        surrogates = [one.with_round_off(self.multiples) for one in read_model(self.model, xp, d)]
        return [one.with_observation_noise() for one in surrogates] if noisy else surrogates

    def _surrogates(self, d: int, noisy: bool) -> list[Surrogate]:
        """The model as read for d features, with observation noise if `noisy`."""
        if (d, noisy) not in self._surrogates_by_key:
            if noisy:
                surrogates = [one.with_observation_noise() for one in self._surrogates(d, False)]
            else:
                surrogates = self._read(self._xp, d)
            self._surrogates_by_key[d, noisy] = surrogates
        return self._surrogates_by_key[d, noisy]

    def for_fantasies(self, d: int) -> FantasyGP | FantasyList:
        """The model in the form that can be conditioned on points with d features."""
        if not self.is_current():
            raise Unsupported("fantasies of a changed model, or under changed settings")
        if d not in self._for_fantasies:
            surrogate = self._surrogates(d, False)[0]
            twin = copy(self)  # Without the cache that will hold `on_torch`, so there is no cycle.
            twin._for_fantasies = {}

            def on_torch(j: int) -> GaussianProcess:
                return twin._read(TorchBackend(twin.device), d)[0].processes[j]

            outputs = [
                Unconditioned(process, partial(on_torch, j))
                for j, process in enumerate(surrogate.processes)
            ]
            members = []
            for gp in submodels(self.model):
                own, outputs = outputs[: gp.num_outputs], outputs[gp.num_outputs :]
                members.append(FantasyGP.of(gp, own, surrogate.outcome_transform, surrogate.dtype))
            is_list = isinstance(self.model, ModelList)
            self._for_fantasies[d] = FantasyList.of(self.model, members) if is_list else members[0]
        return self._for_fantasies[d]

    def _closed_form(self, X: Tensor, observation_noise: bool, posterior_transform: Any) -> Any:
        if X.shape[-2] > 1 and interleaves_outputs(self.model):
            return None
        surrogates = self._surrogates(X.shape[-1], observation_noise)
        if surrogates[0].groups:
            copies = count_copies(submodels(self.model), X.shape[-1])
            surrogates[0].require_joint(copies * X.shape[-2])
        outcome_transform = surrogates[0].outcome_transform
        # A weighted sum of the outputs is folded into the moments, unless a transform comes first.
        folded = outcome_transform is None and known_kind(
            posterior_transform, [ScalarizedPosteriorTransform]
        )
        on_torch = partial(self._read, TorchBackend(self.device), X.shape[-1], observation_noise)
        posterior = _posterior(surrogates, on_torch, X, posterior_transform if folded else None)
        multitask = any(isinstance(gp, MultiTaskGP) for gp in submodels(self.model))
        # NaN marks an unknown task, for which the model itself raises the error.
        if multitask and posterior.mean.isnan().any():
            return None
        if outcome_transform is None and (folded or posterior_transform is None):
            return posterior
        if surrogates[0].member.count is not None:
            return None
        untransformed = multitask or isinstance(self.model, ModelList)
        transformed_X = X if untransformed else self.model.transform_inputs(X)
        if outcome_transform is not None:  # It tells posteriors apart by their exact type.
            plain_posterior = GPyTorchPosterior(posterior.distribution)
            posterior = outcome_transform.untransform_posterior(plain_posterior, X=transformed_X)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=transformed_X)


def _posterior(
    surrogates: list[Surrogate], on_torch: Callable[[], list[Surrogate]], X: Tensor, transform: Any
) -> Any:
    """A BoTorch posterior at X. `on_torch` reads the model anew, for second derivatives."""

    def listed(each: list[Surrogate]) -> list[Output]:
        return [output for one in each for output in one.outputs(transform)]

    first = surrogates[0]
    outputs = listed(surrogates)
    # For each member of an ensemble in turn, the moments of each output.
    moments = differentiable_moments(X, first.xp, outputs, lambda: listed(on_torch()))
    ensemble = first.member.count is not None
    if not ensemble and outputs[0].count == 1:
        gaussians = [Gaussian(one.mean, partial(getattr, one, "covariance")) for one in moments]
        return IndependentPosterior(gaussians, X.shape[:-2], first.dtype)
    m = len(outputs) // len(surrogates)

    def joined(j: int, moment: str) -> Tensor:
        members = [getattr(one, moment) for one in moments[j::m]]
        return (torch.stack(members, X.ndim - 2) if ensemble else members[0]).to(first.dtype)

    means = [joined(j, "mean") for j in range(m)]
    covariances = [joined(j, "covariance") for j in range(m)]
    return as_posterior(means, covariances, outputs[0].count, ensemble)
