"""A mixed space under a time limit: the levels with the best starts are searched first.

One round of thousands of restarts can take longer than the limit, and would improve none by much.
"""

from collections import defaultdict

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Restarts, SearchResult
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.space.fixed_features import Level

_WAVE = 128  # Restarts, after which a wave takes no further level.


def search_by_level(
    call: Arguments, evaluation: Evaluation, starts: Restarts, deadline: Deadline
) -> SearchResult:
    """Levels that the deadline finds waiting are left out of the result."""
    found: list[SearchResult] = []
    for rows in _waves(starts):
        if found and deadline.passed:
            break
        found.append(search(call, evaluation, starts.take(rows), deadline))
    return SearchResult(
        Restarts.joined([one.ends for one in found]),
        [reason for one in found for reason in one.reasons],
        [result for one in found for result in one.results],
        [size for one in found for size in one.batch_sizes],
    )


def _waves(starts: Restarts) -> list[list[int]]:
    rows: dict[Level, list[int]] = defaultdict(list)
    for i, level in enumerate(starts.levels):
        rows[level].append(i)
    values = np.nan_to_num(starts.values, nan=-np.inf)
    waves: list[list[int]] = [[]]
    for own in sorted(rows.values(), key=lambda own: -values[own].max()):
        if len(waves[-1]) >= _WAVE:
            waves.append([])
        waves[-1] += own
    return list(map(sorted, waves))
