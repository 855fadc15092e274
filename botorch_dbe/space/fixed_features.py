"""Fixed features. A level is one set of fixed values, with the restarts that share it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import index
from typing import Any

import numpy as np

from botorch_dbe.errors import IndexOutOfRangeError
from botorch_dbe.gp.backend import as_array
from botorch_dbe.space.domain import Domain
from botorch_dbe.space.region import Region, build_region


@dataclass(eq=False)
class Level:
    """
    Attributes:
        fixed: `1 x d` or `q x d`, with NaN where a feature is free.
        given: The caller's starts, `k x q x d`.
        wanted: How many more starts to find.
    """

    domain: Domain
    fixed: np.ndarray
    given: np.ndarray | None
    wanted: int
    _regions: dict[int, Region] = field(default_factory=dict)

    def region(self, q: int) -> Region:
        if q not in self._regions:
            self._regions[q] = build_region(self.domain, self.fixed, q)
        return self._regions[q]

    @property
    def features(self) -> dict[int, Any]:
        """The fixed values in BoTorch's form."""
        return {
            j: float(column[0]) if len(column) == 1 else self.domain.tensor(column[None].copy())
            for j, column in enumerate(self.fixed.T)
            if not np.isnan(column[0])
        }


def parse_fixed(features: Any, name: str, b: int, q: int, d: int) -> np.ndarray:
    """`(1 or b) x (1 or q) x d`, with NaN where a feature is free."""
    if not isinstance(features, Mapping | None):
        raise ValueError(f"`{name}` is {features!r}. Pass a dictionary from index to value.")
    columns: dict[int, np.ndarray] = {}
    for key, value in (features or {}).items():
        column = _column(value, f"`{name}[{key}]`", b, q)
        if not np.array_equal(columns.setdefault(_index(key, name, d), column), column):
            raise ValueError(f"`{name}` gives feature {key} two values. Keep one of them.")
    fixed = np.full((*np.broadcast_shapes((1, 1), *(c.shape for c in columns.values())), d), np.nan)
    for j, column in columns.items():
        fixed[..., j] = column
    return fixed


def _index(key: Any, name: str, d: int) -> int:
    try:
        if -d <= index(key) < d:
            return index(key) % d
    except TypeError:
        pass
    raise IndexOutOfRangeError(
        f"`{name}` has the index {key!r}, but there are {d} features. Use whole numbers from "
        f"{-d} to {d - 1}."
    )


def _column(value: Any, name: str, b: int, q: int) -> np.ndarray:
    try:
        column = as_array(value)
    except (TypeError, ValueError):
        column = np.array(np.nan)
    if np.isfinite(column).all() and (column.size == 1 or column.shape in ((b,), (b, q), (1, q))):
        return column.reshape(len(column) if column.size > 1 else 1, -1)
    raise ValueError(
        f"{name} is {value!r}. Pass a finite number, or a tensor of shape ({b},) or ({b}, {q}) "
        "with values for each restart."
    )


def make_levels(
    domain: Domain, fixed: np.ndarray, given: np.ndarray | None, total: int, name: str
) -> list[Level]:
    """Levels for `total` restarts, of which the first have the `given` starts, called `name`."""
    known = 0 if given is None else len(given)
    if given is not None:
        given = domain.admit(given, fixed[:known], name)
    if len(fixed) == 1:
        return [Level(domain, fixed[0], given, total - known)]
    return [
        Level(
            domain,
            one,
            given[i : i + 1] if given is not None and i < known else None,
            int(i >= known),
        )
        for i, one in enumerate(fixed)
    ]
