"""BoTorch's `fixed_features`, checked, and the grouping of restarts by their fixed values.

A level is one set of fixed values, with the restarts that share it. `optimize_acqf_mixed` has a
level for each entry of `fixed_features_list`; a plain `optimize_acqf` usually has just one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import index
from typing import Any

import numpy as np

from botorch_dbe.errors import IndexOutOfRangeError, InfeasibleError
from botorch_dbe.gp.backend import as_array
from botorch_dbe.space.domain import Domain
from botorch_dbe.space.region import Region, build_region


@dataclass(eq=False)
class FixedFeatures:
    """One set of fixed values, and the starts that it has or needs.

    Attributes:
        domain: The bounds and constraints of the call.
        fixed: `1 x d` or `q x d`, with NaN where a feature is free.
        given: The caller's starts, `k x q x d`, or None.
        num_new_starts: How many more starts to find.
    """

    domain: Domain
    fixed: np.ndarray
    given: np.ndarray | None
    num_new_starts: int
    _regions: dict[int, Region] = field(default_factory=dict)
    _narrowed: dict[bytes, "FixedFeatures | None"] = field(default_factory=dict, init=False)

    def region(self, q: int) -> Region:
        """What the fixed values leave of the domain, for batches of `q` points."""
        if q not in self._regions:
            self._regions[q] = build_region(self.domain, self.fixed, q)
        return self._regions[q]

    def narrowed(self, X: np.ndarray, held: np.ndarray) -> "FixedFeatures | None":
        """With the entries `held` of the `q x d` batch `X` fixed too, or None if infeasible."""
        fixed = np.where(held & np.isnan(self.fixed), X, self.fixed)
        key = fixed.tobytes()
        if key not in self._narrowed:
            self._narrowed[key] = level = FixedFeatures(self.domain, fixed, None, 0)
            try:
                level.region(len(X))
            except InfeasibleError:
                self._narrowed[key] = None
        return self._narrowed[key]

    @property
    def num_restarts(self) -> int:
        return self.num_new_starts + (0 if self.given is None else len(self.given))

    @property
    def features(self) -> dict[int, Any]:
        """The fixed values in BoTorch's form."""
        features: dict[int, Any] = {}
        for j, column in enumerate(self.fixed.T):
            if np.isnan(column[0]):
                continue
            if len(column) == 1:
                features[j] = float(column[0])
            else:
                features[j] = self.domain.tensor(column[None].copy())
        return features


def parse_fixed(features: Any, name: str, b: int, q: int, d: int) -> np.ndarray:
    """The dictionary `features` as `(1 or b) x (1 or q) x d`, with NaN where a feature is free."""
    if not isinstance(features, Mapping | None):
        raise ValueError(f"`{name}` is {features!r}. Pass a dictionary from index to value.")
    columns: dict[int, np.ndarray] = {}
    for key, value in (features or {}).items():
        column = _column(value, f"`{name}[{key}]`", b, q)
        earlier = columns.setdefault(_index(key, name, d), column)
        if not np.array_equal(earlier, column):
            raise ValueError(f"`{name}` gives feature {key} two values. Keep one of them.")
    shape = np.broadcast_shapes((1, 1), *(column.shape for column in columns.values()))
    fixed = np.full((*shape, d), np.nan)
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
    """One feature's fixed values, as `(1 or b) x (1 or q)`."""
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
) -> list[FixedFeatures]:
    """Levels for `total` restarts, of which the first have the `given` starts, called `name`."""
    known = 0 if given is None else len(given)
    if given is not None:
        given = domain.check_starts(given, fixed[:known], name)
    if len(fixed) == 1:
        return [FixedFeatures(domain, fixed[0], given, total - known)]
    # Each restart has fixed values of its own, and so is a level.
    starts: Any = [] if given is None else given[:, None]
    levels = [FixedFeatures(domain, values, start, 0) for values, start in zip(fixed, starts)]
    return levels + [FixedFeatures(domain, values, None, 1) for values in fixed[known:]]
