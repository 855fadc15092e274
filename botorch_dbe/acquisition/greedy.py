"""A batch from a list of rows, one pick at a time, each with the largest expected gain.

The picks come first in the joint sample, so their samples stay as they are, and a row's posterior
needs one rank-one update for each pick. A row's expected gain can only fall as the batch grows. So
the rows are sorted into blocks, and a block waits while its last known gain is below another's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.monte_carlo.gains import Gain
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.point_lists import PointLists, Projected

# Array elements (64 MB) for the posteriors that are kept. Blocks beyond that, which have the lowest
# gains, are projected anew whenever their turn comes.
BUDGET = 2**23


class _Output:
    """One output's samples, given those at the baseline and at the picks so far."""

    def __init__(self, lists: PointLists, base: Array) -> None:
        self.lists = lists
        self.picks: Projected | None = None
        self._base = base  # Its last row serves every candidate.

    def samples(self, points: Projected) -> Array:
        """`b x 1 x S`, at points that are conditioned on all picks."""
        xp = self.lists.xp
        deviation = xp.sqrt(xp.at_least(points.unexplained, 0.0))
        factors = xp.concatenate([points.mean[:, None], points.loadings, deviation[:, None]], 1)
        return xp.product(factors, self._base)[:, None]

    def add(self, x: Array, innovations: Array, nugget: float) -> Array:
        """Pick the `1 x d` point x, with `1 x S` new base samples, and return its samples."""
        xp, lists = self.lists.xp, self.lists
        point = lists.conditioned(lists.project(x), self.picks)
        self.picks = lists.with_pick(self.picks, point, nugget)
        self._base = xp.concatenate([self._base[:-1], innovations, self._base[-1:]])
        return (point.mean + self.picks.loadings[-1:] @ self._base[1:-1])[:, None]


class Member:
    """The batch so far under one model, or under one member of an ensemble.

    Args:
        lists: One for each of the model's independent outputs.
        bases: For each output, `(1 + p + 1) x S`: ones, a baseline's base samples, a candidate's.
        outcomes: From the outputs' `b x q x S` samples and the `b x q x d` points to the samples of
            the objectives and constraints.
        gain: That of the empty batch.
        nugget: See `PointLists.with_pick`.
    """

    def __init__(
        self,
        lists: Sequence[PointLists],
        bases: Sequence[Array],
        outcomes: Callable[[Sequence[Array], Array], Sequence[Array]],
        gain: Gain,
        nugget: float,
    ) -> None:
        self.outputs = [_Output(*pair) for pair in zip(lists, bases)]
        self.outcomes, self.gain, self._nugget = outcomes, gain, nugget
        self.count = bases[0].shape[1]

    def posteriors(self, X: Array, kept: list[Projected] | None = None) -> list[Projected]:
        """Of `b x d` rows, given all picks. `kept` is an earlier result for the same rows."""
        kept = kept or [output.lists.project(X) for output in self.outputs]
        return [one.lists.conditioned(points, one.picks) for one, points in zip(self.outputs, kept)]

    def samples(self, posteriors: list[Projected]) -> list[Array]:
        return [output.samples(points) for output, points in zip(self.outputs, posteriors)]

    def add(self, x: Array, innovations: Array) -> None:
        samples = [one.add(x, own, self._nugget) for one, own in zip(self.outputs, innovations)]
        self.gain = self.gain.after(self.outcomes(samples, x[:, None]))


@dataclass
class _Block:
    """Rows that are updated together.

    Attributes:
        indices: Their places in the list.
        gains: Their last known log gains. Rows that may not be picked again have NaN.
        keeps: Whether the budget has room for its posteriors.
        kept: Those posteriors for each member, once they have been needed.
    """

    indices: np.ndarray
    gains: np.ndarray
    keeps: bool
    kept: list[list[Projected]] | None = None


class GreedyBatch:
    """Picks rows for the mean gain of `members`.

    Args:
        xp: The array backend.
        members: One for each member of an ensemble, or just one.
        seed: For the base samples of the picks.
    """

    def __init__(self, xp: Backend, members: Sequence[Member], seed: int) -> None:
        self.xp, self.members = xp, members
        self._rng = np.random.default_rng(seed)

    def add(self, x: Array) -> None:
        """Take a `1 x d` point into the batch. Its base samples are a Latin hypercube's column."""
        m, S = len(self.members[0].outputs), self.members[0].count
        strata = self._rng.permuted(np.tile(np.arange(S), (m, 1, 1)), axis=-1)
        uniform = (strata + self._rng.uniform(1e-6, 1 - 1e-6, strata.shape)) / S
        innovations = self.xp.from_numpy(ndtri(uniform))
        for member in self.members:
            member.add(x, innovations)

    def gains(
        self, X: Array, kept: list[list[Projected]] | None = None
    ) -> tuple[np.ndarray, list[list[Projected]]]:
        """The log gains of `b x d` rows, and their posteriors, to pass as `kept` the next time."""
        xp, each, posteriors = self.xp, [], []
        for i, member in enumerate(self.members):
            posteriors.append(member.posteriors(X, kept[i] if kept else None))
            each.append(member.gain(member.outcomes(member.samples(posteriors[-1]), X[:, None])))
        mean = each[0] if len(each) == 1 else safe_math.log_mean_exp(xp, xp.stack(each, -1))[0]
        gains = xp.to_numpy(mean, None)[0]
        if not np.isfinite(gains).all():
            raise FloatingPointError("the value of a row is not finite")
        return gains, posteriors

    def pick(
        self, rows: Callable[[np.ndarray], Array], count: int, q: int, unique: bool, limit: int
    ) -> list[int]:
        """The places of q picks among `count` rows.

        Args:
            rows: From `b` places in the list to the `b x d` rows there.
            count: The length of the list.
            q: The number of picks.
            unique: Whether a place may be picked only once.
            limit: The most rows to evaluate at a time.
        """
        blocks = self._blocks(rows, count, q, limit)
        bounds = np.array([block.gains.max() for block in blocks])
        fresh = np.ones(len(blocks), dtype=bool)
        picks: list[int] = []
        while True:
            i = int(bounds.argmax())
            block = blocks[i]
            if fresh[i]:
                best = int(np.nanargmax(block.gains))
                picks.append(int(block.indices[best]))
                if len(picks) == q:
                    return picks
                self.add(rows(block.indices[best : best + 1]))
                fresh[:] = False
                if unique:
                    block.gains[best] = np.nan
            else:
                gains, posteriors = self.gains(rows(block.indices), block.kept)
                block.gains = np.where(np.isnan(block.gains), np.nan, gains)
                block.kept = posteriors if block.keeps else None
                fresh[i] = True
            bounds[i] = np.fmax.reduce(block.gains, initial=-np.inf)

    def _blocks(
        self, rows: Callable[[np.ndarray], Array], count: int, q: int, limit: int
    ) -> list[_Block]:
        """All rows by falling gain. Among equal ones the first in the list comes first."""
        elements = max(member.count * member.gain.width for member in self.members)
        size = min(limit, max(2 * self.xp.chunk_elements // elements, 8))
        parts = [slice(start, start + size) for start in range(0, count, size)]
        places, gains = np.arange(count), np.empty(count)
        for part in parts:
            gains[part], posteriors = self.gains(rows(places[part]))
        per_row = sum(
            sum(array.shape[1] for array in (one.columns, one.loadings, *one.mapped)) + q
            for outputs in posteriors
            for one in outputs
        )
        order = np.argsort(-gains, kind="stable")
        return [
            _Block(order[part], gains[order[part]], keeps=part.stop * per_row <= BUDGET)
            for part in parts
        ]
