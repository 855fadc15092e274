"""The Pareto fronts of a batch of sets of points, such as samples of a posterior.

Points are compared with all others in blocks, the most promising first. One that is dominated in
every set leaves. Domination is transitive, so neither step can change the answer.
"""

import numpy as np

MAX_POINTS = 2**14  # In the sets that are worked on together, apart from a longer front.
MAX_COMPARISONS = 2**19  # In one block. Each takes a byte.
MIN_COMPARISONS = 2**14  # A smaller block costs little more than NumPy's calls.


def non_dominated(points: np.ndarray, maximize: bool, deduplicate: bool) -> np.ndarray:
    """The `b x n` mask for `b x n x m` points without NaN. Of equal points, the first stays."""
    b, n, _ = points.shape
    if points.size * n <= MIN_COMPARISONS:
        columns, index = np.ascontiguousarray(points.transpose(2, 0, 1)), np.arange(n)
        return ~_beaten(columns, index, slice(None), maximize, deduplicate)
    mask = np.zeros((b, n), dtype=bool)
    step = max(MAX_POINTS // n, 1)
    for first in range(0, b, step):
        sets = slice(first, first + step)
        index = np.arange(0)
        for start in range(0, n, MAX_POINTS):  # A long set joins its front piece by piece.
            index = np.append(index, np.arange(start, min(start + MAX_POINTS, n)))
            index, on_front = _fronts(points[sets], index, maximize, deduplicate)
        mask[sets, index] = on_front
    return mask


def _fronts(
    points: np.ndarray, index: np.ndarray, maximize: bool, deduplicate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those k of the points at `index` that are on any set's front, and `b x k`: on which."""
    columns = np.ascontiguousarray(points[:, index].transpose(2, 0, 1))
    with np.errstate(all="ignore"):  # An overflow only spoils the order.
        promise = columns.sum((0, 1))
        order = np.argsort(-promise if maximize else promise, kind="stable")
    columns, index = columns.take(order, -1), index[order]
    on_front = np.ones(columns.shape[1:], dtype=bool)
    done, comparisons = 0, MIN_COMPARISONS
    while done < len(index):
        block = slice(done, done + max(comparisons // columns.size, 1))
        on_front &= ~_beaten(columns, index, block, maximize, deduplicate)
        stays = np.logical_or.reduce(on_front, 0)
        done = int(np.count_nonzero(stays[: block.stop]))
        if not stays.all():
            columns, on_front = columns.compress(stays, -1), on_front.compress(stays, -1)
            index = index[stays]
        comparisons = min(4 * comparisons, MAX_COMPARISONS)
    return index, on_front


def _beaten(
    columns: np.ndarray, index: np.ndarray, block: slice, maximize: bool, deduplicate: bool
) -> np.ndarray:
    """`b x k`: which of the `m x b x k` points one in `block` dominates, or repeats earlier."""
    rivals, every = columns[:, :, block, None], columns[:, :, None]
    above, below = (rivals > every).any(0), (rivals < every).any(0)
    better, worse = (above, below) if maximize else (below, above)
    if deduplicate:
        better |= index[block, None] < index
    return np.logical_or.reduce(better > worse, 1)
