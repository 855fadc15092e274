"""The C++ loops that speed up the closed forms on the CPU. They work on plain float64 arrays.

The extension is optional: each loop has an equivalent in NumPy, which runs if `loops` is None.
`STATUS` says which is in use. `BOTORCH_DBE_LOOPS=off` leaves the loops unused, and
`BOTORCH_DBE_LOOPS=baseline` runs them without AVX2.

As in `gp/pullbacks.py`, `by_x` is the gradient of the final value with respect to `x`.
"""

import os
from importlib import import_module
from typing import Any


def _load() -> tuple[Any, str]:
    if os.environ.get("BOTORCH_DBE_LOOPS") == "off":
        return None, "array code, since BOTORCH_DBE_LOOPS is off"
    try:
        module = import_module("._loops", __name__)
    except ImportError as error:
        return None, f"array code, since the compiled loops are missing ({error})"
    return module, f"compiled loops ({module.INSTRUCTIONS})"


loops, STATUS = _load()
