"""Moments and head in closed form, with no graph."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.moments import Nudged
from botorch_dbe.gp.reading import Surrogate
from botorch_dbe.heads.head import Head

# A chunk reads the n x n root once. With fewer rows than this, that read would dominate.
_LEAST_ROWS = 128


@dataclass(frozen=True)
class Fused:
    name: ClassVar[str] = "fused"
    reason: ClassVar[None] = None

    surrogate: Surrogate
    head: Head
    q: int

    def chunk_size(self, limit: int | None) -> int:
        """By its own memory budget: `limit` is for the caller's acquisition function."""
        budget, head = self.surrogate.xp.chunk_elements, self.head
        points = self.q + (0 if head.pending is None else len(head.pending))
        rows = max(budget // max(output.width for output in head.outputs), _LEAST_ROWS)
        return max(min(rows // points, budget // head.width), 1)

    def nudged(self, multiples: tuple[float, float]) -> "Fused":
        epsilon = torch.finfo(self.surrogate.dtype).eps
        outputs = [Nudged(output.parts, epsilon, multiples) for output in self.head.outputs]
        return replace(self, head=replace(self.head, outputs=outputs))

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        xp = self.surrogate.xp
        return xp.to_numpy(*self.on_device(xp.from_numpy(X), gradient))

    def on_device(self, X: Array, gradient: bool) -> tuple[Array, Array | None]:
        xp, head = self.surrogate.xp, self.head
        if head.pending is not None:
            X = xp.concatenate([X, xp.broadcast_to(head.pending, (len(X), *head.pending.shape))], 1)
        # Grad mode tells the head whether the user's callables need a graph.
        with np.errstate(all="ignore"), torch.set_grad_enabled(gradient):
            moments, pullbacks = zip(*[output(X) for output in head.outputs])
            values, pullback = head.function(moments, X)
            if not gradient:
                return values, None
            by_moments, by_X = pullback()
            for back, by in zip(pullbacks, by_moments):
                by_X = back(by) if by_X is None else by_X + back(by)
        assert by_X is not None
        return values, by_X[:, : self.q]
