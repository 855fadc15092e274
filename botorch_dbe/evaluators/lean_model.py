"""A proxy for a BoTorch model, whose `posterior` comes from the closed form and not GPyTorch."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import MultiTaskGP
from torch import Tensor

from botorch_dbe.errors import FeatureCountError
from botorch_dbe.gp.backend import Backend, TorchBackend, backend_for
from botorch_dbe.gp.posterior.distributions import as_posterior
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate
from botorch_dbe.gp.reading import read_model, submodels
from botorch_dbe.gp.recognition import Unsupported, known_kind, unusual_setting


@dataclass
class LeanPosterior:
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

    def __post_init__(self) -> None:
        self._xp = backend_for(self.device)
        self._surrogates_by_key = {(self._num_features(), False): self._read(self._xp, None)}
        self._strategies = self.strategies()

    def strategies(self) -> list[Any]:
        """GPyTorch replaces these when a model changes."""
        return [gp.prediction_strategy for gp in submodels(self.model)]

    def _num_features(self) -> int:
        gp = submodels(self.model)[0]
        given = getattr(gp, "_original_train_inputs", None)
        inputs = getattr(gp, "train_inputs", None) if given is None else [given]
        return inputs[0].shape[-1] if inputs else 0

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

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        try:
            posterior = None if args else self._closed_form(X, **kwargs)
        except (Unsupported, FeatureCountError):
            posterior = None
        if posterior is None:
            return self.model.posterior(X, *args, **kwargs)
        self.served = True
        return posterior

    def _closed_form(
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
        **others: Any,
    ) -> Any:
        """The posterior at X, or None if only the model itself can give it."""
        plain = output_indices is None and isinstance(observation_noise, bool) and not others
        changed = unusual_setting() or self.strategies() != self._strategies
        if not plain or X.ndim < 2 or not X.numel() or changed:
            return None
        surrogates = self._surrogates(X.shape[-1], observation_noise)
        surrogates[0].require_joint(X.shape[-2])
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
        transformed_X = X if multitask else self.model.transform_inputs(X)
        if outcome_transform is not None:
            posterior = outcome_transform.untransform_posterior(posterior, X=transformed_X)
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
    gradient = X.requires_grad and torch.is_grad_enabled()
    points = X.reshape(-1, *X.shape[-2:])
    moments = _Moments.apply(points, first.xp, outputs, lambda: listed(on_torch()), gradient)
    ensemble = first.member.count is not None
    # `moments` lists, for each member in turn, a mean and a covariance for each output.
    step = 2 * len(outputs) // len(surrogates)

    def joined(start: int) -> Tensor:
        together = torch.stack(moments[start::step], 1) if ensemble else moments[start]
        return together.reshape(*X.shape[:-2], *together.shape[1:]).to(first.dtype)

    means = [joined(i) for i in range(0, step, 2)]
    covariances = [joined(i) for i in range(1, step, 2)]
    return as_posterior(means, covariances, outputs[0].count, ensemble)


class _Moments(torch.autograd.Function):
    """Each output's mean and covariance, in turn, as one node of the graph."""

    @staticmethod
    def forward(
        ctx: Any, X: Tensor, xp: Backend, outputs: list[Output], on_torch: Any, gradient: bool
    ) -> tuple[Tensor, ...]:
        with np.errstate(all="ignore"), torch.set_grad_enabled(gradient):
            moments, ctx.pullbacks = zip(*[output(xp.from_torch(X)) for output in outputs])
        ctx.xp, ctx.on_torch = xp, on_torch
        ctx.save_for_backward(X)
        return tuple(xp.to_torch(array) for one in moments for array in one[:2])

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor | None, ...]:
        (X,) = ctx.saved_tensors
        xp = ctx.xp
        if torch.is_grad_enabled():  # A second derivative needs the closed form as a graph.
            moments = [part for output in ctx.on_torch() for part in output(X.double())[0][:2]]
            (by_X,) = torch.autograd.grad(moments, X, by, create_graph=True)
            return by_X, None, None, None, None
        by_moments = map(Moments, map(xp.from_torch, by[::2]), map(xp.from_torch, by[1::2]))
        with np.errstate(all="ignore"):
            total = sum(pullback(one) for pullback, one in zip(ctx.pullbacks, by_moments))
        return xp.to_torch(total).to(X.dtype), None, None, None, None


class LeanModel:
    """The model in all but `posterior`.

    Its other methods stay bound to the model, so that fantasies and copies know nothing of us.
    """

    def __init__(self, posterior: LeanPosterior) -> None:
        vars(self)["posterior"] = posterior

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.posterior.model)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.posterior.model, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.posterior.model, name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.posterior.model(*args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.posterior.model, memo)

    def _apply(self, convert: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Analytic functions call `self.to(X)` each time: skip the walk if it changes nothing."""
        sample = submodels(self.posterior.model)[0].train_targets
        if convert(sample) is not sample:
            self.posterior.model._apply(convert, *args, **kwargs)
        return self
