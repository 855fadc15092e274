"""The `posterior` of a model with batch dimensions, from the closed form and not GPyTorch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.known import ModelListGP, ScalarizedPosteriorTransform, SingleTaskGP
from botorch_dbe.adapters.models.batched_reading import BatchedSurrogate, read_batched
from botorch_dbe.adapters.models.distributions import as_posterior
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.adapters.recognition import known_kind, recognise
from botorch_dbe.errors import Unsupported
from botorch_dbe.evaluators.lean.moments_node import differentiable_moments
from botorch_dbe.evaluators.lean.posterior import ModelPosterior
from botorch_dbe.gp.backend import Backend, TorchBackend, backend_for
from botorch_dbe.gp.posterior.batched_moments import BatchedOutput


def has_batched_data(gp: Any) -> bool:
    """Whether an exact GP's training inputs have batch dimensions, besides one for the outputs.

    `batch_shape` can deny it: `set_train_data` leaves that as it was, as in analytic noisy EI.
    """
    if not gp.train_inputs:
        return False
    return gp.train_inputs[0].ndim > 2 + (getattr(gp, "_num_outputs", 1) > 1)


@dataclass
class BatchedPosterior(ModelPosterior):
    """That of a `SingleTaskGP` with batch dimensions, or of a list with one."""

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

    def _read(self, xp: Backend, d: int) -> BatchedSurrogate:
        return read_batched(self.model, xp, d, self.multiples)

    def _closed_form(self, X: Tensor, observation_noise: bool, posterior_transform: Any) -> Any:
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
        noises: Any = [output.noise() for output in outputs] if noisy else None
        if noises and any(noise is None for noise in noises):
            raise Unsupported("no closed form for the likelihood's noise")

        def on_torch() -> list[BatchedOutput]:
            return self._read(TorchBackend(self.device), X.shape[-1]).outputs(transform)

        moments = differentiable_moments(X, self._xp, outputs, on_torch)
        means, covariances = [one.mean for one in moments], [one.covariance for one in moments]
        for i, noise in enumerate(noises or ()):
            covariances[i] = covariances[i] + self._xp.to_torch(
                noise[..., None] * self._xp.eye(X.shape[-2])
            )
        means, covariances = (
            [one.contiguous().to(surrogate.dtype) for one in torch.broadcast_tensors(*each)]
            for each in (means, covariances)
        )
        return as_posterior(means, covariances)
