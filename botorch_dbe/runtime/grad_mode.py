"""Runs a call with autograd on, even under the caller's `no_grad` or `inference_mode`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from botorch_dbe.runtime.blas_threads import single_blas_thread

T = TypeVar("T")


class _OrdinaryTensors(TorchFunctionMode):
    """Lets autograd use tensors that were made under `torch.inference_mode()`, by cloning them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        in_place = name.endswith("_") and not name.endswith("__")
        writes = in_place or name in ("__setitem__", "__set__")
        if writes and args and isinstance(args[0], torch.Tensor) and args[0].is_inference():
            with torch.inference_mode():
                return func(*args, **kwargs)
        # `Module.to` stores the result of `to` in the module: a clone there would corrupt it.
        if name not in ("__get__", "__set__", "to"):
            args, kwargs = tree_map_only(torch.Tensor, _ordinary, (args, kwargs))
        return func(*args, **kwargs)


def _ordinary(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.clone() if tensor.is_inference() else tensor


def with_gradients(call: Callable[[], T]) -> T:
    """Run `call` with autograd on and BLAS on one thread, whatever mode the caller is in."""
    with single_blas_thread, torch.inference_mode(False), torch.enable_grad():
        try:
            return call()
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
        with _OrdinaryTensors():  # It slows every operation, so it waits until it is needed.
            return call()
