"""The task column of a multi-task model: adding it, numbering its values, and tables by task."""

from collections.abc import Sequence

import torch

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, zero_pullback


def padded(xp: Backend, table: Array) -> Array:
    """With one more entry along each axis, NaN, for the tasks that do not exist."""
    result = xp.zeros([size + 1 for size in table.shape]) + torch.nan
    result[(slice(-1),) * table.ndim] = table
    return result


def task_indices(xp: Backend, values: Array, table: Array) -> Array:
    """The indices of the tasks `values` in a padded `table`.

    An unknown task gets the NaN entry. The evaluator then asks the model, which raises its own
    error.
    """
    last = len(table) - 1
    return xp.as_indices(xp.where((values >= 0) & (values < last), values, last))


def by_task(xp: Backend, column: int, values: Array) -> Differentiable:
    """`b x q x d` points -> the `b x q` entries of `values` for the tasks in their `column`."""
    table = padded(xp, values)

    def look_up(Z: Array) -> tuple[Array, Pullback]:
        return table[task_indices(xp, Z[..., column], table)], zero_pullback

    return look_up


def with_tasks(xp: Backend, column: int, tasks: Sequence[int]) -> Differentiable:
    """`b x q x d` -> `b x (m q) x (d + 1)`: all points with the first of m tasks, and so on."""
    values = xp.from_list(tasks)[:, None, None]

    def step(X: Array) -> tuple[Array, Pullback]:
        b, q, d = X.shape
        each = xp.broadcast_to(X[:, None], (b, len(tasks), q, d))
        task = xp.broadcast_to(values, (b, len(tasks), q, 1))
        Z = xp.concatenate([each[..., :column], task, each[..., column:]], -1)

        def pullback(by: Array) -> Array:
            # Drop the task feature, and add up the m copies of each point.
            by_each = xp.concatenate([by[..., :column], by[..., column + 1 :]], -1)
            return by_each.reshape(b, -1, q, d).sum(1)

        return Z.reshape(b, -1, d + 1), pullback

    return step


def numbered_tasks(xp: Backend, column: int, numbers: Array, check_only: bool) -> Differentiable:
    """Replaces each value of the task feature by its entry of `numbers`.

    An unknown task becomes NaN. With `check_only`, known tasks keep their values.
    """
    number = by_task(xp, column, numbers)

    def step(X: Array) -> tuple[Array, Pullback]:
        tasks = number(X)[0][..., None]
        if check_only:
            return X + 0.0 * tasks, lambda by: by

        def put(array: Array, middle: Array) -> Array:
            return xp.concatenate([array[..., :column], middle, array[..., column + 1 :]], -1)

        def pullback(by: Array) -> Array:
            return put(by, xp.zeros_like(tasks))

        return put(X, tasks), pullback

    return step
