"""An unknown acquisition function's own `forward`, on our moments.

It runs on a shallow copy of the function, in which a stand-in takes each supported model's place.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from botorch.models.model import Model
from gpytorch.models import ExactGP

from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.lean_model import LeanModel, LeanPosterior
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.runtime.gpytorch_lock import modules_of


def _substituted(module: Any, stand_in: Callable[[Model], Any], twins: dict[int, Any]) -> Any:
    """A copy of whatever holds a model. `twins` keeps what was shared, shared."""
    if isinstance(module, Model):
        return stand_in(module)
    if id(module) in twins or not any(isinstance(one, Model) for one in modules_of(module)):
        return twins.get(id(module), module)
    twin = twins[id(module)] = object.__new__(type(module))
    vars(twin).update(vars(module))
    for store in ("_modules", "_buffers", "_parameters"):
        vars(twin)[store] = dict(vars(module)[store])
    for name, child in module._modules.items():
        twin._modules[name] = _substituted(child, stand_in, twins)
    return twin


@dataclass(frozen=True)
class Lean(Autograd):
    name: ClassVar[str] = "lean"

    original: Any = None
    posteriors: tuple[LeanPosterior, ...] = ()

    @property
    def served(self) -> bool:
        return any(posterior.served for posterior in self.posteriors)

    def traces(self) -> list[Any]:
        """What GPyTorch leaves behind, anew each time that a model itself predicts."""
        gps = [one for one in modules_of(self.original) if isinstance(one, ExactGP)]
        return [getattr(gp.prediction_strategy, "_last_test_train_covar", None) for gp in gps]

    def with_round_off(self, multiples: tuple[float, float]) -> "Lean":
        return self.on(tuple(replace(one, multiples=multiples) for one in self.posteriors))

    def on(self, posteriors: tuple[LeanPosterior, ...]) -> "Lean":
        """With a fresh copy of the function, as it is now."""
        stand_ins = {id(posterior.model): LeanModel(posterior) for posterior in posteriors}
        twin = _substituted(self.original, lambda model: stand_ins.get(id(model), model), {})
        return replace(self, function=twin, posteriors=posteriors)


def read_posteriors(acqf: Any, device: torch.device) -> tuple[LeanPosterior, ...]:
    """One for each supported model in the function's modules."""
    models: dict[int, Model] = {}
    _substituted(acqf, lambda model: models.setdefault(id(model), model), {})
    posteriors, refusal = [], "the acquisition function has no model"
    for model in models.values():
        try:
            posteriors.append(LeanPosterior(model, device))
        except Unsupported as error:
            refusal = str(error)
    if not posteriors:
        raise Unsupported(refusal)
    return tuple(posteriors)
