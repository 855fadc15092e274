"""What BoTorch's fit does to a model besides following the gradient of one fixed loss.

It runs every module and every gradient hook once in each step. Our fit does not, and equal losses
at the end would not show what it has missed. Such models are therefore left to BoTorch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch.nn import Module, ModuleDict, ModuleList, ParameterList, Softplus

from botorch_dbe.adapters.compat import PairwiseGP, get_loss_closure
from botorch_dbe.adapters.models.own_forward import features_and_mean
from botorch_dbe.adapters.module_state import ModuleState, restored_on_error, same
from botorch_dbe.adapters.recognition import alteration, has_own_forward
from botorch_dbe.errors import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.private_draws import PrivateDraws
from botorch_dbe.runtime.warning_filters import muted

_STATELESS = (ModuleDict, ModuleList, ParameterList, Softplus)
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
        if isinstance(gp := mll.model, PairwiseGP):  # Its loss keeps the last mode as a start.
            loss = partial(_kernel_matrix, gp)
    elif has_own_forward(mll.model):  # Only that can differ, and it costs less than the loss.
        loss = partial(features_and_mean, mll.train().model, mll.model.train_inputs[0])
    else:
        return
    with restored_on_error(mll.model) as at_first:
        with gpytorch_lock(), muted(), PrivateDraws() as draws:
            first = loss()
            between = ModuleState(mll.model.modules())
            second = loss()
        if changed := between.changed():
            raise Unsupported(f"{changed} changes with each evaluation of the loss")
        if not same(first, second):
            raise Unsupported("the loss differs from one evaluation to the next")
    if draws.count:  # It draws once, to fill a cache. In BoTorch's fit that advances the generator.
        at_first.restore()
        with gpytorch_lock(), muted():
            loss()


def _kernel_matrix(gp: Any) -> Any:
    return gp.covar_module(gp.transform_inputs(gp.datapoints)).to_dense()


def _is_stateless(module: Module) -> bool:
    """Whether it is known to do the same in each evaluation after the first."""
    kind = type(module)
    is_known = kind in _STATELESS or kind.__module__.startswith(_LIBRARIES)
    return is_known and not alteration(module)
