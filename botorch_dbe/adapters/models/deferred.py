"""BoTorch's posterior with given means and variances, whose joint distribution comes on demand.

That distribution is BoTorch's own, from a copy of the model that later changes do not reach.
"""

from collections.abc import Callable
from contextlib import ExitStack
from copy import copy, deepcopy
from functools import cache
from typing import Any

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import MUST_BE_OFF
from botorch_dbe.errors import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

# The attributes of a normal distribution that do not depend on its correlations.
_MARGINAL = {"mean", "variance", "stddev", "confidence_region", "batch_shape", "event_shape"}


def deferred_call(method: Any, model: Any, X: Tensor, **options: Any) -> Callable[[], Any]:
    """`method(model, X, **options)`, as it would answer now. It runs once.

    The model must have its caches, and GPyTorch its usual settings.
    """
    parameters = dict(model.named_parameters(remove_duplicate=False))
    model, X, options = _snapshot(model), X.clone(), deepcopy(options)
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    @cache
    def call() -> Any:
        with (
            gpytorch_lock(),
            torch.inference_mode(inference),
            torch.set_grad_enabled(gradients),
            ExitStack() as usual,
        ):
            for flag in MUST_BE_OFF:
                usual.enter_context(flag(False))
            usual.enter_context(gpytorch.settings.fast_pred_var(True))
            usual.enter_context(gpytorch.settings.observation_nan_policy("ignore"))
            if gradients:
                _share_unchanged(parameters, model)
            return method(model, X, **options)

    return call


def _snapshot(model: Module) -> Module:
    """A deep copy that keeps the solves with the training covariance, which `deepcopy` drops."""
    modules = list(model.modules())
    copies: dict[int, Any] = {id(one): object.__new__(type(one)) for one in modules}
    for module in modules:
        for name, value in vars(module).items():
            if name == "prediction_strategy":
                copies[id(value)] = copy(value)
            elif isinstance(value, Tensor) and not value.is_leaf:  # `deepcopy` refuses these.
                copies[id(value)] = value.detach().clone()
    for module in modules:
        vars(copies[id(module)]).update(deepcopy(vars(module), copies))
    return copies[id(model)]


def _share_unchanged(parameters: dict[str, Any], snapshot: Module) -> None:
    """Gives `snapshot` those of the caller's parameters that it equals, so they get gradients."""
    for path, own in parameters.items():
        kept, (module, _, name) = snapshot.get_parameter(path), path.rpartition(".")
        if (own.dtype, own.device) == (kept.dtype, kept.device) and torch.equal(own, kept):
            setattr(snapshot.get_submodule(module), name, own)


def deferred_posterior(like: Any, mean: Tensor, variance: Tensor, joint: Callable[[], Any]) -> Any:
    """A posterior of the same class as `like`, with these `batch x q x m` moments.

    Whatever depends on the correlations comes from the posterior that `joint` returns.
    """
    if type(like) not in (compat.GPyTorchPosterior, compat.GaussianMixturePosterior):
        raise Unsupported(f"the posterior is a {type(like).__name__}")
    kind, diagonal = type(like.distribution), DiagLinearOperator(variance.flatten(-2))
    several = kind is compat.MultitaskMultivariateNormal
    posterior = type(like)(kind(mean if several else mean.squeeze(-1), diagonal))
    for name, value in vars(posterior).items():  # A mixture also holds the covariance itself.
        if isinstance(value, kind | LinearOperator):
            vars(posterior)[name] = _deferred(value, joint, name)
    return posterior


def _deferred(marginal: Any, joint: Callable[[], Any], attribute: str) -> Any:
    """Stands for that `attribute` of `joint()`. Until it is needed, `marginal` answers."""
    real = None

    def owner(name: str) -> Any:
        nonlocal real
        if real is None and name not in _MARGINAL and name != "__class__":
            real = getattr(joint(), attribute)
        return marginal if real is None else real

    proxy: Any = object.__new__(_forwarding(type(marginal)))  # type: ignore[arg-type]
    object.__setattr__(proxy, "owner", owner)
    return proxy


@cache
def _forwarding(kind: type) -> type:
    """A subclass whose instances pass every attribute on, those for copies and pickles too."""

    def get(self: Any, name: str) -> Any:
        return getattr(object.__getattribute__(self, "owner")(name), name)

    def assign(self: Any, name: str, value: Any) -> None:
        setattr(object.__getattribute__(self, "owner")("__setattr__"), name, value)

    return type(kind.__name__, (kind,), {"__getattribute__": get, "__setattr__": assign})
