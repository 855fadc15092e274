"""A device that keeps its data on the CPU, and is as strict as a GPU about what leaves it.

`install` changes torch for good, so call it only in a process of its own.
"""

from collections import Counter
from functools import partial

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
NAME = "emulated"

# "up" to the device and "down" from it. To wait for a number or for a shape counts as "down".
transfers = Counter()
# What would launch a kernel or a copy, by name. Views and bare allocations do not.
operations = Counter()

_has_float64 = True
_kernels = torch.library.Library("aten", "IMPL")

# Operations that never reach `DeviceTensor`: factories, and what `torch.tensor` calls. The other
# factories are built on these. Add any that torch "could not run" on this backend.
_KERNELS = (
    "_local_scalar_dense",
    *("_to_copy", "copy_", "empty.memory_format", "empty_strided", "eye", "eye.m", "linspace"),
    *("arange", "arange.start", "arange.start_step", "randperm", "tril_indices", "triu_indices"),
)
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_WAITING = {
    *(aten._local_scalar_dense, aten.equal, aten.allclose, aten._linalg_check_errors),
    *(aten.nonzero, aten.masked_select, aten._unique2, aten.unique_dim),
}
_FREE = {
    *(aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided),
    aten._unsafe_view,
}


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        _check_dtype(held.dtype)
        self = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=device()
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))

    @property
    def data(self):
        return DeviceTensor(self.held.detach())

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"{self.held} on {self.device}"


def device():
    return torch.device(NAME, 0)


def install(float64=True):
    """Returns the device. Without `float64` it refuses that dtype, as Apple's MPS does."""
    global _has_float64
    _has_float64 = float64
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    for name in _KERNELS:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        _kernels.impl(name, partial(_run, operation), "PrivateUse1")
    # `Module.to` must replace a parameter, since one on the CPU cannot become one of ours.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.autograd.set_multithreading_enabled(False)
    return device()


def _check_dtype(dtype):
    if dtype == torch.float64 and not _has_float64:
        raise TypeError(f"Cannot convert a tensor on {NAME} to float64: the device lacks it.")


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _run(operation, *args, **kwargs):
    ours, others, packet = {}, [], operation.overloadpacket

    def unwrapped(tensor):
        if isinstance(tensor, DeviceTensor):
            ours[id(tensor.held)] = tensor
            return tensor.held
        others.append(tensor)
        return tensor

    plain = _mapped(unwrapped, args)
    named = {name: _mapped(unwrapped, value) for name, value in kwargs.items()}
    _check_dtype(named.get("dtype"))  # Even on the way to the CPU: the device would convert.
    stays = named.get("device") is None or named["device"].type == NAME
    if "device" in named:
        named["device"] = torch.device("cpu")

    if packet is aten._to_copy:
        if bool(ours) != stays:
            transfers["up" if stays else "down"] += 1
    elif packet is aten.copy_:
        stays = isinstance(args[0], DeviceTensor)
        if others:
            transfers["up" if stays else "down"] += 1
    else:
        _check_operands(packet, args, others)

    def wrapped(tensor):
        if id(tensor) not in ours:
            return DeviceTensor(tensor)
        same = ours[id(tensor)]
        if not operation._schema.is_mutable:
            return DeviceTensor(tensor)
        if (same.shape, same.stride()) != (tensor.shape, tensor.stride()):
            same.data = DeviceTensor(tensor)
        return same

    result = operation(*plain, **named)
    if not _is_free(operation, plain, result):
        operations[packet.__name__] += 1
    if packet is aten.linalg_cholesky_ex:
        _spoil_failed_roots(*result, upper=named.get("upper", False))
    return _mapped(wrapped, result) if stays else result


def _is_free(operation, args, result):
    if operation.is_view:  # In inference mode `reshape` and `to` arrive whole, and may copy.
        dense = isinstance(result, torch.Tensor) and not args[0].is_sparse
        return not dense or result.untyped_storage() is args[0].untyped_storage()
    return operation.overloadpacket in _FREE or torch.Tag.inplace_view in operation.tags


def _spoil_failed_roots(roots, info, upper):
    """CUDA takes the square root of the pivot that fails, and carries that NaN on to the end."""
    spoiled = (torch.arange(1, roots.shape[-1] + 1) >= info[..., None]) & (info[..., None] > 0)
    block = spoiled[..., :, None] & spoiled[..., None, :]
    roots.masked_fill_(block.triu() if upper else block.tril(), torch.nan)


def _check_operands(packet, args, on_cpu):
    """As on CUDA, the CPU may supply indices, and scalars that are only read."""
    indices = [index for index in args[1] if index is not None] if packet in _INDEXING else []
    written = args[0] if packet.__name__.endswith("_") or indices else None
    for tensor in on_cpu:
        if any(tensor is index for index in indices):
            transfers["up"] += 1
        elif tensor.ndim or tensor is written:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {packet} found {NAME} and cpu."
            )
    masked = any(isinstance(i, DeviceTensor) and i.dtype == torch.bool for i in indices)
    if masked or packet in _WAITING:
        transfers["down"] += 1
