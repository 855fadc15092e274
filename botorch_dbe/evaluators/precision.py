"""The dtype in which an acquisition function computes, which need not be that of the bounds."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.known import ExactGP
from botorch_dbe.argument_checks import require_same_device
from botorch_dbe.runtime.gpytorch_lock import modules_of

_POINTS = "`bounds` or the tensor of starts"


def working_dtype(modules: list[Module], dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The GP's dtype, if there is one: given points of another, BoTorch converts the model."""
    for module in modules:
        if isinstance(module, ExactGP) and module.train_inputs:
            data = module.train_inputs[0]
            require_same_device("The model of `acq_function`", data.device, _POINTS, device)
            return data.dtype
    tensors = chain.from_iterable(chain(m.parameters(False), m.buffers(False)) for m in modules)
    devices = {tensor.device for tensor in tensors if tensor.ndim}
    if devices and device not in devices:
        require_same_device("`acq_function`", devices.pop(), _POINTS, device)
    return dtype


def in_working_dtype(X: Tensor, acqf: Any) -> Tensor:
    """X in the dtype in which `acqf` computes."""
    return X.to(working_dtype(modules_of(acqf), X.dtype, X.device))
