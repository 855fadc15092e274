"""The variables z that a fit's solver moves: the logarithms of the positive hyperparameters.

Lengthscales and variances act by ratios. In the raw parameters the loss's curvature differs by
powers of ten from one to the next, and L-BFGS-B takes hundreds of steps to learn that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from botorch_dbe.adapters.likelihood.constraints import read_constraint
from botorch_dbe.adapters.likelihood.hyperparameters import Hyperparameters
from botorch_dbe.gp.density.program import Node

_SATURATED = 14.0  # A sigmoid is within a millionth of its limit here, which then is a bound.
# Added before the logarithm to a noise, and to what may be 0. While those are small the loss is
# flat in their logarithms, and the solver would creep.
_NEAR_ZERO = 0.05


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


_LINKS: dict[Any, _Link] = {
    None: _Link(lambda raw: raw, lambda u: u, lambda u: 1.0),
    Node.exp: _Link(np.exp, np.log, lambda u: u),
    Node.sigmoid: _Link(expit, logit, lambda u: u * (1.0 - u)),
    Node.softplus: _Link(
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
    """

    def __init__(
        self,
        hyper: Hyperparameters,
        constraints: dict[str, Any],
        lower: np.ndarray,
        upper: np.ndarray,
        logarithmic: bool,
    ) -> None:
        """`constraints` has each parameter's, by name. `lower` and `upper` bound the raw values."""
        self._raw_bounds = lower, upper
        # Where z = log(u + shift), the hyperparameter is offset + factor · u.
        self._shift, self._factor = np.zeros(lower.shape), np.ones(lower.shape)
        self._by_name: dict[str, np.ndarray] = {}
        self._by_link: dict[_Link, np.ndarray] = {}
        self.start, self.lower, self.upper = hyper.read().clip(lower, upper), +lower, +upper
        if not logarithmic:
            return
        with np.errstate(all="ignore"):
            for name, parameter, place in zip(constraints, hyper.parameters, hyper.places):
                form = read_constraint(constraints[name])
                if constraints[name] is not None and form is not None:
                    offset, factor = (hyper.spread(one, parameter) for one in form[1:])
                    self._add(name, place, form.link, offset, factor)

    def _add(self, name: str, place: slice, kind: Any, offset: Any, factor: Any) -> None:
        """Takes logarithms of the entries in `place`, if those are positive."""
        link, raw = _LINKS[kind], self.start[:, place]
        offset, factor = ((one + 0 * raw[:, None])[:, 0] for one in (offset, factor))
        lower, upper = self.lower[:, place], self.upper[:, place]
        shift = np.zeros(raw.shape)
        if kind is Node.sigmoid:
            lower, upper = np.minimum(raw, -_SATURATED), np.maximum(raw, _SATURATED)
            shift = offset / factor
        elif kind is None:
            shift = np.where((lower == 0) | name.endswith("raw_noise"), _NEAR_ZERO, 0.0)
        start, lower, upper = np.log(link.forward(np.array([raw, lower, upper])) + shift)
        in_range = np.isfinite(link.inverse(np.exp(start) - shift)).all()
        if in_range and np.isfinite(start).all() and not np.isnan(lower).any():
            columns = self._by_name[name] = np.arange(place.start, place.stop)
            self._by_link[link] = np.append(self._by_link.get(link, columns[:0]), columns)
            self._shift[:, place], self._factor[:, place] = shift, factor
            self.start[:, place], self.lower[:, place], self.upper[:, place] = start, lower, upper

    def raw(self, rows: Any, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The raw values at the `k x p` points z of the GPs in `rows`, and d raw / dz."""
        if not self._by_link:
            return z, np.ones(z.shape)
        rows = slice(None) if len(self.start) == 1 else list(rows)
        # u = exp(z) - shift
        # d raw / dz = exp(z) / (du / d raw)
        exponential = np.exp(z)
        every_u = exponential - self._shift[rows]
        raw, slopes = z.copy(), np.ones(z.shape)
        for link, columns in self._by_link.items():
            u = every_u.take(columns, 1)
            raw[:, columns] = link.inverse(u)
            slopes[:, columns] = exponential.take(columns, 1) / link.slope(u)
        lower, upper = self._raw_bounds
        return np.minimum(np.maximum(raw, lower[rows]), upper[rows]), slopes

    def columns(self, ending: str) -> np.ndarray:
        """The logarithmic columns of the parameters whose names have this `ending`."""
        found = [columns for name, columns in self._by_name.items() if name.endswith(ending)]
        return np.concatenate([np.empty(0, int), *found])

    def at(self, row: int, columns: np.ndarray, excess: float) -> np.ndarray:
        """The z at which the hyperparameters in `columns` exceed their offsets by `excess`."""
        return np.log(excess / self._factor[row, columns] + self._shift[row, columns])
