"""BoTorch's `fantasize` and `condition_on_observations`, without GPyTorch's fantasy models.

The classes here have the methods of the models that they stand for. They raise `Unsupported` for
what only a real model can do, and their `real` then builds that model.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import gpytorch
import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.independent_posterior import (
    Gaussian,
    IndependentPosterior,
    weighted_sum,
)
from botorch_dbe.adapters.lean_models import transformed
from botorch_dbe.adapters.models.means import GAUSSIAN, KNOWN_NOISE, likelihood_kind
from botorch_dbe.adapters.models.transforms import active_transforms
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.errors import Unsupported
from botorch_dbe.evaluators.lean.conditioning import (
    Conditioned,
    Unconditioned,
    broadcast,
    broadcast_cat,
    conditioned,
)

# The methods whose work is done here. A model that has another must do that itself.
_METHODS: dict[str, list[type]] = {
    "fantasize": [compat.FantasizeMixin],
    "condition_on_observations": [compat.SingleTaskGP, compat.GPyTorchModel],
    "get_fantasy_model": [compat.ExactGP],
}


class _Fantasy:
    """The `posterior` of both classes below, from their `gaussians`."""

    def posterior(
        self: Any,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
    ) -> Any:
        _require_points(X)
        if output_indices is not None:
            raise Unsupported("`output_indices` in the posterior of a fantasy")
        return self._posterior(self.gaussians(X, observation_noise), X, posterior_transform)

    def _posterior(self: Any, outputs: list[Gaussian], X: Tensor, transform: Any = None) -> Any:
        gp = self.members[0] if isinstance(self, FantasyList) else self
        is_sum = known_kind(transform, [compat.ScalarizedPosteriorTransform])
        if gp.outcome_transform is None and is_sum:
            weights = transform.weights.tolist()
            if len(weights) == len(outputs):
                outputs, transform = [weighted_sum(outputs, weights, float(transform.offset))], None
        latent = IndependentPosterior(outputs, broadcast(self.batch_shape, X.shape[:-2]), gp.dtype)
        return transformed(latent, self.original, X, gp.outcome_transform, transform)


@dataclass(frozen=True)
class FantasyGP(_Fantasy):
    """One GP with m independent outputs, given any further observations.

    Attributes:
        original: The caller's GP.
        real: Builds the model that BoTorch would have returned, once.
        outputs: Each output, in the units of the outcomes if `outcome_transform` is None.
        outcome_transform: The GP's transform, unless `outputs` have undone it.
        dtype: The GP's dtype.
        batch_shape: That of the observations, with the fantasies first.
        training_noise: `m`, the mean noise variance of the training data, in the outputs' units.
        noise_scale: `m`, the factor from the likelihood's variances to those units.
        known_noise: Whether each observation comes with its noise. Otherwise that is inferred.
    """

    original: Any
    real: Callable[[], Any]
    outputs: Sequence[Unconditioned | Conditioned]
    outcome_transform: Any
    dtype: torch.dtype
    batch_shape: torch.Size
    training_noise: Tensor
    noise_scale: Tensor
    known_noise: bool

    @classmethod
    def of(
        cls, gp: Any, outputs: Sequence[Unconditioned], outcome_transform: Any, dtype: torch.dtype
    ) -> "FantasyGP":
        """`gp` as it is, with no further observations."""
        _require_plain_conditioning(gp)
        noise = gp.likelihood.noise.detach().double().mean(-1).reshape(len(outputs))
        scale = noise.new_tensor([one.process.outcome_scale**2 for one in outputs])
        is_known = likelihood_kind(gp.likelihood) is KNOWN_NOISE
        batch, noise = torch.Size(), noise * scale
        return cls(gp, lambda: gp, outputs, outcome_transform, dtype, batch, noise, scale, is_known)

    @property
    def train_targets(self) -> Tensor:
        """All observations as GPyTorch holds them: transformed, `batch x n` or `batch x m x n`."""
        targets = self.original.train_targets
        further = [one.Y for one in self.outputs if isinstance(one, Conditioned)]
        if further:
            Y = torch.stack(torch.broadcast_tensors(*further), -1).to(self.dtype)
            if self.outcome_transform is None and hasattr(self.original, "outcome_transform"):
                Y = self.original.outcome_transform(Y)[0]
            targets = broadcast_cat(targets, Y.mT if len(further) > 1 else Y[..., 0], -1)
        return targets.expand(
            *self.batch_shape, *targets.shape[-self.original.train_targets.ndim :]
        )

    def _noise(self, given: Tensor | None = None) -> list[Tensor]:
        """Each output's noise variances: the `given` ones, or else those of a new observation."""
        if given is not None:
            is_matrix = isinstance(given, Tensor) and given.ndim >= 2
            if not is_matrix or given.shape[-1] != len(self.outputs):
                raise Unsupported("noise that is no tensor with a column for each output")
            return list((given * self.noise_scale).unbind(-1))
        noise = list(self.training_noise[:, None])
        for j, output in enumerate(self.outputs):
            if self.known_noise and isinstance(output, Conditioned):  # The mean over all points.
                n, p = self.original.train_targets.shape[-1], output.noise.shape[-1]
                noise[j] = (n * noise[j] + output.noise.sum(-1, keepdim=True)) / (n + p)
        return noise

    def gaussians(self, X: Tensor, observation_noise: Any) -> list[Gaussian]:
        """Each output at `batch x q x d` points."""
        gaussians = [output(X) for output in self.outputs]
        if observation_noise is False:
            return gaussians
        noise = self._noise(None if observation_noise is True else observation_noise)
        return [one.with_noise(variance) for one, variance in zip(gaussians, noise)]

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Any = None, propagate_grads: bool = False
    ) -> "FantasyGP":
        """Gradients always reach X through the fantasies, whatever `propagate_grads` says."""
        if not X.shape[-2]:  # As for an output that an evaluation mask leaves out.
            batch = sampler.sample_shape + X.shape[:-2] + self.batch_shape
            real = cache(lambda: self.real().fantasize(X, sampler, observation_noise))
            return replace(self, real=real, batch_shape=batch)
        _require_points(X)
        noise = self._checked_noise(observation_noise)
        noisy = [output(X).with_noise(one) for output, one in zip(self.outputs, noise)]
        Y = sampler(self._posterior(noisy, X))
        return self._given(X, Y, noise, noisy)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Any = None) -> "FantasyGP":
        _require_points(X)
        if Y.shape[-2:] != (X.shape[-2], len(self.outputs)) or self.known_noise == (noise is None):
            raise Unsupported("observations or noise that do not fit the model")
        return self._given(X, Y, self._checked_noise(noise))

    def _checked_noise(self, given: Any) -> list[Tensor]:
        """The noise of further observations. GPyTorch uses the `given` one only in some places."""
        noise = self._noise(given)
        if given is not None:
            if not self.known_noise:
                raise Unsupported("given noise on a model that infers its noise")
            if (given < gpytorch.settings.min_fixed_noise.value(given.dtype)).any():
                raise Unsupported("given noise below GPyTorch's least")
        return noise

    def _given(
        self, X: Tensor, Y: Tensor, noise: list[Tensor], noisy: list[Gaussian] | None = None
    ) -> "FantasyGP":
        """Given Y at X. For a fantasy, `noisy` has the distributions from which Y was drawn."""
        latent = Y if self.outcome_transform is None else self.outcome_transform(Y, X=X)[0]
        outputs = [
            conditioned(output, X, y, noise[j], noisy[j] if noisy else None)
            for j, (output, y) in enumerate(zip(self.outputs, latent.double().unbind(-1)))
        ]

        def real() -> Any:
            keywords = {}
            if self.known_noise:
                variances = torch.stack(torch.broadcast_tensors(*noise), -1) / self.noise_scale
                keywords["noise"] = variances.to(Y).expand(Y.shape[Y.ndim - X.ndim :])
            with compat.fantasize() if noisy else nullcontext():
                return self.real().condition_on_observations(X, Y, **keywords)

        batch = broadcast(self.batch_shape, X.shape[:-2], Y.shape[:-2])
        return replace(self, real=cache(real), outputs=outputs, batch_shape=batch)


@dataclass(frozen=True)
class FantasyList(_Fantasy):
    """A `ModelListGP`, whose members may have observed different points.

    Attributes:
        original: The caller's list.
        real: Builds the list that BoTorch would have returned, once.
        members: Its GPs, each with one output.
    """

    original: Any
    real: Callable[[], Any]
    members: Sequence[FantasyGP]

    @classmethod
    def of(cls, model: Any, members: Sequence[FantasyGP]) -> "FantasyList":
        """`model` as it is, with no further observations."""
        if type(model) is not compat.ModelListGP or any(len(one.outputs) > 1 for one in members):
            raise Unsupported("fantasies of a list's subclass, or of members with several outputs")
        return cls(model, lambda: model, members)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(*(member.batch_shape for member in self.members))

    def gaussians(self, X: Tensor, observation_noise: Any) -> list[Gaussian]:
        if not isinstance(observation_noise, bool):
            raise Unsupported("given noise in the posterior of a list")
        return [member.gaussians(X, observation_noise)[0] for member in self.members]

    def fantasize(
        self,
        X: Tensor,
        sampler: Any,
        observation_noise: Any = None,
        evaluation_mask: Any = None,
        propagate_grads: bool = False,
    ) -> "FantasyList":
        """The `q x m` `evaluation_mask` says which outputs are observed at each point."""
        listed, masked = isinstance(sampler, compat.ListSampler), evaluation_mask is not None
        if masked and (not listed or evaluation_mask.shape != (X.shape[-2], len(self.members))):
            raise Unsupported("an evaluation mask that does not fit the points or the sampler")
        members = []
        for j, member in enumerate(self.members):
            rows = evaluation_mask[:, j] if masked else slice(None)
            noise = None if observation_noise is None else observation_noise[..., rows, j : j + 1]
            own_sampler = sampler.samplers[j] if listed else sampler
            members.append(member.fantasize(X[..., rows, :], own_sampler, noise))
        real = cache(lambda: compat.ModelListGP(*(member.real() for member in members)))
        return FantasyList(self.original, real, members)

    def condition_on_observations(self, X: Any, Y: Tensor, noise: Any = None) -> "FantasyList":
        raise Unsupported("`condition_on_observations` of a list")


def _require_points(X: Any) -> None:
    if not isinstance(X, Tensor) or X.ndim < 2 or not X.numel():
        raise Unsupported("an empty set of points")


def _require_plain_conditioning(gp: Any) -> None:
    """Refuses a GP whose observations do not enter as the formulas of `conditioning.py` say."""
    is_one_task = isinstance(gp, compat.ExactGP) and not isinstance(gp, compat.MultiTaskGP)
    if not is_one_task or compat.is_ensemble(gp):
        raise Unsupported(f"fantasies of a {type(gp).__name__}")
    for name, owners in _METHODS.items():
        usual = [None, *(getattr(owner, name) for owner in owners)]
        if getattr(type(gp), name, None) not in usual:
            raise Unsupported(f"fantasies of a model with its own `{name}`")
    kind = likelihood_kind(gp.likelihood)
    if kind not in (GAUSSIAN, KNOWN_NOISE) or getattr(gp.likelihood, "second_noise_covar", None):
        raise Unsupported(f"fantasies under this {type(gp.likelihood).__name__}")
    for transform in active_transforms(getattr(gp, "input_transform", None)):
        if transform.is_one_to_many or not transform.transform_on_fantasize:
            raise Unsupported(f"fantasies under the input transform {type(transform).__name__}")
