"""Compiled loops on plain arrays, if they were built. Each has a twin in array code.

`BOTORCH_DBE_LOOPS=off` leaves them unused, and `baseline` keeps them to the oldest instructions.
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
