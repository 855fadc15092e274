"""The values that discrete features may take, and the moves between them."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch

from botorch_dbe.errors import IndexOutOfRangeError
from botorch_dbe.gp.backend import as_array

_MOST_CATEGORIES = 20  # Of one feature, in one neighbourhood.


@dataclass(frozen=True)
class Grid:
    """Sorted values by feature index. An ordinal feature moves by one, a categorical one freely."""

    ordinal: dict[int, np.ndarray]
    categorical: dict[int, np.ndarray]

    @property
    def values(self) -> dict[int, np.ndarray]:
        return self.ordinal | self.categorical

    def without(self, features: Any) -> "Grid":
        kinds = self.ordinal, self.categorical
        return Grid(*({j: v for j, v in kind.items() if j not in features} for kind in kinds))

    def rounded(self, X: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """To the nearest values; with `rng` at random to either side, unless already on one."""
        X = X.copy()
        for j, values in self.values.items():
            place = np.interp(X[..., j], values, np.arange(len(values)))
            if rng is not None:
                near = np.abs(place - place.round()) < 1e-6
                place = np.where(near, place, np.floor(place) + rng.integers(2, size=place.shape))
            X[..., j] = values[np.ceil(place - 0.5).astype(int)]
        return X

    def neighbours(self, X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`b x d` -> `b x k x d` points that differ in one feature, and which of them exist."""
        moves = []
        for j, values in self.ordinal.items():
            place = np.abs(X[:, j, None] - values).argmin(1)
            moves += [(j, values.take(place + step, mode="clip")) for step in (-1, 1)]
        for j, values in self.categorical.items():
            options = np.broadcast_to(values, (len(X), len(values)))
            if len(values) > _MOST_CATEGORIES:
                options = rng.permuted(options, axis=1)[:, :_MOST_CATEGORIES]
            moves += [(j, column) for column in options.T]
        moved = np.repeat(X[:, None], len(moves), 1)
        for k, (j, column) in enumerate(moves):
            moved[:, k, j] = column
        return moved, (moved != X[:, None]).any(-1)


def parse_grid(discrete_dims: Any, cat_dims: Any, bounds: Any) -> Grid:
    """Its values are rounded to the dtype of `bounds`, which is that of the candidates."""
    grid = Grid(
        _parse(discrete_dims, "discrete_dims", bounds), _parse(cat_dims, "cat_dims", bounds)
    )
    if shared := grid.ordinal.keys() & grid.categorical.keys():
        raise ValueError(
            f"`discrete_dims` and `cat_dims` both have feature {min(shared)}. Keep it in one."
        )
    for j, values in grid.ordinal.items():
        if (ends := bounds[:, j].tolist()) != [values[0], values[-1]]:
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
    result, d = {}, bounds.shape[1]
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
