"""The dtype in which an acquisition function computes, which need not be that of the bounds."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.known import ExactGP
from botorch_dbe.runtime.gpytorch_lock import modules_of


def working_dtype(modules: list[Module], dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The GP's dtype, if there is one: given points of another, BoTorch converts the model."""
    for module in modules:
        if isinstance(module, ExactGP) and module.train_inputs:
            data = module.train_inputs[0]
            if data.device != device:
                raise ValueError(
                    f"The model of `acq_function` is on {data.device}, but `bounds` or the starts "
                    f"are on {device}. Move them to one device with `.to`."
                )
            return data.dtype
    tensors = chain.from_iterable(chain(m.parameters(False), m.buffers(False)) for m in modules)
    devices = {tensor.device for tensor in tensors if tensor.ndim}
    if devices and device not in devices:
        raise ValueError(
            f"`acq_function` is on {devices.pop()}, but `bounds` or the starts are on {device}. "
            "Move them to one device with `.to`."
        )
    return dtype


def in_working_dtype(X: Tensor, acqf: Any) -> Tensor:
    """X in the dtype in which `acqf` computes."""
    return X.to(working_dtype(modules_of(acqf), X.dtype, X.device))
