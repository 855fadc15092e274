"""The `forward` of `MaxPosteriorSampling` and of its constrained form, under `patch()`."""

from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.joint_size import require_covariances
from botorch_dbe.adapters.models.posterior_samples import draw_samples, require_known, scores_of
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.adapters.recognition import with_fallback
from botorch_dbe.adapters.small_constraints import warn_of_small_constraints
from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.gp.backend import backend_for, placement_of
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


def sample_maxima(
    self: Any, X: Tensor, num_samples: int = 1, observation_noise: bool = False
) -> Tensor:
    """For each of `num_samples` posterior samples, the best of the `batch x N x d` points X."""
    require_known(self, compat.MaxPosteriorSampling)
    draws = _Draws(X, num_samples, observation_noise)
    samples = draws.of(self.model, self.posterior_transform)
    draws.report()
    warn_of_small_constraints([self], X)
    return self.maximize_samples(X, samples, num_samples)


def sample_feasible_maxima(
    self: Any, X: Tensor, num_samples: int = 1, observation_noise: bool = False
) -> Tensor:
    """Likewise, among the points that a sample of the constraints allows."""
    require_known(self, compat.ConstrainedMaxPosteriorSampling)
    scores, draws = scores_of(self), _Draws(X, num_samples, observation_noise)
    objective = draws.of(self.model, self.posterior_transform)
    constraints = torch.cat([draws.of(model) for model in submodels(self.constraint_model)], -1)
    draws.report()
    return self.maximize_samples(X, scores(objective, constraints), num_samples)


class _Draws:
    """The samples of one call. A model that we cannot serve draws its own."""

    def __init__(self, X: Tensor, count: int, noise: Any) -> None:
        self._X, self._count, self._noise = X, count, noise
        self._reasons: list[str] = []
        self._points = X.shape[-2:-1].numel()
        self._xp = backend_for(X.device, self._points**3 / 3)  # One factorization.
        self._began = perf_counter()
        if X.is_cpu:
            require_memory("num_samples", count * X.shape[:-1].numel() * X.element_size())

    def of(self, model: Any, transform: Any = None) -> Tensor:
        """`count x batch x N x m` samples."""
        require_covariances("X", model, self._points, 0.5)  # One triangle, of one list at a time.

        def fused() -> Tensor:
            with torch.no_grad(), np.errstate(all="ignore"):
                return draw_samples(model, self._xp, self._X, self._count, self._noise, transform)

        return with_fallback("fused", fused, partial(self._by_model, model, transform))

    def _by_model(self, model: Any, transform: Any, reason: str) -> Tensor:
        self._reasons.append(reason)
        # A covariance and its root for each list.
        require_covariances("X", model, self._points, 2 * self._X.shape[:-2].numel())
        keywords = {} if transform is None else {"posterior_transform": transform}
        with gpytorch_lock():
            posterior = model.posterior(self._X, observation_noise=self._noise, **keywords)
            return posterior.rsample(torch.Size([self._count]))

    def report(self) -> None:
        evaluator = "autograd" if self._reasons else "fused"
        placement: Any = (
            {"device": self._X.device.type} if self._reasons else placement_of(self._xp)
        )
        report = Report(
            evaluator=evaluator,
            fallback_reason="; ".join(dict.fromkeys(self._reasons)) or None,
            timings={"search": perf_counter() - self._began},
            **placement,
        )
        publish(report)
