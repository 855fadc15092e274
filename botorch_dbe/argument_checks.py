"""Checks of what the caller has passed. An error names the argument and the remedy."""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

_NO_LIMIT = 2**31 - 1  # The most that SciPy's compiled solvers can count.
_ALWAYS_FITS = 2**26  # Bytes. Importing torch takes more, so the system need not be asked.
_GROWTH_OF_SWAP = 8  # macOS and Windows add swap on demand. Allow this multiple of their memory.


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int. NumPy integers, one-element tensors and floats such as 1e3 pass."""
    try:
        valid = value == int(value) and value >= least
    except (TypeError, ValueError, OverflowError, RuntimeError):
        valid = False
    if not valid:
        raise ValueError(f"`{name}` is {value!r}. Pass a whole number of at least {least}.")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """`value` as a float. Infinity passes, as do arrays and tensors with one element."""
    try:
        number = value.item() if hasattr(value, "item") else value
        if isinstance(number, Real) and float(number) >= 0:
            return float(number)
    except (ValueError, OverflowError, RuntimeError):
        pass
    raise ValueError(f"`{name}` is {value!r}. Pass a number of 0 or more.")


def count_limit(value: Any, name: str, rounded: Callable[[float], int] = math.ceil) -> int:
    """A limit on iterations or evaluations, which may be a fraction or infinite, as an int."""
    return rounded(min(non_negative(value, name), _NO_LIMIT))


def check_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise ValueError(f"`{name}` is {function!r}. Pass something that can be called.")


def require_data(tensor: Any, name: str) -> None:
    if tensor.is_meta:
        raise ValueError(f"{name} is on the meta device. Move it to the model's device.")


def as_dictionary(options: Any) -> dict[str, Any]:
    """A copy of `options`, which may be None."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"`options` is a {type(options).__name__}. Pass a dictionary or None.")
    return dict(options or {})


def is_boolean(value: Any) -> bool:
    """Whether `value` is, or lists, a boolean of Python, NumPy or torch."""
    if isinstance(value, list | tuple):
        return any(map(is_boolean, value))
    return isinstance(value, bool) or str(getattr(value, "dtype", "")) in ("bool", "torch.bool")


def boolean_error(name: str) -> ValueError:
    """A constraint holds where it is ≥ 0, so one that returns booleans would hold everywhere."""
    return ValueError(
        f"`{name}` returns a boolean, and False would count as 0, which is feasible. Return a "
        "number that tells by how much the constraint holds: `x[0] - 0.8` for `x[0] >= 0.8`."
    )


def require_memory(argument: str, size: int) -> None:
    """Raise a `MemoryError` that names `argument` if this process can never hold `size` bytes.

    `size` must be a lower bound on the main memory that the call holds at one time, not on a GPU's.
    Memory that is merely in use counts as available, so a call that could work is never refused.
    """
    if size <= _ALWAYS_FITS:
        return
    limit, source = min(_machine_memory(), _address_space())
    if size > limit:
        raise MemoryError(
            f"`{argument}` is too large: the call would need at least {_gigabytes(size)} of "
            f"memory, but {source} is {_gigabytes(int(limit))}. Reduce `{argument}`."
        )


def _gigabytes(size: int) -> str:
    tenths = size // 10**8  # In integers, since `size` may be too large for a float.
    return f"{tenths // 10:,}.{tenths % 10} GB"


def _machine_memory() -> tuple[float, str]:
    """The bytes of physical memory and swap, or infinity if the system does not tell."""
    source = "the most that this machine's memory and swap can hold"
    try:
        if sys.platform == "linux":
            with open("/proc/meminfo") as lines:
                totals = [line for line in lines if line.startswith(("MemTotal:", "SwapTotal:"))]
            size = 1024 * sum(int(line.split()[1]) for line in totals)
        elif sys.platform == "win32":
            kilobytes = ctypes.c_ulonglong(0)
            ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
            size = _GROWTH_OF_SWAP * 1024 * kilobytes.value
        else:
            size = _GROWTH_OF_SWAP * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (OSError, ValueError, AttributeError):
        size = 0
    return size if size > 0 else math.inf, source


def _address_space() -> tuple[float, str]:
    """The bytes that `RLIMIT_AS` allows. Windows has no such limit, and macOS ignores it."""
    size = 0
    if sys.platform == "linux":
        import resource

        size = resource.getrlimit(resource.RLIMIT_AS)[0]
    return size if size > 0 else math.inf, "this process's limit (`ulimit -v`)"
