"""Exact joint samples at thousands of points, from one triangle of their covariance.

The Cholesky root is built in panels of columns, each straight from the kernel. So the covariance
is never stored, and an attempt that needs more jitter ends at the first panel that fails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dbe.gp.posterior.point_lists import PointLists, Projected

_WIDTH = 256  # Columns in a panel: enough for matrix products to run at full speed.


class Root(NamedTuple):
    """The lower triangular L with L Lᵀ = covariance + jitter I.

    Attributes:
        panels: Its columns, `_WIDTH` at a time, each panel from the diagonal down.
        jitter: What had to be added.
    """

    panels: list[Tensor]
    jitter: float

    def times(self, base: Tensor) -> Tensor:
        """L @ base, for `N x S` base samples."""
        result = torch.zeros_like(base)
        for i, panel in enumerate(self.panels):
            result[i * _WIDTH :].addmm_(panel, base[i * _WIDTH : (i + 1) * _WIDTH])
        return result


def joint_root(lists: PointLists, points: Projected, jitters: Sequence[float]) -> Root | None:
    """With the first of `jitters` that gives a root, or None if none does."""
    for jitter in jitters:
        panels: list[Tensor] = []
        for _ in range(0, len(points.mean), _WIDTH):
            panel = _next_panel(lists, points, panels, jitter)
            if panel is None:
                break
            panels.append(panel)
        else:
            return Root(panels, jitter)
    return None


def _next_panel(
    lists: PointLists, points: Projected, panels: list[Tensor], jitter: float
) -> Tensor | None:
    """With J its columns, and E the earlier ones: L[:, J] L[J, J]ᵀ = Σ[:, J] - L[:, E] L[J, E]ᵀ."""
    xp, start = lists.xp, len(panels) * _WIDTH
    own = points.rows(slice(start, start + _WIDTH))
    width = len(own.mean)
    panel = xp.to_torch(lists.covariance(points.rows(slice(start, None)), own))
    panel.diagonal().copy_(xp.to_torch(own.variance + jitter))
    for i, earlier in enumerate(panels):
        below = earlier[start - i * _WIDTH :]
        panel.addmm_(below, below[:width].T, alpha=-1.0)
    root, failed = torch.linalg.cholesky_ex(panel[:width])
    if failed:
        return None
    panel[:width] = root
    rest = panel[width:]
    torch.linalg.solve_triangular(root.T, rest, upper=True, left=False, out=rest)
    return panel
