"""Searches the entries of `fixed_features_list` under a time limit, the most promising first.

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

_GROUP_SIZE = 128  # Restarts, after which a group takes no further level.


def search_by_level(
    call: Arguments, evaluation: Evaluation, starts: Restarts, deadline: Deadline
) -> SearchResult:
    """Searches groups of levels in turn. Those still waiting at the deadline are left out."""
    found: list[SearchResult] = []
    for rows in _groups(starts):
        if found and deadline.passed:
            break
        found.append(search(call, evaluation, starts.take(rows), deadline))
    return SearchResult.joined(found)


def _groups(starts: Restarts) -> list[list[int]]:
    """The rows of `starts` in groups of whole levels, ordered by the value of their best start."""
    rows: dict[Level, list[int]] = defaultdict(list)
    for i, level in enumerate(starts.levels):
        rows[level].append(i)
    values = np.nan_to_num(starts.values, nan=-np.inf)
    groups: list[list[int]] = [[]]
    for level_rows in sorted(rows.values(), key=lambda level_rows: -values[level_rows].max()):
        if len(groups[-1]) >= _GROUP_SIZE:
            groups.append([])
        groups[-1] += level_rows
    return list(map(sorted, groups))
