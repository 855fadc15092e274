"""Proxies for a BoTorch model and for its fantasies, which answer without GPyTorch where they can.

Each passes for an instance of the model's class. What it cannot answer goes to a real model.
"""

import copy
from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters.lean_models import SHARED_WITH_FANTASIES
from botorch_dbe.errors import FeatureCountError, Unsupported
from botorch_dbe.evaluators.lean.fantasies import FantasyGP, FantasyList
from botorch_dbe.evaluators.lean.matheron import MatheronPosterior
from botorch_dbe.evaluators.lean.posterior import LeanPosterior

AnyPosterior = LeanPosterior | MatheronPosterior
_CONDITIONING = ("fantasize", "condition_on_observations")


class _Proxy:
    """Forwards to the model that `_real` returns."""

    _original: Any  # The caller's model.
    _unserved: set[str]  # Gathers the reasons for which a real model had to answer.

    def _real(self, reason: str | None = None) -> Any:
        """The real model. `reason` names what it is wanted for, if that is worth reporting."""
        if reason:
            self._unserved.add(reason)
        return self._original

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._original)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real(), name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._real()(*args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self._real(), memo)

    def train(self, mode: bool = True) -> Any:
        """Models that wrap this one call `eval` each time: skip the walk if it changes nothing."""
        if mode or self._original.training:
            self._real().train(mode)
        return self

    def eval(self) -> Any:
        if self._original.training:
            self._real().eval()
        return self

    def _apply(self, convert: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Likewise for `self.to(X)`, which analytic functions call each time."""
        sample = next(self._original.parameters(), torch.empty(0))
        if convert(sample) is not sample:
            self._real()._apply(convert, *args, **kwargs)
        return self

    def _answer(self, lean: Callable[[], Any], name: str, args: Any, kwargs: Any) -> Any:
        """The method `name` of `lean()` if that can take the call, or else of the real model."""
        try:
            model = lean()
            if not kwargs.keys() <= _parameters(getattr(type(model), name)):
                raise Unsupported(f"further arguments of `{name}`")
            result = getattr(model, name)(*args, **kwargs)
        except (Unsupported, FeatureCountError) as reason:
            return getattr(self._real(str(reason)), name)(*args, **kwargs)
        return LeanFantasy(result, self._unserved) if name in _CONDITIONING else result


@cache
def _parameters(method: Any) -> set[str]:
    return set(signature(method).parameters)


class LeanModel(_Proxy):
    """The caller's model, with a closed-form `posterior` and with lean fantasies."""

    def __init__(self, posterior: AnyPosterior, unserved: set[str]) -> None:
        if isinstance(posterior, MatheronPosterior):
            posterior.unserved = unserved
        vars(self).update(posterior=posterior, _original=posterior.model, _unserved=unserved)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._original, name)
        if name not in _CONDITIONING or self.posterior.batch:
            return attribute

        def method(*args: Any, **kwargs: Any) -> Any:
            X = args[0] if args else kwargs.get("X")
            result = self._answer(lambda: self.posterior.for_fantasies(X), name, args, kwargs)
            self.posterior.served |= type(result) is LeanFantasy
            return result

        return method


class LeanFantasy(_Proxy):
    """What a lean model's `fantasize` and `condition_on_observations` return."""

    def __init__(self, fantasy: FantasyGP | FantasyList, unserved: set[str]) -> None:
        vars(self).update(_fantasy=fantasy, _original=fantasy.original, _unserved=unserved)
        vars(self)["_built"] = False

    def _real(self, reason: str | None = None) -> Any:
        if not self._built:
            self._unserved.add(reason or "a fantasy that is used as a GPyTorch model")
            vars(self)["_built"] = True
        return self._fantasy.real()

    def _lean(self) -> FantasyGP | FantasyList:
        """Once the real fantasy is in the caller's hands it may have changed, so it answers."""
        if self._built:
            raise Unsupported("a fantasy that has been built")
        return self._fantasy

    def __getattr__(self, name: str) -> Any:
        fantasy = self._fantasy
        if name in SHARED_WITH_FANTASIES or not hasattr(self._original, name):
            return getattr(self._original, name)
        if name == "posterior" or name in _CONDITIONING:
            return lambda *args, **kwargs: self._answer(self._lean, name, args, kwargs)
        if name == "batch_shape":
            return fantasy.batch_shape
        if name == "models" and isinstance(fantasy, FantasyList):
            return [LeanFantasy(member, self._unserved) for member in fantasy.members]
        if name == "train_targets" and isinstance(fantasy, FantasyGP):
            return fantasy.train_targets
        if name == "likelihood" and isinstance(fantasy, FantasyGP) and not fantasy.known_noise:
            return self._original.likelihood
        return getattr(self._real(f"a fantasy's `{name}`"), name)
