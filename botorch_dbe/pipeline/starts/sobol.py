"""Scrambled Sobol points with torch's own draws and bits. Only the scrambling is ours.

torch scrambles bit by bit, which takes longer than to draw and evaluate a small GP's raw samples.
"""

from copy import deepcopy
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch.quasirandom import SobolEngine

_BITS = 30
_PLACES = 1 << np.arange(_BITS - 1, -1, -1, dtype=np.int32)  # The most significant bit first.


def sobol_points(n: int, dimension: int, seed: int | None) -> np.ndarray:
    """The first `n x dimension` points of `SobolEngine(dimension, scramble=True, seed=seed)`."""
    kind = (
        _ScrambledByWords if agrees_with(getattr(SobolEngine, "_scramble", None)) else SobolEngine
    )
    return kind(dimension, scramble=True, seed=seed).draw(n, dtype=torch.float64).numpy()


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


class _ScrambledByWords(SobolEngine):
    _scramble = scramble_by_words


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
