"""Shows that a long fit is alive."""

import sys
from time import monotonic
from typing import Any

from tqdm.auto import tqdm

_SILENT_SECONDS = 3.0


class Progress:
    """Counts the evaluations of a loss. The bar is made late, since most fits never need one."""

    def __init__(self) -> None:
        self._began, self._count = monotonic(), 0
        self._bar: Any = None

    def update(self) -> None:
        self._count += 1
        if self._bar is not None:
            self._bar.update()
        elif monotonic() - self._began > _SILENT_SECONDS:
            hidden = False if "ipykernel" in sys.modules else None  # None asks for a terminal.
            self._bar = tqdm(
                desc="Fit", unit=" evaluations", initial=self._count, leave=False, disable=hidden
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
