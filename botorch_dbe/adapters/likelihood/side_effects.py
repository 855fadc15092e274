"""What BoTorch's fit does to a model besides following the gradient of one fixed loss.

It runs every module and every gradient hook once in each step. Our fit does not, and equal losses
at the end would not show what it has missed. Such models are therefore left to BoTorch.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import Module, ModuleDict, ModuleList, Softplus

from botorch_dbe.adapters.known import get_loss_closure
from botorch_dbe.adapters.models.own_forward import features_and_mean
from botorch_dbe.adapters.recognition import alteration, has_own_forward
from botorch_dbe.errors import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.private_draws import PrivateDraws
from botorch_dbe.runtime.warning_filters import muted

_STATELESS = (ModuleDict, ModuleList, Softplus)
_LIBRARIES = ("botorch.", "gpytorch.")


def require_plain_gradients(mll: Any) -> None:
    """Refuses a parameter whose gradient may be changed on its way to the optimizer."""
    for name, parameter in mll.named_parameters():
        if not parameter.requires_grad:
            continue
        if parameter._backward_hooks or parameter._post_accumulate_grad_hooks:
            raise Unsupported(f"the parameter {name} has a gradient hook")


def require_repeatable(mll: Any) -> None:
    """Refuses a model that keeps running state or draws random numbers, and leaves it as it was.

    The loss is evaluated twice, since a first evaluation may fill a cache or learn bounds.
    """
    parts = [module for module in mll.model.modules() if module is not mll.model]
    loss: Callable[[], Any]
    if not all(map(_is_stateless, parts)):
        loss = get_loss_closure(mll.train())
    elif has_own_forward(mll.model):  # Only that can differ, and it costs less than the loss.
        loss = partial(features_and_mean, mll.train().model, mll.model.train_inputs[0])
    else:
        return
    at_first, draws = _State(mll.model), PrivateDraws()
    try:
        with gpytorch_lock(), muted(), draws:
            first = loss()
            between = _State(mll.model)
            second = loss()
        if changed := between.changed():
            raise Unsupported(f"{changed} changes with each evaluation of the loss")
        if not _same(first, second):
            raise Unsupported("the loss differs from one evaluation to the next")
    except BaseException:
        at_first.restore()
        raise
    if draws.count:  # It draws once, to fill a cache. In BoTorch's fit that advances the generator.
        at_first.restore()
        with gpytorch_lock(), muted():
            loss()


def _is_stateless(module: Module) -> bool:
    """Whether it is known to do the same in each evaluation after the first."""
    kind = type(module)
    is_known = kind in _STATELESS or kind.__module__.startswith(_LIBRARIES)
    return is_known and not alteration(module)


class _State:
    """The buffers and attributes of a model's modules, with copies of what can change in place."""

    def __init__(self, model: Module) -> None:
        # The module's name, one of its dictionaries, the entries as they were, and their copies.
        self._tables: list[tuple[str, Any, dict[str, Any], dict[str, Any]]] = [
            (type(module).__name__, table, dict(table), {k: _copy(v) for k, v in table.items()})
            for module in model.modules()
            for table in (module._buffers, module._parameters, vars(module))
        ]

    def changed(self) -> str | None:
        """The name of an entry that has another value now, if any has."""
        for owner, table, _, copies in self._tables:
            for name, value in copies.items():
                if not _same(value, table.get(name)):
                    return f"{owner}.{name}"
        return None

    def restore(self) -> None:
        for _, table, entries, copies in self._tables:
            table.clear()
            table.update(entries)
            for name, value in entries.items():
                if _same(value, copies[name]):
                    continue
                if isinstance(value, Tensor):
                    value.data = copies[name]
                elif isinstance(value, list):
                    value[:] = copies[name]
                else:
                    value[...] = copies[name]


def _copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return copy(value) if isinstance(value, np.ndarray | list) else value


def _same(old: Any, new: Any) -> bool:
    """Numbers and arrays are compared by value, lists by length, and other objects not at all."""
    if old is new:
        return True
    if isinstance(old, Tensor):
        alike = isinstance(new, Tensor) and old.shape == new.shape
        return alike and bool(((old == new) | (old.isnan() & new.isnan())).all())
    if isinstance(old, np.ndarray | Number):
        return np.asarray(old).tobytes() == np.asarray(new).tobytes()
    if isinstance(old, list):
        return isinstance(new, list) and len(old) == len(new)
    return True
