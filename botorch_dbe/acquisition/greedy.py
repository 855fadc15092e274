"""A batch from a list of rows, one pick at a time, each with the largest expected gain.

The picks come first in the joint sample, so their samples stay as they are, and a row's posterior
needs one rank-one update for each pick. A row's expected gain can only fall as the batch grows. So
a row is not valued again while its last known gain is below one that is up to date.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.monte_carlo.gains import Gain
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.point_lists import PointLists, Projected

# Array elements (64 MB) for the posteriors that are kept. Rows beyond that, which have the lowest
# gains, are projected anew whenever their turn comes.
BUDGET = 2**23

Posteriors = list[list[Projected]]  # Of the same rows: for each member, for each output.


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

    def repeat(self, times: int, innovations: Array) -> None:
        """Repeat the baseline's base samples, and give the candidates `1 x (times S)` new ones."""
        xp = self.lists.xp
        self._base = xp.concatenate([xp.tile(self._base[:-1], (times,)), innovations])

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

    def repeat(self, times: int, innovations: Array) -> None:
        for output, own in zip(self.outputs, innovations):
            output.repeat(times, own)
        self.gain, self.count = self.gain.repeated(times), self.count * times

    def add(self, x: Array, innovations: Array) -> None:
        samples = [one.add(x, own, self._nugget) for one, own in zip(self.outputs, innovations)]
        self.gain = self.gain.after(self.outcomes(samples, x[:, None]))


class Batch:
    """The points that are pending or picked, and what other rows would add to them.

    Args:
        xp: The array backend.
        members: One for each member of an ensemble, or just one. Their gains are averaged.
        seed: For the base samples of the picks.
    """

    def __init__(self, xp: Backend, members: Sequence[Member], seed: int) -> None:
        self.xp, self._members = xp, members
        self._rng = np.random.default_rng(seed)

    @property
    def chunk(self) -> int:
        """How many rows' samples fit the backend's memory budget."""
        elements = max(member.count * member.gain.width for member in self._members)
        return max(2 * self.xp.chunk_elements // elements, 1)

    def add(self, x: Array) -> None:
        """Take a `1 x d` point into the batch. With the first one, the samples are multiplied."""
        first = self._members[0]
        if first.outputs[0].picks is None:
            times = first.gain.repeats
            innovations = self._innovations(times * first.count)
            for member in self._members:
                member.repeat(times, innovations)
        innovations = self._innovations(first.count)
        for member in self._members:
            member.add(x, innovations)

    def _innovations(self, S: int) -> Array:
        """`m x 1 x S` base samples for one point: for each output, a Latin hypercube's column."""
        m = len(self._members[0].outputs)
        strata = self._rng.permuted(np.tile(np.arange(S), (m, 1, 1)), axis=-1)
        uniform = (strata + self._rng.uniform(1e-6, 1 - 1e-6, strata.shape)) / S
        return self.xp.from_numpy(ndtri(uniform))

    def posteriors(self, X: Array, kept: Posteriors | None = None) -> Posteriors:
        """Of `b x d` rows, given the batch. `kept` is an earlier result for the same rows."""
        return [one.posteriors(X, kept[i] if kept else None) for i, one in enumerate(self._members)]

    def gains(self, X: Array, posteriors: Posteriors, among: np.ndarray) -> np.ndarray:
        """The log gains of those rows of X whose indices are in `among`."""
        xp, each = self.xp, []
        chosen = xp.from_numpy(among)
        for member, outputs in zip(self._members, posteriors):
            samples = member.samples([points.rows(chosen) for points in outputs])
            each.append(member.gain(member.outcomes(samples, X[chosen][:, None])))
        mean = each[0] if len(each) == 1 else safe_math.log_mean_exp(xp, xp.stack(each, -1))[0]
        gains = xp.to_numpy(mean, None)[0]
        if not np.isfinite(gains).all():
            raise Unsupported("the value of a row is not finite")
        return gains


@dataclass
class _Block:
    """Rows whose posteriors are updated together.

    Attributes:
        places: Their places in the list.
        gains: Their last known log gains: inf before the first, and -inf once a row is used up.
        keeps: Whether the budget has room for its posteriors.
        kept: Those posteriors, once they have been needed.
    """

    places: np.ndarray
    gains: np.ndarray
    keeps: bool = False
    kept: Posteriors | None = None


@dataclass(frozen=True)
class Picker:
    """Fills `batch` from a list.

    Attributes:
        batch: It may have pending points already.
        rows: From `b` places in the list to the `b x d` rows there.
        count: The length of the list.
        limit: The most rows to evaluate at a time.
    """

    batch: Batch
    rows: Callable[[np.ndarray], Array]
    count: int
    limit: int

    def pick(self, q: int, unique: bool) -> list[int]:
        """The places of q picks. If `unique`, they all differ."""
        blocks = self._sorted_blocks(q)
        bounds = np.array([block.gains.max() for block in blocks])
        picks, best = [], 0
        while True:
            block = blocks[best]
            row = block.gains.argmax()
            picks.append(int(block.places[row]))
            if len(picks) == q:
                return picks
            self.batch.add(self.rows(block.places[[row]]))
            if unique:
                block.gains[row] = -np.inf
                bounds[best] = block.gains.max()
            best = self._best_block(blocks, bounds)

    def _best_block(self, blocks: list[_Block], bounds: np.ndarray) -> int:
        """Updates `blocks` and their highest gains, until the highest of all is up to date."""
        best, record = 0, -np.inf
        for i in np.argsort(-bounds, kind="stable"):
            if bounds[i] < record or bounds[i] == -np.inf:
                break
            highest = self._update(blocks[i], record)
            bounds[i] = blocks[i].gains.max()
            if highest > record:
                best, record = int(i), highest
        return best

    def _update(self, block: _Block, record: float) -> float:
        """Values the rows that may reach `record`, the likeliest first. Returns the new record."""
        X = self.rows(block.places)
        posteriors = self.batch.posteriors(X, block.kept)
        block.kept = posteriors if block.keeps else None
        order, size = np.argsort(-block.gains, kind="stable"), self.batch.chunk
        for start in range(0, len(order), size):
            among = order[start : start + size]
            among = among[(block.gains[among] >= record) & (block.gains[among] > -np.inf)]
            if not len(among):
                break
            block.gains[among] = self.batch.gains(X, posteriors, among)
            record = max(record, block.gains[among].max())
        return record

    def _sorted_blocks(self, q: int) -> list[_Block]:
        """All rows by falling gain. Among equal ones the first in the list comes first."""
        size = min(self.limit, self.batch.xp.chunk_elements // 128)
        parts = [slice(start, start + size) for start in range(0, self.count, size)]
        places, gains = np.arange(self.count), np.full(self.count, np.inf)
        for part in parts:
            self._update(_Block(places[part], gains[part]), -np.inf)
        first = self.batch.posteriors(self.rows(places[:1]))
        per_row = sum(points.width + q for outputs in first for points in outputs)
        order = np.argsort(-gains, kind="stable")
        return [
            _Block(order[part], gains[order[part]], keeps=part.stop * per_row <= BUDGET)
            for part in parts
        ]
