"""The `posterior` of a model with batch dimensions, from the closed form and not GPyTorch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.known import ModelListGP, ScalarizedPosteriorTransform, SingleTaskGP
from botorch_dbe.gp.backend import Backend, TorchBackend, backend_for
from botorch_dbe.gp.batched_reading import BatchedSurrogate, read_batched
from botorch_dbe.gp.posterior.batched_moments import BatchedOutput
from botorch_dbe.gp.posterior.distributions import as_posterior
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.reading import submodels
from botorch_dbe.gp.recognition import Unsupported, known_kind, recognise, unusual_setting


def has_batched_data(gp: Any) -> bool:
    """Whether an exact GP's training inputs have batch dimensions, besides one for the outputs.

    `batch_shape` can deny it: `set_train_data` leaves that as it was, as in analytic noisy EI.
    """
    if not gp.train_inputs:
        return False
    return gp.train_inputs[0].ndim > 2 + (getattr(gp, "_num_outputs", 1) > 1)


@dataclass
class BatchedPosterior:
    """A batched model's `posterior`. Whatever it cannot serve goes to the model itself.

    Attributes:
        model: The caller's model: a `SingleTaskGP` with batch dimensions, or a list with one.
        device: The device of the points.
        multiples: The multiples of their round-off by which to move means and variances, if any.
        served: Whether any call has been answered by the closed form.
    """

    model: Any
    device: torch.device
    multiples: tuple[float, float] | None = None
    served: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        recognise(self.model, "batched model", [SingleTaskGP, ModelListGP])
        gps = submodels(self.model)
        for gp in gps:
            recognise(gp, "batched model", [SingleTaskGP])
        if any(gp.train_inputs is None for gp in gps) or not any(map(has_batched_data, gps)):
            raise Unsupported("the model has no data or no batch dimensions")
        given = gps[0]._original_train_inputs
        d = (gps[0].train_inputs[0] if given is None else given).shape[-1]
        self._xp = backend_for(self.device)
        self._surrogates = {d: self._read(self._xp, d)}
        self._strategies = self.strategies()

    def strategies(self) -> list[Any]:
        """GPyTorch replaces these when a model changes."""
        return [gp.prediction_strategy for gp in submodels(self.model)]

    def _read(self, xp: Backend, d: int) -> BatchedSurrogate:
        return read_batched(self.model, xp, d, self.multiples)

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        try:
            posterior = None if args else self._closed_form(X, **kwargs)
        except Unsupported:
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
        d = X.shape[-1]
        if d not in self._surrogates:
            self._surrogates[d] = self._read(self._xp, d)
        surrogate = self._surrogates[d]
        try:
            np.broadcast_shapes(X.shape[:-2], *(one.batch_shape for one in surrogate.processes))
        except ValueError:
            return None  # The model raises its own error.
        outcome_transform = surrogate.outcome_transform
        # A weighted sum of the outputs is folded into the moments, unless a transform comes first.
        folded = None
        if outcome_transform is None and known_kind(
            posterior_transform, [ScalarizedPosteriorTransform]
        ):
            folded, posterior_transform = posterior_transform, None
        posterior = self._gaussian(surrogate, X, observation_noise, folded)
        if outcome_transform is None and posterior_transform is None:
            return posterior
        if not isinstance(self.model, ModelListGP):  # The points as the model passes them on.
            X = self.model.transform_inputs(X)
            X = X.unsqueeze(-3) if self.model.num_outputs > 1 else X
        if outcome_transform is not None:
            posterior = outcome_transform.untransform_posterior(posterior, X=X)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def _gaussian(self, surrogate: BatchedSurrogate, X: Tensor, noisy: bool, transform: Any) -> Any:
        """The normal distribution at X, after a `ScalarizedPosteriorTransform` if one is given."""
        outputs = surrogate.outputs(transform)
        noises = [output.noise() for output in outputs] if noisy else None
        if noises and any(noise is None for noise in noises):
            raise Unsupported("no closed form for the likelihood's noise")

        def on_torch() -> list[BatchedOutput]:
            return self._read(TorchBackend(self.device), X.shape[-1]).outputs(transform)

        gradient = X.requires_grad and torch.is_grad_enabled()
        moments = _BatchedMoments.apply(X, self._xp, outputs, noises, on_torch, gradient)
        means, covariances = (
            [one.to(surrogate.dtype) for one in torch.broadcast_tensors(*moments[start::2])]
            for start in (0, 1)
        )
        return as_posterior(means, covariances)


class _BatchedMoments(torch.autograd.Function):
    """Each output's mean and covariance, in turn, as one node of the graph."""

    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor,
        xp: Backend,
        outputs: list[BatchedOutput],
        noises: list[Any] | None,
        on_torch: Callable[[], list[BatchedOutput]],
        gradient: bool,
    ) -> tuple[Tensor, ...]:
        with np.errstate(all="ignore"), torch.set_grad_enabled(gradient):
            moments, ctx.pullbacks = zip(*[output(xp.from_torch(X)) for output in outputs])
        ctx.xp, ctx.on_torch = xp, on_torch
        ctx.save_for_backward(X)
        arrays = [array for one in moments for array in one[:2]]
        for i, noise in enumerate(noises or ()):
            arrays[2 * i + 1] = arrays[2 * i + 1] + noise[..., None] * xp.eye(X.shape[-2])
        return tuple(xp.to_torch(array).contiguous() for array in arrays)

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor | None, ...]:
        (X,) = ctx.saved_tensors
        xp = ctx.xp
        if torch.is_grad_enabled():  # A second derivative needs the closed form as a graph.
            moments = [part for output in ctx.on_torch() for part in output(X.double())[0][:2]]
            (by_X,) = torch.autograd.grad(moments, X, by, create_graph=True)
        else:
            by_moments = map(Moments, map(xp.from_torch, by[::2]), map(xp.from_torch, by[1::2]))
            with np.errstate(all="ignore"):
                total = sum(pullback(one) for pullback, one in zip(ctx.pullbacks, by_moments))
            by_X = xp.to_torch(total).to(X.dtype)
        return by_X, None, None, None, None, None
