"""Where a call's random numbers come from: torch's global generator, or `options["seed"]`.

With a seed, what BoTorch's and the caller's code draw must follow it too. If ours is the only
thread, we seed the global generator and put its state back afterwards. Other threads would then
repeat their numbers, so beside them we redirect each draw. That gives the same numbers, but slows
torch a little.
"""

import re
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.private_draws import PrivateDraws
from botorch_dbe.runtime.shared_change import SharedChange

# The names of torch's functions that draw. To watch every operation would slow all of them more.
_DRAWS = re.compile(
    r"rand|multinomial|normal_?$|bernoulli|poisson|binomial|uniform|exponential|geometric|cauchy"
    r"|standard_gamma|dirichlet|gumbel|rrelu|dropout"
)
_draws = cache(_DRAWS.search)


def _is_just_seeded(state: Tensor) -> bool:
    return state.equal(torch.Generator("cpu").manual_seed(torch.initial_seed()).get_state())


def _use_global_generator() -> Callable[[], None]:
    """Draws once from a generator that has just been seeded, so that a later seeding shows.

    The function that it returns takes the draw back, unless another has followed.
    """
    before = torch.get_rng_state()
    if not _is_just_seeded(before):
        return lambda: None
    copy = torch.Generator("cpu").set_state(before)
    for generator in (copy, torch.default_generator):
        torch.rand((), generator=generator, device="cpu")

    def take_back() -> None:
        if torch.get_rng_state().equal(copy.get_state()):
            torch.set_rng_state(before)

    return take_back


_global_generator_used = SharedChange(_use_global_generator)


class _Redirected(TorchFunctionMode):
    """Sends this thread's draws from the global generator to `generator`."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self._generator = generator
        self._after_own_seed: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        draws = _draws(getattr(func, "__name__", "")) and kwargs.get("training", True)
        if not draws or kwargs.get("generator") is not None:
            return func(*args, **kwargs)
        state, last = torch.get_rng_state(), self._after_own_seed
        # Code that sets a seed of its own, as BoTorch's samplers do, must get that seed's numbers.
        if _is_just_seeded(state) or (last is not None and state.equal(last)):
            drawn = func(*args, **kwargs)
            self._after_own_seed = torch.get_rng_state()
            return drawn
        with PrivateDraws(self._generator):
            return func(*args, **kwargs)


class Randomness:
    """With a seed our own draws use a private generator, so that threads do not disturb them."""

    def __init__(self, seed: int | None) -> None:
        self.seed = seed
        self.generator = None if seed is None else torch.Generator("cpu").manual_seed(seed)
        self._shared = torch.default_generator  # What BoTorch's and the caller's code draw from.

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
                if threading.active_count() == 1:
                    stack.callback(torch.set_rng_state, torch.get_rng_state())
                else:
                    self._shared = torch.Generator("cpu")
                    stack.enter_context(_global_generator_used)
                    stack.enter_context(_Redirected(self._shared))
                self._shared.manual_seed(self.seed)
                if device.type == "cuda":
                    stack.enter_context(torch.cuda.device(device))
                    stack.callback(torch.cuda.set_rng_state, torch.cuda.get_rng_state())
                    torch.cuda.manual_seed(self.seed)
            yield

    @contextmanager
    def as_global_rng(self) -> Iterator[None]:
        """In the block, BoTorch's and the caller's code draw the numbers of our generator."""
        if self.generator is None:
            yield
            return
        # Under the lock, since BoTorch's samplers reseed the generator during an evaluation.
        with gpytorch_lock():
            self._shared.set_state(self.generator.get_state())
            yield
            self.generator.set_state(self._shared.get_state())
