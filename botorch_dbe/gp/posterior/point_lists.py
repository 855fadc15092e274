"""The posterior of one output on long lists of points, with no matrix of all their covariances.

Each point is projected once. Any block of the covariance then costs the kernel between its points
and one product. `GaussianProcess` has the formulas and the letters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend, TorchBackend
from botorch_dbe.gp.posterior.moments import GaussianProcess

_WIDTH = 256  # Columns in a panel: enough for matrix products to run at full speed.


class Projected(NamedTuple):
    """What is kept of N points.

    Attributes:
        mean: `N`.
        variance: `N`, with any observation noise.
        columns: `N x r`, the rows [v, w] of all parts side by side.
        loadings: `N x p`, as in `Moments`. `PointLists.conditioned` appends a column for each pick.
        mapped: For each part, the `N x d` points after its input map.
    """

    mean: Array
    variance: Array
    columns: Array
    loadings: Array
    mapped: Sequence[Array]

    def rows(self, index: slice | Array) -> "Projected":
        mean, variance, columns, loadings = (array[index] for array in self[:4])
        return Projected(mean, variance, columns, loadings, [Z[index] for Z in self.mapped])

    @property
    def width(self) -> int:
        """The number of array elements for each point."""
        return 2 + sum(array.shape[1] for array in (self.columns, self.loadings, *self.mapped))

    @property
    def unexplained(self) -> Array:
        """The `N` variances that the loadings leave. Round-off can make them negative."""
        return self.variance - (self.loadings * self.loadings).sum(-1)


class PointLists:
    """Projects points for the sum of the independent GPs `parts`, and relates them."""

    def __init__(self, parts: Sequence[GaussianProcess]) -> None:
        self.xp: Backend = parts[0].xp
        self._parts = parts
        self._kernel_rows = [part.kernel.against(part.inputs) for part in parts]
        self._signs = [self._signs_of(part) for part in parts]
        self._all_signs = self.xp.concatenate(self._signs)

    def _signs_of(self, part: GaussianProcess) -> Array:
        """1 for each column of v, and -1 for each of w."""
        positive = part.matrix.shape[1] - 1 - part.num_negative - part.num_baseline
        return self.xp.from_list([1.0] * positive + [-1.0] * part.num_negative)

    def project(self, X: Array) -> Projected:
        """Of `N x d` points. An input map that makes several points of each gives more rows."""
        each = [self._project(i, X) for i in range(len(self._parts))]
        if len(each) == 1:
            return each[0]
        means, variances, columns, loadings, mapped = zip(*each)
        side_by_side = self.xp.concatenate(columns, 1)
        return Projected(
            sum(means), sum(variances), side_by_side, sum(loadings), [Z for (Z,) in mapped]
        )

    def _project(self, i: int, X: Array) -> Projected:
        part, signs = self._parts[i], self._signs[i]
        Z = part.input_map(X[None])[0][0]
        K = self._kernel_rows[i](Z[:, None])[0][:, 0]
        projected = self.xp.product(K[:, :-1], part.matrix)
        columns = projected[:, 1 : 1 + len(signs)]
        mean = part.mean(Z[None], projected[None])[0][0]
        variance = part.prior_variance * K[:, -1] - (columns * columns) @ signs + part.jitter
        if (noise := part.added_noise(Z[None])) is not None:
            variance = variance + noise[0]
        return Projected(mean, variance, columns, projected[:, 1 + len(signs) :], [Z])

    def covariance(self, left: Projected, right: Projected) -> Array:
        """`N x N'`. It has no noise or jitter, so on a diagonal `variance` takes its place."""
        xp, signed = self.xp, (right.columns * -self._all_signs).T
        (variance, K), *others = [
            (part.prior_variance, xp.to_torch(part.kernel.against(Y)(Z[:, None])[0][:, 0, :-1]))
            for part, Z, Y in zip(self._parts, left.mapped, right.mapped)
        ]
        # By torch, whose threads also factorize: NumPy's would compete with them for the cores.
        total = K.addmm(xp.to_torch(left.columns), xp.to_torch(signed), beta=variance)
        for variance, K in others:
            total.add_(K, alpha=variance)
        return xp.from_torch(total)

    def conditioned(self, points: Projected, picks: Projected | None) -> Projected:
        """`points`, with loadings on those of the `picks` that it has not met yet.

        The picks' loadings are [B, L], with B those on the baseline and L lower triangular. One
        more pick is a step of Cholesky's method, and a rank-one update of the points' covariance:
            new loading = (covariance(x, pick) - loadings(x) · loadings(pick)) / pivot
        """
        known = points.loadings.shape[1]
        if picks is None or picks.loadings.shape[1] == known:
            return points
        xp, new = self.xp, picks.rows(slice(known - picks.loadings.shape[1], None))
        rest = self.covariance(points, new) - points.loadings @ new.loadings[:, :known].T
        root = new.loadings[:, known:]
        loadings = rest / root if len(root) == 1 else rest @ xp.invert_lower(root).T
        return points._replace(loadings=xp.concatenate([points.loadings, loadings], 1))

    def with_pick(self, picks: Projected | None, point: Projected, nugget: float) -> Projected:
        """`picks` and one more `point`, which has been conditioned on them.

        `nugget` is the share of the prior variance that is added to the squared pivot. It keeps
        the steps stable where a pick repeats others.
        """
        xp, unexplained = self.xp, point.unexplained
        added = nugget * (abs(point.variance) + (point.columns * point.columns).sum(-1)) + 1e-300
        if not (unexplained > -1e3 * added).all():
            raise Unsupported("round-off has made a pick's variance negative")
        pivot = xp.sqrt(abs(unexplained) + added)[:, None]
        point = point._replace(loadings=xp.concatenate([point.loadings, pivot], 1))
        if picks is None:
            return point
        zeros = xp.zeros((len(picks.mean), 1))
        picks = picks._replace(loadings=xp.concatenate([picks.loadings, zeros], 1))
        mean, variance, columns, loadings = map(xp.concatenate, zip(picks[:4], point[:4]))
        mapped = [xp.concatenate(pair) for pair in zip(picks.mapped, point.mapped)]
        return Projected(mean, variance, columns, loadings, mapped)


class Root(NamedTuple):
    """The lower triangular L with L Lᵀ = covariance + jitter I.

    Attributes:
        panels: Its columns, side by side, each panel from the diagonal down.
        jitter: What had to be added.
    """

    panels: list[Tensor]
    jitter: float

    def times(self, base: Tensor) -> Tensor:
        """L @ base, for `N x S` base samples."""
        result = torch.zeros_like(base)
        for panel in self.panels:
            rows, width = panel.shape
            result[-rows:].addmm_(panel, base[-rows:][:width])
        return result


def joint_root(lists: PointLists, points: Projected, jitters: Sequence[float]) -> Root | None:
    """For exact joint samples: with the first of `jitters` that gives a root, or else None.

    The Cholesky root is built in panels of columns, each straight from the kernel. So the
    covariance is never stored, and an attempt that needs more jitter ends at the first panel that
    fails.
    """
    count, width = len(points.mean), _WIDTH
    if isinstance(lists.xp, TorchBackend):  # Every panel costs a device dozens of launches.
        width = max(width, lists.xp.chunk_elements // count)
    for jitter in jitters:
        panels: list[Tensor] = []
        for start in range(0, count, width):
            panel = _next_panel(lists, points.rows(slice(start, None)), width, panels, jitter)
            if panel is None:
                break
            panels.append(panel)
        else:
            return Root(panels, jitter)
    return None


def _next_panel(
    lists: PointLists, points: Projected, width: int, panels: list[Tensor], jitter: float
) -> Tensor | None:
    """The columns J of the first `width` of the `points` that remain, or None without a root.

    With E the earlier columns: L[:, J] L[J, J]ᵀ = Σ[:, J] - L[:, E] L[J, E]ᵀ.
    """
    xp, own = lists.xp, points.rows(slice(width))
    panel = xp.to_torch(lists.covariance(points, own))
    panel.diagonal().copy_(xp.to_torch(own.variance + jitter))
    for earlier in panels:
        below = earlier[-len(panel) :]
        panel.addmm_(below, below[:width].T, alpha=-1.0)
    root, failed = torch.linalg.cholesky_ex(panel[:width])
    if failed:
        return None
    panel[:width] = root
    rest = panel[width:]
    torch.linalg.solve_triangular(root.T, rest, upper=True, left=False, out=rest)
    return panel
