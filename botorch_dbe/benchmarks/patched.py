"""A row of the speed table that is unchanged BoTorch code, run without and under `patch()`."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import Module

import botorch_dbe
from botorch_dbe.benchmarks.workloads import Call


@dataclass(frozen=True)
class PatchedWorkload:
    """The building of an acquisition function, its starts and its search.

    Attributes:
        label: The row's name in the table.
        make: From a seed to the call. What `make` itself does, such as a fit, is not timed.
        slow_seeds: For a row on which BoTorch takes many seconds, the number of seeds. Memory is
            then measured in the first timed call, and not in one of its own.
    """

    label: str
    make: Callable[[int], Call]
    slow_seeds: int | None = None

    def prepare(self, ours: bool, seed: int) -> Call:
        torch.manual_seed(seed)
        call = self.make(seed)

        def run() -> Any:
            torch.manual_seed(seed)
            with botorch_dbe.patch() if ours else nullcontext():
                return call.run()

        return Call(run, call.score)


def without_caches(model: Any) -> Any:
    """`model`, with GPyTorch's caches cleared as after a fit."""
    for module in model.modules():
        if isinstance(module, Module):
            module._clear_cache()
    return model
