"""The variables z that a fit's solver moves: the logarithms of the positive hyperparameters.

Lengthscales and variances act by ratios. In the raw parameters the loss's curvature differs by
powers of ten from one to the next, and L-BFGS-B takes hundreds of steps to learn that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, logit

from botorch_dbe.adapters.likelihood.layout import Constraint, Layout, read_constraint
from botorch_dbe.adapters.likelihood.units import Units

_SATURATED = 1e-6  # A sigmoid never reaches an end of its interval. We stop this share of it short.
_MAX_RATIO = 1e20  # Of a hyperparameter to its unit. The loss is flat long before it.
# Added before the logarithm to a noise, and to what may be 0. While those are small the loss is
# flat in their logarithms, and the solver would creep. It shrinks with small outcomes' variance.
_NEAR_ZERO = 0.05
_OFF_SCALE = np.log(30.0)  # In z, from the typical value.
_NEAR_ONE = 2.0  # The logarithms of GPyTorch's and BoTorch's defaults are smaller than this.


class _Link(NamedTuple):
    """A hyperparameter is offset + factor · u, where u is a function of its raw value.

    Attributes:
        forward: From raw to u.
        inverse: From u to raw.
        slope: From u to du / d raw.
    """

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], Any]


_LINKS: dict[str | None, _Link] = {
    None: _Link(lambda raw: raw, lambda u: u, lambda u: 1.0),
    "exp": _Link(np.exp, np.log, lambda u: u),
    "sigmoid": _Link(expit, logit, lambda u: u * (1.0 - u)),
    "softplus": _Link(
        lambda raw: np.logaddexp(raw, 0.0),
        lambda u: u + np.log(-np.expm1(-u)),
        lambda u: -np.expm1(-u),
    ),
}


class Coordinates:
    """Maps between z and the raw parameters, for B independent GPs with p of them each.

    Attributes:
        start: `B x p`, the z at which the fit starts.
        lower: `B x p` lower bounds of z.
        upper: `B x p` upper bounds of z.
        typical: `B x p`, a start in the data's units.
    """

    def __init__(
        self,
        hyper: Layout,
        constraints: dict[str, Any],
        lower: np.ndarray,
        upper: np.ndarray,
        units: Units | None,
    ) -> None:
        """`constraints` has each parameter's, by name. `lower` and `upper` bound the raw values.

        Without `units`, z is the raw parameters.
        """
        self._raw_bounds = lower, upper
        # Where z = log(u + shift), the hyperparameter is offset + factor · u.
        self._shift, self._factor = np.zeros(lower.shape), np.ones(lower.shape)
        self._width = np.ones(lower.shape)  # Elsewhere, raw = width · z.
        self._by_name: dict[str, np.ndarray] = {}
        self._by_link: dict[_Link, np.ndarray] = {}
        self.start, self.lower, self.upper = hyper.read().clip(lower, upper), +lower, +upper
        self._is_unset, self._is_unusual = self.start == 0.0, np.zeros(lower.shape, bool)
        self.typical = np.full(lower.shape, np.nan)
        if units is None:
            return
        with np.errstate(all="ignore"):
            # The outcomes' standard deviation as a power of ten, so 1 if they are standardized.
            decade = 10.0 ** np.round(0.5 * np.log10(units.variances[:, None]))
            decade[~(decade > 0.0)] = 1.0
            limits = _limits(units, hyper.parameters[0].dtype)
            for name, parameter, place in zip(constraints, hyper.parameters, hyper.places):
                if (form := read_constraint(constraints[name])) is None:
                    continue
                zeros = np.zeros((hyper.count, 1, place.stop - place.start))
                offset, factor = ((hyper.spread(one, parameter) + zeros)[:, 0] for one in form[1:])
                form, typical = Constraint(form.link, offset, factor), units.typical[:, place]
                if constraints[name] is not None and self._add(name, place, form, limits, decade):
                    self.typical[:, place] = np.log(typical / factor + self._shift[:, place])
                    continue
                self.typical[:, place] = _LINKS[form.link].inverse((typical - offset) / factor)
                if form.link is None:
                    is_mean = name.endswith("raw_constant")
                    self._width[:, place] = decade if is_mean else units.widths[:, place]
        for z in (self.start, self.lower, self.upper, self.typical):
            z /= self._width
        self._is_unusual = np.abs(self.typical + np.log(self._factor)) > _OFF_SCALE
        known = np.isfinite(self.typical)
        self.typical = np.where(known, self.typical, self.start).clip(self.lower, self.upper)

    def _add(
        self, name: str, place: slice, form: Constraint, limits: np.ndarray, decade: np.ndarray
    ) -> bool:
        """Takes logarithms of the entries in `place` if those are positive, and says whether."""
        (kind, offset, factor), link = form, _LINKS[form.link]
        raw = self.start[:, place], self.lower[:, place], self.upper[:, place]
        start, lower, upper = link.forward(np.array(raw))
        shortest, largest, least, most = limits[:, :, place]
        shift = np.zeros(start.shape)
        if kind == "sigmoid":
            shift, upper = offset / factor, 1.0 - _SATURATED
            lower = _SATURATED * np.minimum(shift, 1.0)
        elif kind is None:
            may_vanish = (lower == 0) | name.endswith("raw_noise")
            shift = np.where(may_vanish, _NEAR_ZERO * np.minimum(decade, 1.0) ** 2, 0.0)
        if not (lower + shift >= 0.0).all():
            return False
        least = np.maximum(least, shortest - offset) / factor
        most = np.minimum(most, largest - offset) / factor
        lower = np.minimum(np.maximum(lower, least), start)
        upper = np.maximum(np.minimum(upper, most), start)
        start, lower, upper = np.log(np.array([start, lower, upper]) + shift)
        if not np.isfinite(start + link.inverse(np.exp(start) - shift)).all():
            return False
        columns = self._by_name[name] = np.arange(place.start, place.stop)
        self._by_link[link] = np.append(self._by_link.get(link, columns[:0]), columns)
        self._shift[:, place], self._factor[:, place] = shift, factor
        self.start[:, place], self.lower[:, place], self.upper[:, place] = start, lower, upper
        return True

    def raw(self, rows: Any, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The raw values at the `k x p` points z of the GPs in `rows`, and d raw / dz."""
        rows = slice(None) if len(self.start) == 1 else list(rows)
        slopes = np.full(z.shape, self._width[rows])
        raw = z * slopes
        if not self._by_link:
            return raw, slopes
        # u = exp(z) - shift
        # d raw / dz = exp(z) / (du / d raw)
        exponential = np.exp(z)
        every_u = exponential - self._shift[rows]
        for link, columns in self._by_link.items():
            u = every_u.take(columns, 1)
            raw[:, columns] = link.inverse(u)
            slopes[:, columns] = exponential.take(columns, 1) / link.slope(u)
        lower, upper = self._raw_bounds
        return np.minimum(np.maximum(raw, lower[rows]), upper[rows]), slopes

    def is_off_scale(self, row: int, useless: bool) -> bool:
        """Whether the start of the GP in `row` is far from the data's units, and only by default.

        Another value is the caller's or an earlier fit's. It counts only if the fit is `useless`
        and the data's unit is far from 1.
        """
        start = self.start[row]
        is_far = np.abs(start - self.typical[row]) > _OFF_SCALE
        if not is_far.any():
            return False
        is_default = self._is_unset[row] | (np.abs(start + np.log(self._factor[row])) < _NEAR_ONE)
        return bool((is_far & (is_default | (useless & self._is_unusual[row]))).any())

    def columns(self, ending: str) -> np.ndarray:
        """The logarithmic columns of the parameters whose names have this `ending`."""
        found = [columns for name, columns in self._by_name.items() if name.endswith(ending)]
        return np.concatenate([np.empty(0, int), *found])

    def at(self, row: int, columns: np.ndarray, excess: float) -> np.ndarray:
        """The z at which the hyperparameters in `columns` exceed their offsets by `excess`."""
        return np.log(excess / self._factor[row, columns] + self._shift[row, columns])


def _limits(units: Units, dtype: torch.dtype) -> np.ndarray:
    """`4 x B x p`: the shortest and the largest values, and the range of a value's excess.

    A hyperparameter's unit may be its typical value, the outcomes' variance, or 1 as for a prior.
    """
    variances = np.where(units.variances > 0.0, units.variances, 1.0)[:, None]
    size, info = np.abs(units.typical), torch.finfo(dtype)
    least = np.fmin(size, np.minimum(variances, 1.0)) / _MAX_RATIO
    most = np.fmax(size, np.maximum(variances, 1.0)) * _MAX_RATIO
    excess = np.maximum(least, info.tiny), np.minimum(most, info.max / 2)
    return np.array([units.shortest, units.largest, *excess])
