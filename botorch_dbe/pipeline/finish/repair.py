"""A second look, where post-processing takes a result out of the region or repeats a point.

The function is a black box, so we pass it points scattered around the solver's last one, and keep
the best that it maps to a feasible, new point.
"""

from contextlib import suppress

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import (
    best_feasible,
    repeated_points,
)
from botorch_dbe.pipeline.finish.feasibility import processed
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.space.fixed_features import Level
from botorch_dbe.space.projection import project
from botorch_dbe.space.region import build_region

_SPREADS = np.geomspace(1e-3, 0.5, 512)[:, None, None]  # In widths of the region, nearest first.
_LOOKS = 4  # Results with the highest values that get one, or more while none is feasible.
_REPAIRS = 8  # Scattered points for which the other features make up for the processed ones.


def repair(
    call: Arguments,
    evaluation: Evaluation,
    ends: Restarts,
    X: np.ndarray,
    feasible: np.ndarray,
    deadline: Deadline,
) -> None:
    """Improves the settled points `X`, and `feasible`, in place."""
    plain = processed(call, ends.X)
    needs_repair = ~call.domain.feasibility(plain)[0] | repeated_points(call, plain).any(1)
    seen: set[bytes] = set()
    for i in np.argsort(-ends.values, kind="stable"):
        if not needs_repair[i] or (key := plain[i].tobytes()) in seen:
            continue
        if feasible.any() and (len(seen) >= _LOOKS or deadline.passed):
            break
        seen.add(key)
        look = _Repair(call, evaluation, ends.levels[i], deadline)
        if (found := look.around(ends.X[i], plain[i], X[i] if feasible[i] else None)) is not None:
            X[i], feasible[i] = found, True


class _Repair:
    def __init__(
        self, call: Arguments, evaluation: Evaluation, level: Level, deadline: Deadline
    ) -> None:
        self._call, self._evaluation, self._level = call, evaluation, level
        self._deadline, self._rng = deadline, call.randomness.numpy()

    def around(self, end: np.ndarray, X: np.ndarray, known: np.ndarray | None) -> np.ndarray | None:
        """The best feasible q-batch found. `X` is `end` processed, and `known` one to beat."""
        domain, end = self._call.domain, end.copy()
        # Points that are judged one by one are mended so, since a whole batch is rarely lucky.
        for part in [slice(None)] if domain.across_points else np.arange(len(X))[:, None]:
            repeated = repeated_points(self._call, X[None])[0]
            again = np.pad(repeated, (0, len(X) - len(repeated)))[part].any()
            if again or not domain.feasibility(X[None, part])[0][0]:
                for _ in range(2):  # The second time, around the first one's best.
                    if (found := self._best(self._scattered(end, X, part), part)) is not None:
                        end[part], X = found[part], found
        options = np.array([X] if known is None else [known, X])
        options = options[domain.feasibility(options)[0]]
        return self._best(options, slice(None))

    def _scattered(self, end: np.ndarray, X: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
        """`X`, and copies of it whose `part` is a processed point near `end`."""
        region = self._level.region(len(X))
        moves = _SPREADS * self._rng.normal(size=(len(_SPREADS), 1, len(region.free)))
        moves *= self._rng.random(moves.shape) < self._rng.uniform(0.2, 1.5, _SPREADS.shape)
        raw = region.points(end.ravel()[region.free] + region.width * moves[:, 0])
        results = processed(self._call, raw)
        if self._call.domain.constrained:
            results = np.concatenate([self._repaired(raw, results), results])
        options = np.repeat(X[None], len(results) + 1, 0)
        options[1:, part] = results[:, part]
        return options

    def _repaired(self, raw: np.ndarray, results: np.ndarray) -> np.ndarray:
        """Results moved inside by the features that post-processing leaves alone."""
        domain, repaired = self._call.domain, []
        held = (results != domain.tensor(raw).numpy(force=True)).any(0) | ~np.isnan(
            self._level.fixed
        )
        if not held.all():
            first = np.unique(results[:, held], axis=0, return_index=True)[1]
            for X in results[np.sort(first)[:_REPAIRS]]:
                with suppress(InfeasibleError):
                    region = build_region(domain, np.where(held, X, np.nan), len(X))
                    repaired += [] if (moved := project(region, X)) is None else [moved]
        return processed(self._call, np.array(repaired)) if repaired else results[:0]

    def _best(self, X: np.ndarray, part: slice | np.ndarray) -> np.ndarray | None:
        return best_feasible(self._call, self._evaluation, X, self._deadline, part)
