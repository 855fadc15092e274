"""A mixed batch under constraints between its points, which cannot be chosen one by one.

Each point is assigned an entry of `fixed_features_list`. Point by point, we optimize the whole
batch for every entry that the point could take, and keep the best.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
from torch import Tensor

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.step import optimize_step
from botorch_dbe.problem.levels import Level
from botorch_dbe.problem.region import build_region

_BEGINNINGS = 8  # Assignments to begin from, while the nonlinear constraints refuse them.
_MOST_REGIONS = 5000  # Built in the search for them.


def jointly_assigned(call: Arguments, acqf: Any, deadline: Deadline) -> tuple[Tensor, Tensor]:
    """`q x d` candidates and their value, of shape `1`."""
    entries = np.array([level.fixed[0] for level in call.levels])
    for fixed in islice(_assignments(call, entries), _BEGINNINGS):
        best, value = None, -np.inf
        for i in range(call.q):
            if best is not None and deadline.passed:
                break
            levels = [_level(call, fixed, i, entry, best) for entry in entries]
            with suppress(InfeasibleError):
                found = optimize_step(
                    replace(call, levels=levels), acqf, deadline.share(call.q - i)
                )
                if found.feasible.any():
                    found.require_one()
                if found.scores[row := int(found.scores.argmax())] > value:
                    best, value, fixed = found.X[row], found.scores[row], found.levels[row].fixed
        if best is not None:
            return call.domain.tensor(best), call.domain.tensor(np.array([value]))
    raise InfeasibleError(
        f"No batch of {call.q} entries of `fixed_features_list` was found that satisfies the "
        "constraints between points. Relax them, or add entries."
    )


def _level(
    call: Arguments, fixed: np.ndarray, i: int, entry: np.ndarray, best: np.ndarray | None
) -> Level:
    """With `entry` for point i. The `best` batch so far is a start, if it has that entry there."""
    kept = best is not None and np.array_equal(fixed[i], entry, equal_nan=True)
    fixed = np.concatenate([fixed[:i], entry[None], fixed[i + 1 :]])
    given = best[None] if kept and best is not None else None
    return Level(call.domain, fixed, given, max(level.wanted for level in call.levels))


def _assignments(call: Arguments, entries: np.ndarray) -> Iterator[np.ndarray]:
    """`q x d` fixed values that the linear constraints allow, depth first and in random order."""
    rng, built = call.randomness.numpy(), count()

    def completed(fixed: np.ndarray, i: int) -> Iterator[np.ndarray]:
        for entry in rng.permutation(entries):
            if next(built) >= _MOST_REGIONS:
                return
            fixed = np.concatenate([fixed[:i], entry[None], fixed[i + 1 :]])
            try:
                build_region(call.domain, fixed, call.q)
            except InfeasibleError:
                continue
            yield from [fixed] if i + 1 == call.q else completed(fixed, i + 1)

    return completed(np.full((call.q, call.domain.d), np.nan), 0)
