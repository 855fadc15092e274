"""The deadline that `timeout_sec` sets, and its division among the steps of a call."""

import math
from dataclasses import dataclass
from time import monotonic


@dataclass(frozen=True)
class Deadline:
    """The time at which a call, or a step of it, is to stop.

    Attributes:
        end: Seconds on the clock of `time.monotonic`; infinite for no limit.
    """

    end: float = math.inf

    @staticmethod
    def after(timeout_sec: float | None) -> "Deadline":
        if timeout_sec is None:
            return NEVER
        try:
            valid = timeout_sec >= 0
        except TypeError:
            valid = False
        if not valid:
            raise ValueError(
                f"`timeout_sec` is {timeout_sec!r}. Pass 0 or more seconds, or None for no limit."
            )
        return Deadline(monotonic() + float(timeout_sec))

    @property
    def remaining(self) -> float:
        return max(self.end - monotonic(), 0.0)

    @property
    def passed(self) -> bool:
        return monotonic() >= self.end

    def share(self, parts: float) -> "Deadline":
        """The end of the first of `parts` equal shares of the time left."""
        return Deadline(monotonic() + self.remaining / parts)


NEVER = Deadline()
