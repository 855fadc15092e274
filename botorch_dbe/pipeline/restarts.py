"""The records that the stages of a step hand to each other, with one row for each restart."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Self

import numpy as np

from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.errors import InfeasibleError, NothingFiniteError
from botorch_dbe.space.fixed_features import FixedFeatures


@dataclass(frozen=True)
class Points:
    """The current point of each restart.

    Attributes:
        X: `b x q x d` points.
        values: The evaluator's `b` values there, with NaN where they are not known.
        levels: The level of each restart.
        added: `b` flags for the restarts that BoTorch would not have had.
    """

    X: np.ndarray
    values: np.ndarray
    levels: list[FixedFeatures]
    added: np.ndarray

    @staticmethod
    def of(level: FixedFeatures, X: np.ndarray, values: np.ndarray | None = None) -> "Points":
        """Restarts that all belong to `level`."""
        if values is None:
            values = np.full(len(X), np.nan)
        return Points(X, values, [level] * len(X), np.zeros(len(X), bool))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        parts = [part for part in parts if len(part.X)] or parts[:1]
        arrays = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(cls)
            if field.name != "levels"
        }
        return cls(levels=[level for part in parts for level in part.levels], **arrays)

    def take(self, rows: list[int]) -> "Points":
        levels = [self.levels[i] for i in rows]
        return Points(self.X[rows], self.values[rows], levels, self.added[rows])

    def where(self, flags: np.ndarray) -> "Points":
        return self.take(np.flatnonzero(flags).tolist())

    def best_first(self) -> "Points":
        return self.take(np.argsort(-self.values, kind="stable").tolist())

    def first(self, count: int) -> "Points":
        return self.take(list(range(len(self.X)))[:count])

    def usual_and_best(self) -> list[int]:
        """The indices of BoTorch's restarts, and of the best added one if that beats them."""
        best = int(np.nan_to_num(self.values, nan=-np.inf).argmax())
        return sorted({*np.flatnonzero(~self.added).tolist(), best})

    def rows(self, level: FixedFeatures) -> np.ndarray:
        """The indices of the restarts that belong to `level`."""
        return np.flatnonzero([other is level for other in self.levels])


@dataclass(frozen=True)
class SearchResult:
    """What a local search found.

    Attributes:
        ends: The last point of each restart.
        reasons: Why each restart stopped.
        results: The restarts' entries for the report, in the caller's units and sign. The list is
            empty outside `record()`.
        batch_sizes: The number of restarts in each round of evaluations.
    """

    ends: Points
    reasons: list[StopReason]
    results: list[RestartResult]
    batch_sizes: list[int]

    @staticmethod
    def concatenate(parts: Sequence["SearchResult"]) -> "SearchResult":
        return SearchResult(
            Points.concatenate([part.ends for part in parts]),
            [reason for part in parts for reason in part.reasons],
            [result for part in parts for result in part.results],
            [size for part in parts for size in part.batch_sizes],
        )

    def or_normal(self, earlier: list[StopReason]) -> "SearchResult":
        """A restart that had ended normally in an `earlier` search does not count as failed."""
        if len(earlier) != len(self.reasons):
            return self
        reasons = [old if old.normal else new for old, new in zip(earlier, self.reasons)]
        return replace(self, reasons=reasons)

    @property
    def _usual_reasons(self) -> list[StopReason]:
        """Added restarts do not count, so that they never take the place of a second try."""
        return list(compress(self.reasons, ~self.ends.added))

    @property
    def too_few_normal(self) -> bool:
        """Whether abnormal ends have left fewer than two restarts to choose from."""
        reasons = self._usual_reasons
        return sum(reason.normal for reason in reasons) < min(2, len(reasons))

    def failures(self) -> str | None:
        """The stop reasons, if none is normal."""
        reasons = self._usual_reasons
        if any(reason.normal for reason in reasons):
            return None
        return ", ".join(f"{n} x {reason.value}" for reason, n in Counter(reasons).items())


Choice = Callable[[np.ndarray, np.ndarray], int]  # From q-batches and their scores to the best row.


@dataclass(frozen=True)
class Candidates(Points):
    """The restarts' final points, which the candidates' dtype holds exactly.

    After the last stage, `values` are those of the caller's own function.

    Attributes:
        feasible: `b` flags for the q-batches that satisfy the constraints.
    """

    feasible: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        """The values, with -inf for what must never be the best."""
        return np.where(self.feasible & np.isfinite(self.values), self.values, -np.inf)

    @property
    def added_gain(self) -> float | None:
        """By how much the best added restart beats all others, or None if it does not."""
        ours, others = (
            self.scores[rows].max(initial=-np.inf) for rows in (self.added, ~self.added)
        )
        return float(ours - others) if ours > others else None

    def require_one(self) -> None:
        """Raises unless some candidate is feasible and has a finite value."""
        if not self.feasible.any():
            raise InfeasibleError(
                "Every restart ended at an infeasible point. Check that the constraints can be "
                "satisfied, also after `post_processing_func`, and relax them if not."
            )
        if self.scores.max() == -np.inf:
            raise NothingFiniteError(
                "`acq_function` is not finite at any candidate: every value is NaN or infinite, or "
                "raised a numerical error. Check the model, or pass other starts."
            )

    def without_infeasible(self) -> "Candidates":
        """With each infeasible row replaced by the best of its level, or else valued -inf."""
        X, scores, feasible = self.X.copy(), self.scores, self.feasible.copy()
        for i in np.flatnonzero(~self.feasible):
            rows = self.rows(self.levels[i])
            best = rows[scores[rows].argmax()]
            if scores[best] > -np.inf:
                X[i], scores[i], feasible[i] = X[best], scores[best], True
        return Candidates(X, scores, self.levels, self.added, feasible)

    def better_of(self, other: "Candidates", best: Choice) -> "Candidates":
        """The better of two tries.

        They are compared row by row if both have the same restarts. Otherwise the one with the best
        row wins as a whole. With added restarts only the best is wanted, and all rows stay.
        """
        both = Candidates.concatenate([self, other])
        X, scores = both.X, both.scores
        if self.added.any():
            return both
        if self.levels != other.levels:
            return self if best(X, scores) < len(self.X) else other
        n = len(self.X)
        wins = np.array([best(X[i::n], scores[i::n]) == 1 for i in range(n)])
        return Candidates(
            np.where(wins[:, None, None], other.X, self.X),
            np.where(wins, other.values, self.values),
            self.levels,
            self.added,
            self.feasible | wins,
        )
