"""An unknown acquisition function's own `forward`, on our moments.

It runs on a shallow copy of the function, in which a stand-in takes each supported model's place.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module, ModuleDict, ModuleList

from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.gp.backend import TorchBackend
from botorch_dbe.gp.moments import Nudged, Output
from botorch_dbe.gp.posteriors import as_posterior
from botorch_dbe.gp.reading import Surrogate, members, read_model
from botorch_dbe.gp.recognition import Unsupported, unusual_setting


@dataclass
class _Posterior:
    """A model's `posterior`. Whatever it cannot serve goes to the model itself."""

    model: Any
    surrogate: Surrogate
    strategies: list[Any]  # GPyTorch replaces these when a model changes.
    multiples: tuple[float, float] | None = None
    served: bool = False

    def __call__(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        outputs = None if args else self._outputs(X, **kwargs)
        if outputs is None:
            return self.model.posterior(X, *args, **kwargs)
        self.served = True
        (*batch, q, d), dtype = X.shape, self.surrogate.dtype
        moments = [output(X.reshape(-1, q, d).double())[0] for output in outputs]
        means = [one.mean.reshape(*batch, q).to(dtype) for one in moments]
        blocks = [one.covariance.reshape(*batch, q, q).to(dtype) for one in moments]
        return as_posterior(means, blocks)

    def _outputs(
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
        **others: Any,
    ) -> list[Output] | None:
        plain = output_indices is None and observation_noise is False and not others
        fits = X.ndim >= 2 and X.numel() and X.shape[-1] == len(self.surrogate.processes[0].scale)
        if not plain or not fits or unusual_setting() or _strategies(self.model) != self.strategies:
            return None
        try:
            self.surrogate.require_joint(X.shape[-2])
            outputs = self.surrogate.outputs(posterior_transform)
        except Unsupported:
            return None
        if self.multiples is None:
            return outputs
        epsilon = torch.finfo(self.surrogate.dtype).eps
        return [Nudged(output.parts, epsilon, self.multiples) for output in outputs]


def _strategies(model: Any) -> list[Any]:
    return [gp.prediction_strategy for gp in members(model)]


class _StandIn:
    """The model in all but `posterior`.

    Its other methods stay bound to the model, so that fantasies and copies know nothing of us.
    """

    def __init__(self, posterior: _Posterior) -> None:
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


def _substituted(module: Module, stand_in: Callable[[Model], Any]) -> Module:
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    for store in ("_modules", "_buffers", "_parameters"):
        vars(twin)[store] = dict(vars(module)[store])
    for name, child in module._modules.items():
        if isinstance(child, Model):
            twin._modules[name] = stand_in(child)
        elif isinstance(child, AcquisitionFunction | ModuleList | ModuleDict):
            twin._modules[name] = _substituted(child, stand_in)
    return twin


@dataclass(frozen=True)
class Lean(Autograd):
    name: ClassVar[str] = "lean"

    original: Any = None
    posteriors: tuple[_Posterior, ...] = ()

    @property
    def served(self) -> bool:
        return any(posterior.served for posterior in self.posteriors)

    def nudged(self, multiples: tuple[float, float]) -> "Lean":
        return self.on(tuple(replace(one, multiples=multiples) for one in self.posteriors))

    def on(self, posteriors: tuple[_Posterior, ...]) -> "Lean":
        """With a fresh copy of the function, as it is now."""
        stand_ins = {id(posterior.model): _StandIn(posterior) for posterior in posteriors}
        twin = _substituted(self.original, lambda model: stand_ins.get(id(model), model))
        return replace(self, function=twin, posteriors=posteriors)


def read_posteriors(acqf: Any, device: torch.device) -> tuple[_Posterior, ...]:
    """One for each supported model of the function, and of the functions that it wraps."""
    models: dict[int, Model] = {}
    if isinstance(acqf, Module):
        _substituted(acqf, lambda model: models.setdefault(id(model), model))
    posteriors, refusal = [], Unsupported("the acquisition function has no model")
    for model in models.values():
        try:
            surrogate = read_model(model, TorchBackend(device))
            posteriors.append(_Posterior(model, surrogate, _strategies(model)))
        except Unsupported as error:
            refusal = Unsupported(str(error))
    if not posteriors:
        raise Unsupported(str(refusal))
    return tuple(posteriors)
