"""A snapshot of a module's state, to tell whether the module or anything in it has changed.

`accelerate` reuses its evaluator only for as long as the fingerprint stays the same.
"""

from typing import Any

import gpytorch
import torch
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.recognition import unusual_setting

# Up to this size a tensor is compared by value: a write through `.data` leaves no other trace.
_SMALL = 4096
_PLAIN = (bool, int, float, str, type(None))
_SETTINGS = (
    gpytorch.settings.min_variance,
    gpytorch.settings.cholesky_jitter,
    gpytorch.settings.variational_cholesky_jitter,
)


class Fingerprint:
    """Equal to another if the module's attributes and GPyTorch's settings are the same."""

    def __init__(self, module: Module) -> None:
        self._marks: list[Any] = [unusual_setting()]
        self._marks += [s.value(dtype) for s in _SETTINGS for dtype in (torch.float, torch.double)]
        self._alive: dict[int, Any] = {}  # So that no identity in the marks can be reused.
        self._add(module)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._marks == other._marks

    def _add(self, value: Any) -> None:
        marks = self._marks
        if isinstance(value, _PLAIN):
            marks.append(value)
            return
        marks.append(id(value))
        if id(value) in self._alive:
            return
        self._alive[id(value)] = value
        if isinstance(value, Tensor):
            marks.append(_tensor_mark(value))
        elif isinstance(value, Module | dict):
            attributes = vars(value) if isinstance(value, Module) else value
            for item in attributes.values():
                if item is not None and not (isinstance(item, dict | set) and not item):
                    self._add(item)
        elif isinstance(value, list | tuple):
            for item in value:
                self._add(item)


def _tensor_mark(tensor: Tensor) -> Any:
    if tensor.is_cpu and tensor.numel() <= _SMALL and tensor.dtype is not torch.bfloat16:
        return tensor.numpy(force=True).tobytes()
    version = None if tensor.is_inference() else tensor._version
    return tensor.data_ptr(), tensor.shape, version
