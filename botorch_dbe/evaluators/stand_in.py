"""A model whose `posterior` runs on our moments."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import MultiTaskGP
from torch import Tensor

from botorch_dbe.errors import FeatureCountError
from botorch_dbe.gp.backend import TorchBackend
from botorch_dbe.gp.posteriors import as_posterior
from botorch_dbe.gp.reading import members, read_model
from botorch_dbe.gp.recognition import Unsupported, known_kind, unusual_setting
from botorch_dbe.gp.surrogate import Surrogate


@dataclass
class Posterior:
    """A model's `posterior`. Whatever it cannot serve goes to the model itself."""

    model: Any
    xp: TorchBackend
    multiples: tuple[float, float] | None = None
    served: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self._readings = {self._features(): self._read(None)}
        self._strategies = self.strategies()

    def strategies(self) -> list[Any]:
        """GPyTorch replaces these when a model changes."""
        return [gp.prediction_strategy for gp in members(self.model)]

    def _features(self) -> tuple[int, bool]:
        gp = members(self.model)[0]
        given = getattr(gp, "_original_train_inputs", None)
        inputs = getattr(gp, "train_inputs", None) if given is None else [given]
        return inputs[0].shape[-1] if inputs else 0, False

    def _read(self, d: int | None) -> list[Surrogate]:
        return [one.nudged(self.multiples) for one in read_model(self.model, self.xp, d)]

    def _surrogates(self, d: int, noisy: bool) -> list[Surrogate]:
        if (d, noisy) not in self._readings:
            self._readings[d, noisy] = (
                [one.observed() for one in self._surrogates(d, False)] if noisy else self._read(d)
            )
        return self._readings[d, noisy]

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        try:
            posterior = None if args else self._ours(X, **kwargs)
        except (Unsupported, FeatureCountError):
            posterior = None
        if posterior is None:
            return self.model.posterior(X, *args, **kwargs)
        self.served = True
        return posterior

    def _ours(
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
        **others: Any,
    ) -> Any:
        plain = output_indices is None and isinstance(observation_noise, bool) and not others
        changed = unusual_setting() or self.strategies() != self._strategies
        if not plain or X.ndim < 2 or not X.numel() or changed:
            return None
        surrogates = self._surrogates(X.shape[-1], observation_noise)
        surrogates[0].require_joint(X.shape[-2])
        left = surrogates[0].outcome_transform
        folded = left is None and known_kind(posterior_transform, [ScalarizedPosteriorTransform])
        posterior = _posterior(surrogates, X, posterior_transform if folded else None)
        tasks = any(isinstance(gp, MultiTaskGP) for gp in members(self.model))
        if tasks and posterior.mean.isnan().any():  # An unknown task: the model has the error.
            return None
        if left is None and (folded or posterior_transform is None):
            return posterior
        if surrogates[0].member.count is not None:
            return None
        seen = X if tasks else self.model.transform_inputs(X)
        if left is not None:
            posterior = left.untransform_posterior(posterior, X=seen)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=seen)


def _posterior(surrogates: list[Surrogate], X: Tensor, posterior_transform: Any) -> Any:
    batch, points = X.shape[:-2], X.reshape(-1, *X.shape[-2:]).double()
    ensemble, dtype = surrogates[0].member.count is not None, surrogates[0].dtype
    outputs = [one.outputs(posterior_transform) for one in surrogates]

    def joined(each: list[Tensor]) -> Tensor:
        together = torch.stack(each, 1) if ensemble else each[0]
        return together.reshape(*batch, *together.shape[1:]).to(dtype)

    moments = [[output(points)[0] for output in each] for each in zip(*outputs)]
    means = [joined([one.mean for one in each]) for each in moments]
    blocks = [joined([one.covariance for one in each]) for each in moments]
    return as_posterior(means, blocks, outputs[0][0].count, ensemble)


class StandIn:
    """The model in all but `posterior`.

    Its other methods stay bound to the model, so that fantasies and copies know nothing of us.
    """

    def __init__(self, posterior: Posterior) -> None:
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
        sample = members(self.posterior.model)[0].train_targets
        if convert(sample) is not sample:
            self.posterior.model._apply(convert, *args, **kwargs)
        return self
