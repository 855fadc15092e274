"""Time and peak memory of one call."""

import ctypes
import gc
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    gc.collect()
    began = perf_counter()
    result = run()
    return perf_counter() - began, result


def peak_megabytes(run: Callable[[], Any]) -> float | None:
    """The rise of the process's resident memory during `run`. It needs Linux with glibc."""
    gc.collect()
    if sys.platform != "linux":
        run()
        return None
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # Freed pages would otherwise hide the rise.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    except OSError:
        run()
        return None
    before = _status("VmRSS")
    run()
    return (_status("VmHWM") - before) / 1024


def timed_with_memory(run: Callable[[], Any]) -> tuple[float, Any, float | None]:
    """Seconds, result and peak megabytes of one call."""
    found: list[Any] = []
    megabytes = peak_megabytes(lambda: found.extend(timed(run)))
    return found[0], found[1], megabytes


def resident_megabytes() -> float | None:
    """The process's resident memory, once it has returned what is free. It needs Linux too."""
    gc.collect()
    if sys.platform != "linux":
        return None
    with suppress(OSError, AttributeError):  # Only glibc has this function.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    return _status("VmRSS") / 1024


def _status(name: str) -> int:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
