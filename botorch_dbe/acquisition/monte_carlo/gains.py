"""What one more point adds to a batch, given samples of the batch's objectives and constraints.

A gain maps `b x 1 x S` samples of the objectives, and then of the constraints, to `b` logarithms of
the expected gain. Its `after` takes one point's `1 x 1 x S` samples into the batch. Before any
point has been taken, a gain is the acquisition function itself, for q = 1.

BoTorch draws new samples for each pick, so that their errors average out over a batch. Ours stay.
To make up for that, a batch that has a point gets `repeats` times the function's samples. The
benchmarks' study `batches` shows the effect of these numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.hypervolume import Cells, hypervolume_utility
from botorch_dbe.acquisition.monte_carlo.sampling import Utility
from botorch_dbe.acquisition.monte_carlo.utilities import log_improvement
from botorch_dbe.acquisition.safe_math import Smoothing
from botorch_dbe.gp.backend import Array, Backend


@dataclass(frozen=True)
class ImprovementGain:
    """The gain of qLogEI and qLogNEI.

    Attributes:
        xp: The array backend.
        smoothing: The function's settings.
        best: `S` values to improve on.
        top: None if the batch's feasible points raise `best`, as for incremental qLogNEI. Otherwise
            `S` values: the batch's largest improvement times its smooth feasibility weight.
    """

    xp: Backend
    smoothing: Smoothing
    best: Array
    top: Array | None

    width = 1  # Array elements for each sample of a point.

    @property
    def repeats(self) -> int:
        return 8 if self.top is None else 2  # BoTorch's estimate of a joint value is noisier.

    def __call__(self, results: Sequence[Array]) -> Array:
        xp, smooth, best = self.xp, self.smoothing, self.best
        y, *constraints = results
        if self.top is not None and constraints:
            # With the weight w: max(w (y - best) - top, 0) = w max(y - top / w - best, 0).
            y = y - self.top / xp.at_least(self._weight(constraints), 1e-30)
        elif self.top is not None:
            best = best + self.top
        return log_improvement(xp, best, smooth, smooth.fat)([y, *constraints])[0]

    def after(self, results: Sequence[Array]) -> "ImprovementGain":
        xp = self.xp
        y, *constraints = (one[0, 0] for one in results)
        if self.top is None:
            counts = _feasible(y > self.best, constraints)
            return replace(self, best=xp.where(counts, y, self.best))
        return replace(self, top=xp.maximum(self.top, (y - self.best) * self._weight(constraints)))

    def repeated(self, times: int) -> "ImprovementGain":
        """For `times` as many samples, which repeat the present ones."""
        top = None if self.top is None else self.xp.tile(self.top, (times,))
        return replace(self, best=self.xp.tile(self.best, (times,)), top=top)

    def _weight(self, constraints: Sequence[Array]) -> Array:
        smooth = self.smoothing
        return safe_math.feasibility(self.xp, constraints, smooth.scales, smooth.fat)[0]


@dataclass(frozen=True)
class HypervolumeGain:
    """The gain of qLogNEHVI.

    Attributes:
        xp: The array backend.
        smoothing: The function's settings.
        lower: `m x C x S` lower ends of the cells that each sample's front leaves undominated.
        upper: Their finite upper ends. Cells without volume pad a sample's list.
    """

    xp: Backend
    smoothing: Smoothing
    lower: Array
    upper: Array

    repeats = 4

    @property
    def width(self) -> int:
        """Array elements for each sample of a point."""
        m, cells, _ = self.lower.shape
        return 1 if self.smoothing.is_compiled(self.xp, m) else cells

    def __call__(self, results: Sequence[Array]) -> Array:
        return self._utility(results)[0]

    @cached_property
    def _utility(self) -> Utility:
        cells = Cells(self.lower, self.upper, self.xp.at_least(self.upper - self.lower, 0.0))
        return hypervolume_utility(self.xp, cells, self.lower.shape[-1], self.smoothing)

    def after(self, results: Sequence[Array]) -> "HypervolumeGain":
        """Cuts what the point y dominates out of each cell.

        Up to m pieces remain. Piece j lies above y in objective j, and below it in the earlier
        ones. A cell that y does not reach is cut at its own lower corner, which leaves it whole.
        """
        xp, lower, upper, m = self.xp, self.lower, self.upper, len(self.lower)
        y = xp.stack([one[0] for one in results[:m]])  # m x 1 x S
        reached = _feasible((y > lower).all(0), [one[0] for one in results[m:]])
        cut = xp.where(reached, y, lower)
        below = xp.minimum(upper, cut)
        lows = [xp.concatenate([lower[:j], cut[j : j + 1], lower[j + 1 :]]) for j in range(m)]
        highs = [xp.concatenate([below[:j], upper[j:]]) for j in range(m)]
        lower, upper = xp.concatenate(lows, 1), xp.concatenate(highs, 1)
        has_volume = (upper > lower).all(0)
        # Each sample's pieces with volume go first, so that the others can be dropped.
        cells = xp.argsort(has_volume * -1.0, 0)[: int(has_volume.sum(0).max())]
        samples = xp.as_indices(xp.from_list(range(lower.shape[-1])))
        upper = xp.where(has_volume, upper, lower)
        return replace(self, lower=lower[:, cells, samples], upper=upper[:, cells, samples])

    def repeated(self, times: int) -> "HypervolumeGain":
        """For `times` as many samples, which repeat the present ones."""
        lower, upper = (self.xp.tile(ends, (times,)) for ends in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)


Gain = ImprovementGain | HypervolumeGain


def _feasible(mask: Array, constraints: Sequence[Array]) -> Array:
    """`mask`, where all constraints hold. A baseline's points count by this hard rule."""
    for constraint in constraints:
        mask = mask & (constraint <= 0)
    return mask
