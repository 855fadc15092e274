"""The rows of a kernel that has no closed form, from calls of its own code.

GPyTorch gives each q-batch a copy of the training inputs. We lay all q-batches end to end, and make
one call against a single copy. A kernel that answers otherwise then is called as GPyTorch does it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_IN_ONE_CALL = 64  # Points. Up to here their unwanted pairs cost less than a second call.


class CalledRows:
    """From `b x q x d` points to `b x q x (n + q)` values, as in `Kernel.against`.

    Args:
        matrix: From `b x q x d` and `b x r x d` points to their `b x q x r` kernel values.
        inputs: The `n x d` training inputs.
    """

    def __init__(self, matrix: Callable[[Tensor, Tensor], Tensor], inputs: Tensor) -> None:
        self._matrix, self._inputs = matrix, inputs[None]
        self._may_flatten = True
        self._most_compared = 1  # The largest number of points at which the two ways have agreed.

    def __call__(self, Z: Tensor) -> Tensor:
        b, q, _ = Z.shape
        if b == 1 or not self._may_flatten:
            return self._with_copies(Z)
        try:
            rows = self._flat(Z)
            if b * q <= self._most_compared or self._agree(rows[[0, -1]], Z[[0, -1]]):
                self._most_compared = max(self._most_compared, b * q)
                return rows
        except Exception:  # A real error comes again below.
            pass
        self._may_flatten = False
        return self._with_copies(Z)

    def _with_copies(self, Z: Tensor) -> Tensor:
        return self._matrix(Z, torch.cat([self._inputs.expand(len(Z), -1, -1), Z], 1))

    def _flat(self, Z: Tensor) -> Tensor:
        b, q, d = Z.shape
        n, points = self._inputs.shape[1], Z.reshape(1, b * q, d)
        if b * q > _MAX_IN_ONE_CALL:
            cross, within = self._matrix(points, self._inputs), self._matrix(Z, Z)
        else:
            cross, pairs = self._with_copies(points).split([n, b * q], -1)
            within = pairs.reshape(b, q, b, q).diagonal(0, 0, 2).permute(2, 0, 1)
        return torch.cat([cross.reshape(b, q, n), within], -1)

    def _agree(self, rows: Tensor, Z: Tensor) -> bool:
        with torch.no_grad():
            expected = self._with_copies(Z)
        # A distance is the root of a rounded square, so it may lose half of the digits.
        tolerance = 10 * torch.finfo(Z.dtype).eps ** 0.5 * expected.abs().max()
        return bool(((rows - expected).abs() <= tolerance).all())
