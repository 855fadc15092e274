"""Keeps one thread's random draws off torch's global generator.

To save that generator's state and put it back would make other threads repeat their numbers.
"""

from contextlib import suppress
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class PrivateDraws(TorchDispatchMode):
    """In its block, this thread draws on the CPU from `generator`.

    By default that is a copy of the global one, which gives the same numbers.

    Attributes:
        count: The number of operations that have drawn from it.
    """

    def __init__(self, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self.count = 0
        self._generator = generator or torch.Generator("cpu")
        self._copied = None if generator else b""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags and kwargs.get("generator") is None:
            state = torch.get_rng_state()
            if self._copied not in (None, state.numpy().tobytes()):  # The block may set a seed.
                self._generator.set_state(state)
                self._copied = state.numpy().tobytes()
            with suppress(RuntimeError):  # It takes no generator, or none of the CPU.
                drawn = func.overloadpacket(*args, **kwargs | {"generator": self._generator})
                self.count += 1
                return drawn
        return func(*args, **kwargs)
