"""A second look, where post-processing takes a result out of the region or repeats a point.

The function is a black box, so we pass it points scattered around the solver's last one, and keep
the best that it maps to a feasible, new point.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.multi_objective.base import MultiObjectiveMCAcquisitionFunction

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.pipeline.settling import processed
from botorch_dbe.problem.levels import Level
from botorch_dbe.problem.projection import project
from botorch_dbe.problem.region import build_region

_SPREADS = np.geomspace(1e-3, 0.5, 512)[:, None, None]  # In widths of the region, nearest first.
_ALL_POINTS = slice(None)
_LOOKS = 4  # Results with the highest values that get one, or more while none is feasible.
_REPAIRS = 8  # Scattered points for which the other features make up for the processed ones.
# A repeat adds nothing to a best sample or a hypervolume, whatever their smoothing makes of it.
_NO_USE_FOR_REPEATS = SampleReducingMCAcquisitionFunction, MultiObjectiveMCAcquisitionFunction


def look_nearby(
    call: Arguments,
    evaluation: Evaluation,
    ends: Restarts,
    X: np.ndarray,
    feasible: np.ndarray,
    deadline: Deadline,
) -> None:
    """Improves the settled points `X`, and `feasible`, in place."""
    plain = processed(call, ends.X)
    spoilt = ~call.domain.feasibility(plain)[0] | _repeated(call, plain).any(1)
    seen: set[bytes] = set()
    for i in np.argsort(-ends.values, kind="stable"):
        if not spoilt[i] or (key := plain[i].tobytes()) in seen:
            continue
        if feasible.any() and (len(seen) >= _LOOKS or deadline.passed):
            break
        seen.add(key)
        look = _Look(call, evaluation, ends.levels[i], deadline)
        if (found := look.around(ends.X[i], plain[i], X[i] if feasible[i] else None)) is not None:
            X[i], feasible[i] = found, True


def best_row(call: Arguments, acqf: Any, X: np.ndarray, scores: np.ndarray) -> int:
    """By score, and after post-processing also by the number of repeated points."""
    if call.post_processing_func is None:
        return int(scores.argmax())
    keys = [_repeated(call, X).sum(1), -scores]  # The last one counts first.
    if isinstance(acqf, _NO_USE_FOR_REPEATS):
        keys.reverse()
    return int(np.lexsort([*keys, scores == -np.inf])[0])


def _repeated(call: Arguments, X: np.ndarray) -> np.ndarray:
    """`b x q`: which of the call's q points equal one before them."""
    X = X[:, : call.q]
    repeated = np.tril((X[:, :, None] == X[:, None]).all(-1), -1).any(-1)
    if call.earlier is not None:
        repeated |= (X[:, :, None] == call.earlier).all(-1).any(-1)
    return repeated


class _Look:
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
            repeated = _repeated(self._call, X[None])[0]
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


def best_feasible(
    call: Arguments,
    evaluation: Evaluation,
    X: np.ndarray,
    deadline: Deadline,
    part: slice | np.ndarray = _ALL_POINTS,
) -> np.ndarray | None:
    """The best of the q-batches in `X` whose points `part` are feasible; of equals, the first."""
    if len(X):
        X = X[np.sort(np.unique(X, axis=0, return_index=True)[1])]
        X = X[call.domain.feasibility(X[:, part], True)[0]]
    if not len(X):
        return None
    chunked = Chunked(evaluation.evaluator(X), call.options.init_batch_limit, deadline)
    values, _ = chunked(X, False, need_one=True)
    return X[best_row(call, evaluation.acqf, X, np.where(np.isfinite(values), values, -np.inf))]
