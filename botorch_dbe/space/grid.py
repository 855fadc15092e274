"""The discrete features of a mixed space: their values, rounding to them, and their neighbours.

They come from `discrete_dims` and `cat_dims` of `optimize_acqf_mixed_alternating`.
"""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch

from botorch_dbe.errors import IndexOutOfRangeError
from botorch_dbe.gp.backend import as_array

_MAX_CATEGORIES = 20  # Of one feature, in one neighbourhood.


@dataclass(frozen=True)
class Grid:
    """The sorted values of each discrete feature, by feature index.

    Attributes:
        ordinal: Features whose neighbours are the next value up and down.
        categorical: Features whose neighbours are all their other values.
        one_hot: Groups of features of which one is 1 and the others are 0. Each is a category.
    """

    ordinal: dict[int, np.ndarray]
    categorical: dict[int, np.ndarray]
    one_hot: Sequence[np.ndarray] = ()

    @property
    def values(self) -> dict[int, np.ndarray]:
        return self.ordinal | self.categorical

    @property
    def columns(self) -> list[int]:
        """The indices of all discrete features."""
        return [*self.values, *(j for group in self.one_hot for j in group.tolist())]

    def without(self, features: Any) -> "Grid":
        """The grid of the features whose indices are not in `features`."""
        ordinal = {j: values for j, values in self.ordinal.items() if j not in features}
        categorical = {j: values for j, values in self.categorical.items() if j not in features}
        return Grid(ordinal, categorical)

    def rounded(self, X: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Round `... x d` points to the nearest values, or with `rng` to either side at random."""
        X = X.copy()
        for j, values in self.values.items():
            position = np.interp(X[..., j], values, np.arange(len(values)))
            if rng is not None:
                near = np.abs(position - position.round()) < 1e-6
                position = np.where(
                    near, position, np.floor(position) + rng.integers(2, size=position.shape)
                )
            X[..., j] = values[np.ceil(position - 0.5).astype(int)]
        for group in self.one_hot:
            X[..., group] = np.eye(len(group))[X[..., group].argmax(-1)]
        return X

    def neighbours(self, X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`b x d` -> `b x k x d` points moved in one feature, and `b x k`: which really moved."""
        moves: list[tuple[Any, np.ndarray]] = []
        for j, values in self.ordinal.items():
            position = np.abs(X[:, j, None] - values).argmin(1)
            moves += [(j, values.take(position + step, mode="clip")) for step in (-1, 1)]
        for j, values in self.categorical.items():
            options = np.broadcast_to(values, (len(X), len(values)))
            if len(values) > _MAX_CATEGORIES:
                options = rng.permuted(options, axis=1)[:, :_MAX_CATEGORIES]
            moves += [(j, column) for column in options.T]
        moves += [(group, row) for group in self.one_hot for row in np.eye(len(group))]
        moved = np.repeat(X[:, None], len(moves), 1)
        for k, (j, column) in enumerate(moves):
            moved[:, k, j] = column
        return moved, (moved != X[:, None]).any(-1)


def parse_grid(discrete_dims: Any, cat_dims: Any, bounds: Any) -> Grid:
    """Check both arguments, and round their values to the candidates' dtype, that of `bounds`."""
    grid = Grid(
        _parse(discrete_dims, "discrete_dims", bounds), _parse(cat_dims, "cat_dims", bounds)
    )
    shared = grid.ordinal.keys() & grid.categorical.keys()
    if shared:
        raise ValueError(
            f"`discrete_dims` and `cat_dims` both have feature {min(shared)}. Keep it in one."
        )
    for j, values in grid.ordinal.items():
        ends = bounds[:, j].tolist()
        if ends != [values[0], values[-1]]:
            raise ValueError(
                f"`discrete_dims[{j}]` runs from {values[0]} to {values[-1]}, but `bounds` has "
                f"{ends} there. Make the bounds its least and greatest value."
            )
    return grid


def _parse(given: Any, name: str, bounds: Any) -> dict[int, np.ndarray]:
    if given is None or (isinstance(given, Sized) and not len(given)):
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"`{name}` is {given!r}. Pass a dictionary from feature index to values.")
    d = bounds.shape[1]
    result = {}
    for j, listed in given.items():
        if not isinstance(j, Integral) or not 0 <= int(j) < d:
            raise IndexOutOfRangeError(
                f"`{name}` has the index {j!r}, but there are {d} features. Use whole numbers "
                f"from 0 to {d - 1}."
            )
        try:
            values = as_array(torch.tensor([float(one) for one in listed], dtype=bounds.dtype))
        except (TypeError, ValueError):
            values = np.empty(0)
        if not len(values) or not np.isfinite(values).all():
            raise ValueError(f"`{name}[{j}]` is {listed!r}. Pass a list of finite numbers.")
        result[int(j)] = np.unique(values)
    return result
