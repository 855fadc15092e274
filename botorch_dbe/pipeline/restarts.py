"""The restarts of a step, as they pass from stage to stage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botorch_dbe.problem.levels import Level


@dataclass(frozen=True)
class Restarts:
    """
    Attributes:
        X: `b x q x d` points.
        values: The evaluator's values there, or NaN where they are not known.
        levels: Each restart's level.
    """

    X: np.ndarray
    values: np.ndarray
    levels: list[Level]

    @staticmethod
    def of(level: Level, X: np.ndarray, values: np.ndarray | None = None) -> "Restarts":
        return Restarts(X, np.full(len(X), np.nan) if values is None else values, [level] * len(X))

    @staticmethod
    def joined(parts: Sequence["Restarts"]) -> "Restarts":
        return Restarts(
            np.concatenate([part.X for part in parts]),
            np.concatenate([part.values for part in parts]),
            [level for part in parts for level in part.levels],
        )

    def take(self, rows: list[int]) -> "Restarts":
        return Restarts(self.X[rows], self.values[rows], [self.levels[i] for i in rows])

    def rows(self, level: Level) -> np.ndarray:
        return np.flatnonzero([other is level for other in self.levels])
