"""qLogEHVI and qLogNEHVI, on the acquisition function's own box decomposition.

The improvement is a sum over cells and, by inclusion and exclusion, over subsets of the q points.
A subset's volume in a cell is the product over objectives of min(its least gain, the cell's side).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import torch

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.reading import Surrogate
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.heads import smooth
from botorch_dbe.heads.head import Head, scalar
from botorch_dbe.heads.monte_carlo import monte_carlo_head
from botorch_dbe.heads.outcomes import read_etas


@dataclass(frozen=True)
class _Improvement:
    """Arrays over C cells and S samples end in `C x S`, or in `C x 1` if samples share cells.

    Lengths are in units of `tau_relu`, so that a gain is scaled before it is spread over cells.
    """

    xp: Backend
    lower: Array  # objectives x C x S
    log_sides: Array  # objectives x C x S; 0 in the empty cells that pad a sample's list
    log_unit: Array  # C x S: of volume, or -inf for those empty cells
    steps: list[float]  # -1 / η for each constraint
    tau_relu: float
    tau_max: float
    fat: bool
    log_earlier: float = -math.inf  # Improvement that cached pending points have already made.

    def __call__(self, results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        xp, m, (b, q, S) = self.xp, len(self.lower), results[0].shape
        gains, gain_slopes = zip(
            *(
                smooth.log_ramp(xp, y[:, :, None] / self.tau_relu - lower, self.fat)
                for y, lower in zip(results, self.lower)
            )
        )
        feasible = [smooth.log_step(xp, c * by, self.fat) for c, by in zip(results[m:], self.steps)]
        log_feasible = sum(value for value, _ in feasible) if feasible else None
        subsets = [list(s) for size in range(1, q + 1) for s in combinations(range(q), size)]
        logs, slopes = zip(*(self._log_volume(gains, log_feasible, subset) for subset in subsets))

        # No subset has more volume than the best single point, whose terms come first.
        top = xp.amax(xp.stack([xp.amax(log.reshape(b, -1), 1) for log in logs[:q]]), 0)
        top = xp.at_least(top, max(self.log_earlier, -1e308))
        volumes = [xp.exp(log - top[:, None, None]) for log in logs]
        signs = [1.0 if len(subset) % 2 else -1.0 for subset in subsets]
        total = sum(sign * volume.reshape(b, -1).sum(1) for sign, volume in zip(signs, volumes))
        total = total + S * xp.exp(self.log_earlier - top)

        def pullback() -> list[Array]:
            by_gains = [xp.zeros_like(gain) for gain in gains]
            by_feasible = xp.zeros_like(results[0])
            for subset, sign, volume, slope in zip(subsets, signs, volumes, slopes):
                by_log = volume * (sign / total)[:, None, None]
                for by_gain, one in zip(by_gains, slope()):
                    for place, i in enumerate(subset):
                        by_gain[:, i] += by_log * one[:, place]
                for i in subset if feasible else ():
                    by_feasible[:, i] += by_log.sum(1)
            return [
                *(
                    (by * slope()).sum(2) / self.tau_relu
                    for by, slope in zip(by_gains, gain_slopes)
                ),
                *(by * by_feasible * slope() for (_, slope), by in zip(feasible, self.steps)),
            ]

        return top + xp.log(total / S), pullback

    def _log_volume(
        self, gains: Sequence[Array], log_feasible: Array | None, subset: list[int]
    ) -> tuple[Array, Callable[[], list[Array]]]:
        """`b x C x S`, and its slopes by the subset's log gains in each objective."""
        xp = self.xp
        log, parts = self.log_unit, []
        for gain, log_side in zip(gains, self.log_sides):
            least, least_slope = gain[:, subset[0]], None
            if len(subset) > 1:
                members = -xp.stack([gain[:, i] for i in subset], 1)
                negated, least_slope = smooth.maximum(xp, members, self.tau_max, self.fat)
                least = -negated
            side, side_slope = smooth.minimum_with(xp, least, log_side, self.tau_max, self.fat)
            log = log + side
            parts.append((side_slope, least_slope))
        if log_feasible is not None:
            log += sum(log_feasible[:, i, None] for i in subset)
        return log, lambda: [
            outer()[:, None] if inner is None else outer()[:, None] * inner()
            for outer, inner in parts
        ]


def _read_improvement(acqf: Any, surrogate: Surrogate) -> _Improvement:
    lower, upper = acqf.cell_lower_bounds, acqf.cell_upper_bounds
    if lower.ndim > 3 or not isinstance(acqf.fat, bool):
        raise Unsupported("the cells have batch dimensions, or `fat` differs between constraints")
    sides = upper.clamp_max(1e10 if surrogate.dtype == torch.float64 else 1e8) - lower
    xp = surrogate.xp
    lower, sides = (
        xp.from_torch(t.reshape(-1, *t.shape[-2:]).permute(2, 1, 0).contiguous())
        for t in (lower, sides)
    )
    in_use, tau = (sides > 0).all(0), scalar(acqf.tau_relu, "tau_relu")
    return _Improvement(
        xp=xp,
        lower=lower / tau,
        log_sides=xp.log(xp.where(in_use, sides / tau, 1.0)),
        log_unit=xp.where(in_use, xp.full_like(sides[0], len(sides) * math.log(tau)), -math.inf),
        steps=[-1 / eta for eta in read_etas(getattr(acqf, "eta", 0), len(acqf.constraints or ()))],
        tau_relu=tau,
        tau_max=scalar(acqf.tau_max, "tau_max"),
        fat=acqf.fat,
    )


def _head(acqf: Any, surrogate: Surrogate, q: int, utility: _Improvement, **parts: Any) -> Head:
    parts |= {"objective": acqf.objective, "constraints": acqf.constraints}
    joint = q + (0 if parts["pending"] is None else len(parts["pending"]))
    # The pullback keeps every subset's arrays, so they count towards the width.
    width = utility.lower.shape[1] * max(2**joint // (4 * joint), 1)
    return monte_carlo_head(acqf, surrogate, q, utility, width=width, **parts)


def log_ehvi(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    return _head(acqf, surrogate, q, _read_improvement(acqf, surrogate), pending=acqf.X_pending)


def log_noisy_ehvi(acqf: Any, surrogate: Surrogate, q: int) -> Head:
    utility, pending = _read_improvement(acqf, surrogate), acqf.X_pending
    if pending is not None and acqf.cache_pending:  # The first ones may be in the baseline.
        pending = pending[len(acqf.X_baseline) - len(acqf._X_baseline) :]
    if not acqf.incremental_nehvi:
        utility = replace(utility, log_earlier=scalar(acqf._prev_nehvi.log(), "_prev_nehvi"))
    return _head(acqf, surrogate, q, utility, pending=pending, noisy=True)
