"""torch's scrambling of a Sobol sequence, with the same draws and the same bits, by whole words.

The weights of a sample path are a Sobol point with 1,024 coordinates. To scramble their sequence
bit by bit takes about as long as our whole search on the path.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch.quasirandom import SobolEngine

_BITS = 30
_PLACES = 1 << np.arange(_BITS - 1, -1, -1, dtype=np.int32)  # The most significant bit first.
_MIN_DIMENSION = 64  # Below it, torch's own takes a millisecond or two.

Scramble = Callable[[Any], None]


def scramble_by_words(engine: Any) -> None:
    """Draws a digital shift, and multiplies each direction number by a random matrix, modulo 2."""
    generator = None if engine.seed is None else torch.Generator("cpu").manual_seed(engine.seed)

    def bits(*shape: int) -> np.ndarray:
        return torch.randint(2, shape, generator=generator, dtype=torch.int32, device="cpu").numpy()

    shift = bits(engine.dimension, _BITS) @ _PLACES[::-1]
    # Each row of a matrix is one word. The matrices are lower triangular with a unit diagonal.
    rows = bits(engine.dimension, _BITS, _BITS) @ _PLACES
    rows = (rows & -_PLACES) | _PLACES
    directions = engine.sobolstate.numpy().astype(np.int32)
    # Bit p of a product is the parity of the bits that row p shares with the direction number.
    parities = np.bitwise_count(directions[:, :, None] & rows[:, None]) & 1
    engine.shift = torch.from_numpy(shift).long()
    engine.sobolstate = torch.from_numpy(parities @ _PLACES).long()


@lru_cache(maxsize=4)
def agrees_with(original: Any) -> bool:
    """Whether we scramble as torch's method `original` does. It is private, so it may change."""
    theirs = SobolEngine(8, seed=0)
    ours = deepcopy(theirs)
    try:
        original(theirs)
        scramble_by_words(ours)
        same = ours.sobolstate.equal(theirs.sobolstate) and ours.shift.equal(theirs.shift)
    except Exception:
        return False
    return same and vars(ours).keys() == vars(theirs).keys()


def with_quick_scramble(original: Scramble) -> Scramble:
    """Our method in the place of `SobolEngine._scramble`, if it gives what `original` does."""

    def scramble(self: Any) -> None:
        large = type(self) is SobolEngine and self.dimension >= _MIN_DIMENSION
        (scramble_by_words if large and agrees_with(original) else original)(self)

    return scramble
