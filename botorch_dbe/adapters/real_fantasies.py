"""Calls the caller's own function, and guards against two faults of GPyTorch's fantasy models.

GPyTorch takes a model apart while it copies it, and leaves it so after an error or Ctrl-C. It also
forms the whole covariance of the test points, which for an integral over many does not fit memory.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from traceback import walk_tb
from typing import Any

from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.inspection import shallow_copy
from botorch_dbe.adapters.recognition import known_kind

# GPyTorch's methods that set attributes to None, with the local variables that keep the values.
_SET_ASIDE = {
    "get_fantasy_model": {
        "prediction_strategy": "old_pred_strat",
        "train_inputs": "old_train_inputs",
        "train_targets": "old_train_targets",
        "likelihood": "old_likelihood",
    },
    "get_fantasy_likelihood": {"noise_covar": "old_noise_covar"},
}
_MAX_AT_ONCE = 1024  # Points of an integral. More are taken in blocks.
_BLOCK = 256  # A block's time and memory are quadratic in its size.


def called(function: Any, X: Tensor) -> Any:
    """`function(X)`, with large integrals taken in blocks, and with models that stay whole."""
    with models_kept_whole():
        return _in_blocks(function)(X)


@contextmanager
def models_kept_whole() -> Iterator[None]:
    """After an exception, puts back whatever GPyTorch had set aside.

    Only the traceback has the right values: a model transforms its inputs when it first predicts.
    """
    try:
        yield
    except BaseException as error:
        for frame, _ in walk_tb(error.__traceback__):
            for name, variable in _SET_ASIDE.get(frame.f_code.co_name, {}).items():
                owner = frame.f_locals.get("self")
                if variable in frame.f_locals and getattr(owner, name, True) is None:
                    setattr(owner, name, frame.f_locals[variable])
        raise


def _in_blocks(function: Any, parents: tuple[Module, ...] = ()) -> Any:
    """`function`, or a copy of it if it is or wraps a large integral."""
    if not isinstance(function, Module) or isinstance(function, compat.Model):
        return function
    is_view = type(function) is not function.__class__  # One from `accelerate` sees to its own.
    if is_view or function in parents:
        return function
    if _is_large_integral(function):
        copied = shallow_copy(function)
        vars(copied)["forward"] = partial(_integral, function)
        return copied
    parents += (function,)
    children = {name: _in_blocks(child, parents) for name, child in function._modules.items()}
    if children == function._modules:
        return function
    copied = shallow_copy(function)
    copied._modules.update(children)
    return copied


def _is_large_integral(acqf: Any) -> bool:
    """Whether it is a mean of many points' own variances, under a model that is no lean proxy."""
    if not isinstance(acqf, compat.qNegIntegratedPosteriorVariance):
        return False
    points, transform = acqf.mc_points, acqf.posterior_transform
    pointwise = transform is None or known_kind(transform, [compat.ScalarizedPosteriorTransform])
    plain = pointwise and known_kind(acqf, [compat.qNegIntegratedPosteriorVariance])
    large = points.shape[:-1].numel() > _MAX_AT_ONCE
    return bool(large and plain and issubclass(type(acqf.model), compat.Model))


def _integral(acqf: Any, X: Tensor) -> Any:
    """The function's own `forward` on each block of `mc_points`, weighted by the block's share."""
    points, part, total = acqf.mc_points.flatten(0, -2), shallow_copy(acqf), 0.0
    for block in points.split(_BLOCK):
        part.mc_points = block
        total = total + part(X) * (len(block) / len(points))
    return total
