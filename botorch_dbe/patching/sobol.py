"""torch's scrambling of a Sobol sequence, with the same draws and the same bits, by whole words.

The weights of a sample path are a Sobol point with 1,024 coordinates. To scramble their sequence
bit by bit takes about as long as our whole search on the path.
"""

from collections.abc import Callable
from typing import Any

from torch.quasirandom import SobolEngine

from botorch_dbe.pipeline.starts.sobol import agrees_with, scramble_by_words

_LEAST_DIMENSION = 64  # Below it, torch's own takes a millisecond or two.

Scramble = Callable[[Any], None]


def with_quick_scramble(original: Scramble) -> Scramble:
    """Our method in the place of `SobolEngine._scramble`, if it gives what `original` does."""

    def scramble(self: Any) -> None:
        large = type(self) is SobolEngine and self.dimension >= _LEAST_DIMENSION
        (scramble_by_words if large and agrees_with(original) else original)(self)

    return scramble
