"""The arrays that the closed-form mathematics runs on: NumPy's on the host, torch's on a device.

NumPy's overhead per operation is a fraction of torch's, and overhead is most of a round. So small
work runs on the host even if the model is on a device. Both backends compute in float64. Names that
the two libraries share are passed through.
"""

import math
import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp import evidence
from botorch_dbe.native import loops as compiled_loops

Array = Any  # An ndarray or a Tensor, as the backend has it.
HOST = torch.device("cpu")

PLACEMENT_VARIABLE = "BOTORCH_DBE_PLACEMENT"
_PLACEMENTS = ("auto", "host", "device")
# Multiply-adds in a round. The host does so many in about the time in which a GPU launches the
# round's hundred kernels. It is an estimate: no GPU has been timed.
_MAX_HOST_WORK = 2e7


def _cholesky_or_nan(matrices: Tensor) -> Tensor:
    roots, failed = torch.linalg.cholesky_ex(matrices)
    return roots.masked_fill((failed != 0)[:, None, None], torch.nan)


def _invert_lower(roots: Tensor) -> Tensor:
    identity = torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device)
    return torch.linalg.solve_triangular(roots, identity, upper=False)


class NumpyBackend:
    """NumPy arrays on the host, with the compiled loops if `loops` is given.

    Attributes:
        device: Where the arrays are.
        home: Where the model is.
        uploads: How many arrays it has handed to a model on a device.
    """

    device = HOST

    # Elements per intermediate array: a chain of elementwise steps then stays in the CPU's cache.
    chunk_elements = 2**15

    at_least, at_most = np.maximum, np.minimum
    erfcx, log_ndtr = scipy.special.erfcx, scipy.special.log_ndtr
    expit = scipy.special.expit

    def __init__(self, loops: Any = None, home: torch.device = HOST) -> None:
        self.home, self.uploads = home, 0
        self._widest = torch.float64 if has_float64(home) else torch.float32
        self.loops = loops  # The compiled ones, which then take the place of some array code.
        self.evidence = partial(evidence.on_the_cpu, loops)

    def __getattr__(self, name: str) -> Any:
        self.__dict__[name] = found = getattr(np, name)
        return found

    def from_torch(self, tensor: Tensor) -> Array:
        return tensor.numpy(force=True).astype(np.float64, copy=False)

    def to_torch(self, array: Array) -> Tensor:
        """A view of `array`, for torch's operations."""
        return torch.from_numpy(array)

    def for_model(self, array: Array) -> Tensor:
        """`array` as the caller's modules can take it."""
        tensor = torch.from_numpy(array)
        if self.home is HOST:
            return tensor
        self.uploads += 1
        return (tensor.to(self._widest) if tensor.is_floating_point() else tensor).to(self.home)

    def from_numpy(self, array: np.ndarray) -> Array:
        return array

    def to_numpy(self, values: Array, gradients: Array | None) -> tuple[np.ndarray, Any]:
        return values, gradients

    def from_list(self, numbers: Any) -> Array:
        return np.array(numbers, dtype=np.float64)

    def permuted(self, array: Array, axes: tuple[int, ...]) -> Array:
        return array.transpose(axes)

    def as_indices(self, array: Array) -> Array:
        return array.astype(np.intp)

    def may_have(self, mask: Array) -> bool:
        """False only if no entry of `mask` is set, so that work on those entries can be skipped."""
        return bool(np.count_nonzero(mask))

    def product(self, rows: Array, matrix: Array) -> Array:
        """`rows @ matrix`. A large one goes to torch, whose BLAS is quicker on few rows."""
        if matrix.size < 200**2:
            return rows @ matrix
        return (torch.from_numpy(rows) @ torch.from_numpy(matrix)).numpy()

    def positive_power(self, base: Array, exponent: float) -> Array:
        """For a positive base. torch's exp and log are vectorized on more processors than pow."""
        if base.size < 2000:
            return base**exponent
        return torch.from_numpy(base).log().mul_(exponent).exp_().numpy()

    def softplus(self, z: Array, square: Array) -> tuple[Array, Callable[[], Array]]:
        """log(1 + exp(z)) to within 1e-17, and a function for its derivative, the sigmoid.

        `square` is z². Only the few entries with |z| < 40 differ from max(z, 0).
        """
        value = np.maximum(z, 0.0)
        (near,) = (square < 1600.0).ravel().nonzero()
        if not len(near):
            return value, lambda: (z > 0.0).astype(np.float64)
        near_zero = z.take(near)
        value.put(near, np.logaddexp(near_zero, 0.0))

        def derivative() -> Array:
            result = (z > 0.0).astype(np.float64)
            result.put(near, self.expit(near_zero))
            return result

        return value, derivative

    def cholesky(self, matrices: Array) -> Array:
        """Roots of `b x q x q` matrices; NaN for those that are not positive definite."""
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            return _cholesky_or_nan(torch.from_numpy(matrices)).numpy()

    def invert_lower(self, roots: Array) -> Array:
        return _invert_lower(torch.from_numpy(roots)).numpy()


class TorchBackend:
    """Tensors on `device`, with the same methods as `NumpyBackend`."""

    chunk_elements = 2**23
    loops: Any = None

    at_least: Any = staticmethod(torch.clamp_min)
    at_most: Any = staticmethod(torch.clamp_max)
    erfcx, log_ndtr = staticmethod(torch.special.erfcx), staticmethod(torch.special.log_ndtr)
    expit = staticmethod(torch.special.expit)
    evidence = staticmethod(evidence.by_torch)
    product: Any = staticmethod(torch.matmul)
    positive_power: Any = staticmethod(torch.pow)
    permuted: Any = staticmethod(torch.permute)
    cholesky, invert_lower = staticmethod(_cholesky_or_nan), staticmethod(_invert_lower)

    def __init__(self, device: torch.device) -> None:
        self.device = self.home = device
        if not has_float64(device):
            raise Unsupported(f"the device {device.type} has no float64")

    def __getattr__(self, name: str) -> Any:
        self.__dict__[name] = found = getattr(torch, name)
        return found

    def eye(self, n: int) -> Array:
        return torch.eye(n, dtype=torch.float64, device=self.device)

    def zeros(self, shape: Any) -> Array:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def from_list(self, numbers: Any) -> Array:
        return self.from_numpy(np.array(numbers, dtype=np.float64))

    def as_indices(self, array: Array) -> Array:
        return array.long()

    def from_torch(self, tensor: Tensor) -> Array:
        return tensor.detach().to(self.device, torch.float64)

    def to_torch(self, array: Array) -> Tensor:
        return array

    for_model = to_torch

    def from_numpy(self, array: np.ndarray) -> Array:
        return torch.from_numpy(array).to(self.device)

    def to_numpy(self, values: Array, gradients: Array | None) -> tuple[np.ndarray, Any]:
        return download(values, gradients)

    def may_have(self, mask: Array) -> bool:
        return True  # To look would be to wait for the device.

    def softplus(self, z: Array, square: Array) -> tuple[Array, Callable[[], Array]]:
        return torch.nn.functional.softplus(z, threshold=40.0), lambda: self.expit(z)


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


Backend = NumpyBackend | TorchBackend
NUMPY = NumpyBackend()
COMPILED = NumpyBackend(compiled_loops)


def backend_for(device: torch.device, work: float = math.inf) -> Backend:
    """Where the closed forms run for a model on `device`, given the multiply-adds of one round.

    The default is for rounds that call the caller's modules, and so use the device anyway.
    """
    placement = os.environ.get(PLACEMENT_VARIABLE) or "auto"
    if placement not in _PLACEMENTS:
        raise ValueError(f"`{PLACEMENT_VARIABLE}` is {placement!r}. Use one of {_PLACEMENTS}.")
    is_large = work > _MAX_HOST_WORK if placement == "auto" else placement == "device"
    if device.type != "cpu" and is_large and has_float64(device):
        return TorchBackend(device)
    return COMPILED if device.type == "cpu" else NumpyBackend(COMPILED.loops, device)


def placement_of(xp: Backend) -> dict[str, Any]:
    """The fields of a report that say where its closed forms ran."""
    return {"device": xp.device.type, "compiled": xp.loops is not None}


def download(values: Tensor, gradients: Tensor | None) -> tuple[np.ndarray, Any]:
    """`b` values and their gradients as new float64 arrays, in one transfer."""
    if gradients is None:
        return values.numpy(force=True).astype(np.float64), None
    packed = torch.cat([values.detach()[:, None], gradients.flatten(1)], dim=1)
    both = packed.numpy(force=True).astype(np.float64, copy=False)
    return both[:, 0], both[:, 1:].reshape(gradients.shape)


def as_array(value: Any) -> np.ndarray:
    """A tensor on any device, a number or a sequence, as a new float64 array."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().to(torch.float64, copy=True).numpy()
    return np.array(value, dtype=np.float64)
