"""Reads the prior of a GP whose `forward` the user wrote, by calling it.

A `forward` that returns `MultivariateNormal(mean, kernel(features))` shows the kernel and its input
in the lazy covariance. If the features are the points themselves, the model has the same closed
form as a `SingleTaskGP`. Otherwise `forward` runs under autograd, as a last input transform.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.inspection import shallow_copy
from botorch_dbe.adapters.models.kernel_tree import KernelNode, parse_kernel
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.errors import Unsupported


class OwnPrior(NamedTuple):
    """The prior that a `forward` computes.

    Attributes:
        kernel: The kernel, on the features.
        mean_module: The mean, on the features.
        features: From `... x n x d` points to their features. None if these are the points.
    """

    kernel: KernelNode
    mean_module: Callable[[Tensor], Tensor]
    features: Callable[[Tensor], Tensor] | None


def read_forward(model: Any, X: Tensor) -> OwnPrior:
    """What `model.forward` does to the `n x d` points X, in the model's present mode."""
    if X.ndim != 2:
        raise Unsupported(f"{type(model).__name__}.forward is given a batch of points")
    # The means are watched on a shallow copy, so that the model itself stays as it is.
    means = {name: one for name, one in model._modules.items() if isinstance(one, compat.Mean)}
    watched = {name: _WatchedMean(one) for name, one in means.items()}
    stand_in = shallow_copy(model)
    vars(stand_in).update(watched)
    given = X.detach().clone()
    mean, covariance = _call(stand_in, given)
    if not any(covariance.kernel is one for one in model.modules()):
        raise Unsupported(f"{type(model).__name__}.forward builds a kernel in each call")
    if mean.ndim != 1 or covariance.shape != (len(X), len(X)) or covariance.x1.ndim != 2:
        raise Unsupported(f"{type(model).__name__}.forward returns a batch, or other points")

    # The lazy covariance holds its input after the kernel's `active_dims` are applied.
    columns = tuple(range(covariance.x1.shape[-1]))
    kernel = parse_kernel(covariance.kernel, columns, selects=False)
    found = [one.module for one in watched.values() if one.gave(mean, covariance.x1)]
    if not found:
        return OwnPrior(kernel, _last_feature, partial(features_and_mean, model))
    untouched = covariance.x1 is given and torch.equal(given, X)
    return OwnPrior(kernel, found[0], None if untouched else partial(_features, model))


def require_pointwise(model: Any, prior: OwnPrior, X: Tensor) -> None:
    """Refuses a `forward` in which a point's features or mean depend on the other points.

    GPyTorch calls it on the training and the test points together, and we on the latter alone.
    """
    few = X[:4]
    try:
        alone = features_and_mean(model, few[:, None])
    except (RuntimeError, IndexError, ValueError):
        raise Unsupported(f"{type(model).__name__}.forward fails on single points") from None
    features = X if prior.features is None else prior.features(X)
    mean = prior.mean_module(features)
    expected = torch.cat([features[:, : alone.shape[-1] - 1], mean[:, None]], -1)[: len(few), None]
    tolerance = 1e3 * torch.finfo(X.dtype).eps * (1.0 + expected.abs())
    if alone.shape != expected.shape or not ((alone - expected).abs() <= tolerance).all():
        raise Unsupported(f"{type(model).__name__}.forward does not treat each point on its own")


class _WatchedMean:
    """Stands for a mean module, and keeps the argument and the result of its last call."""

    def __init__(self, module: compat.Mean) -> None:
        self.module = module
        self._seen: tuple[Tensor, ...] = ()
        self._copies: tuple[Tensor, ...] = ()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.module, name)

    def __call__(self, x: Tensor) -> Any:
        result: Any = self.module(x)
        self._seen = (x, result)
        self._copies = (x.clone(), result.clone())
        return result

    def gave(self, mean: Tensor, features: Tensor) -> bool:
        """Whether `mean` is this module's value at `features`, with nothing changed in place."""
        if not self._seen or not all(map(torch.equal, self._seen, self._copies)):
            return False
        argument, result = self._seen
        constant = known_kind(self.module, [compat.ConstantMean, compat.ZeroMean]) is not None
        return result is mean and (constant or argument is features)


def _call(model: Any, X: Tensor) -> tuple[Tensor, Any]:
    """The mean and the lazy covariance that `forward` returns."""
    name, prior = type(model).__name__, model.forward(X)
    if type(prior) is not compat.MultivariateNormal:
        raise Unsupported(f"{name}.forward returns a {type(prior).__name__}")
    covariance = prior.lazy_covariance_matrix
    plain = type(covariance) is compat.LazyEvaluatedKernelTensor and covariance.x1 is covariance.x2
    if not plain or covariance.params or covariance.last_dim_is_batch:
        raise Unsupported(f"the covariance of {name}.forward is not one kernel on one input")
    return prior.loc, covariance


def _features(model: Any, X: Tensor) -> Tensor:
    return _call(model, X.clone())[1].x1


def features_and_mean(model: Any, X: Tensor) -> Tensor:
    """The kernel's features, then the mean as one more, which the kernel does not see."""
    mean, covariance = _call(model, X.clone())
    return torch.cat([covariance.x1, mean.expand(covariance.x1.shape[:-1])[..., None]], -1)


def _last_feature(Z: Tensor) -> Tensor:
    return Z[..., -1]
