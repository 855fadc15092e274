"""Where a call's random numbers come from: torch's global generator, or `options["seed"]`."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import torch

from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.shared_change import SharedChange


def _save_global_state() -> Callable[[], object]:
    """Returns the function that puts the state of torch's global generator back."""
    return partial(torch.set_rng_state, torch.get_rng_state())


_global_generator_kept = SharedChange(_save_global_state)


class Randomness:
    """With a seed our own draws use a private generator, so that threads do not disturb them."""

    def __init__(self, seed: int | None) -> None:
        self.seed = seed
        self.generator = None if seed is None else torch.Generator("cpu").manual_seed(seed)

    def numpy(self) -> np.random.Generator:
        """A new NumPy generator, seeded by one draw from the call's generator."""
        seed = torch.randint(2**62, (), generator=self.generator, device="cpu")
        return np.random.default_rng(int(seed))

    def derived_seed(self) -> int:
        """A seed that the state of the call's generator fixes. That state does not advance."""
        state = (self.generator or torch.default_generator).get_state()
        return zlib.crc32(state.numpy().tobytes())

    def permutation(self, n: int) -> np.ndarray:
        return torch.randperm(n, generator=self.generator, device="cpu").numpy()

    @contextmanager
    def scope(self, device: torch.device) -> Iterator[None]:
        """Around a call: the acquisition function's draws follow the seed and leave no trace."""
        with ExitStack() as stack:
            if self.seed is not None:
                stack.enter_context(_global_generator_kept)
                with gpytorch_lock(), _global_generator_kept.lock:
                    torch.default_generator.manual_seed(self.seed)
                if device.type == "cuda":
                    stack.enter_context(torch.cuda.device(device))
                    stack.callback(torch.cuda.set_rng_state, torch.cuda.get_rng_state())
                    torch.cuda.manual_seed(self.seed)
            yield

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Lends our state to the global generator, for BoTorch's or the caller's code to use."""
        if self.generator is None:
            yield
            return
        # Under the lock, since BoTorch's samplers reseed the generator during an evaluation.
        with gpytorch_lock(), _global_generator_kept.lock:
            torch.set_rng_state(self.generator.get_state())
            yield
            self.generator.set_state(torch.get_rng_state())
