"""Exact joint samples at thousands of points, from one triangle of their covariance.

The Cholesky root is built in panels of columns, each straight from the kernel. So the covariance
is never stored, and an attempt that needs more jitter ends at the first panel that fails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dbe.gp.backend import TorchBackend
from botorch_dbe.gp.posterior.point_lists import PointLists, Projected

_WIDTH = 256  # Columns in a panel: enough for matrix products to run at full speed.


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
    """With the first of `jitters` that gives a root, or None if none does."""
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
