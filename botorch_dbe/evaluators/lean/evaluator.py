"""The lean evaluator: an acquisition function's own `forward`, on a closed-form posterior.

It serves functions that have no closed form. It runs a shallow copy of the function, in which a
`LeanModel` takes the place of each supported model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch

from botorch_dbe.adapters.compat import Model
from botorch_dbe.adapters.inspection import shallow_copy
from botorch_dbe.adapters.kronecker_gps import KRONECKER_KINDS
from botorch_dbe.adapters.lean_models import prediction_caches
from botorch_dbe.adapters.sliced_hypervolume import use_slices
from botorch_dbe.errors import Unsupported
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.lean.matheron import MatheronPosterior
from botorch_dbe.evaluators.lean.posterior import LeanPosterior
from botorch_dbe.evaluators.lean.proxies import AnyPosterior, LeanModel
from botorch_dbe.gp.backend import Backend
from botorch_dbe.runtime.gpytorch_lock import modules_of


def _substituted(module: Any, substitute: Callable[[Model], Any], copies: dict[int, Any]) -> Any:
    """`module` with `substitute(model)` for each model. Only modules that hold one are copied.

    Where `substitute` gives None, it is tried on the models within, as in a `PosteriorMeanModel`.
    `copies` maps ids to the copies made so far, so that what was shared stays shared.
    """
    if isinstance(module, Model) and (proxy := substitute(module)) is not None:
        return proxy
    inner = [one for one in modules_of(module) if one is not module]
    if id(module) in copies or not any(isinstance(one, Model) for one in inner):
        return copies.get(id(module), module)
    copied = copies[id(module)] = shallow_copy(module)
    for name, child in module._modules.items():
        copied._modules[name] = _substituted(child, substitute, copies)
    use_slices(module, copied)
    return copied


@dataclass(frozen=True)
class Lean(Autograd):
    """`Autograd` whose `function` is a copy of the acquisition function with lean models.

    Attributes:
        original: The caller's acquisition function, which is left as it is.
        posteriors: The closed-form `posterior` of each supported model.
        unserved: What a real model, or a real fantasy, has had to answer so far.
    """

    name: ClassVar[str] = "lean"

    original: Any = None
    posteriors: tuple[AnyPosterior, ...] = ()
    unserved: set[str] = field(default_factory=set)

    @property
    def _callers_function(self) -> Any:
        return self.original

    @property
    def xp(self) -> Backend:
        return self.posteriors[0].xp

    @property
    def served(self) -> bool:
        """Whether any posterior has come from a closed form so far."""
        return any(posterior.served for posterior in self.posteriors)

    def prediction_caches(self) -> list[Any]:
        """What GPyTorch leaves behind, anew each time that a model itself predicts."""
        return prediction_caches(self.original)

    def with_round_off(self, multiples: tuple[float, float]) -> "Lean":
        return self.with_posteriors(
            tuple(replace(one, multiples=multiples) for one in self.posteriors)
        )

    def with_posteriors(self, posteriors: tuple[AnyPosterior, ...]) -> "Lean":
        """With a fresh copy of the function, as it is now."""
        lean_models = {id(one.model): LeanModel(one, self.unserved) for one in posteriors}
        copied = _substituted(self.original, lambda model: lean_models.get(id(model)), {})
        return replace(self, function=copied, posteriors=posteriors)


def read_posteriors(acqf: Any, device: torch.device) -> tuple[AnyPosterior, ...]:
    """One for each supported model in the function's modules."""
    read: dict[int, AnyPosterior | None] = {}
    refusals = ["the acquisition function has no model"]

    def attempt(model: Model) -> AnyPosterior | None:
        if id(model) not in read:
            read[id(model)] = None
            try:
                kind = MatheronPosterior if isinstance(model, KRONECKER_KINDS) else LeanPosterior
                read[id(model)] = kind(model, device)
            except Unsupported as refusal:
                refusals.append(str(refusal))
        return read[id(model)]

    _substituted(acqf, attempt, {})
    posteriors = tuple(filter(None, read.values()))
    if not posteriors:
        raise Unsupported(refusals[-1])
    return posteriors
