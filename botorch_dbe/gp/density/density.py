"""Runs a `Program` forward and backward: in one compiled call if it can, or else as array code."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import get_num_threads

from botorch_dbe.gp import evidence
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.density import operations
from botorch_dbe.gp.density.program import Node
from botorch_dbe.gp.prior.stationary import COMPILED as COMPILED_RADIALS

_NUMBERS = {operation: i for i, operation in enumerate(operations.OPERATIONS)}


class Density:
    """A `1 x 1` node as a function of its program's variables. It serves one thread at a time.

    Attributes:
        size: The number of variables.
        factorizations: The options of its `evidence` steps.
        capsules: For each of the `count` densities of the batch, the `LogDensity` of
            `native/log_density.h`. It is empty if the program runs as array code.
    """

    def __init__(self, result: Node, count: int = 1) -> None:
        if result.size != 1:
            raise ValueError(f"A log density is one number, but `result` is {result.shape}.")
        self.xp, self.size = result.program.xp, result.program.size
        self._nodes = _needed_for(result)
        self.factorizations = [
            node.option for node in self._nodes if node.operation is operations.evidence
        ]
        self.capsules: list[Any] = []
        if self.xp.loops and all(map(_is_compiled, self._nodes)):
            steps, data = _encoded(self._nodes, count)
            self.capsules = self.xp.loops.density(steps, data, self.size, get_num_threads())

    @property
    def jitter(self) -> float:
        """The most that any evaluation had to add to a diagonal; inf if none was enough."""
        compiled = [self.xp.loops.density_jitter(one) for one in self.capsules[:1]]
        return max([0.0, *compiled, *(one.largest_jitter for one in self.factorizations)])

    def __call__(
        self, x: Array, rows: Sequence[int] | None = None, gradient: bool = True
    ) -> tuple[Array, Array]:
        """The `k` values and `k x size` gradients at `k x size` points, as arrays of `xp`.

        `rows` says which density of the batch each point is for. By default it is the first.
        Without `gradient` the gradients are left at 0, which saves time.
        """
        rows = [0] * len(x) if rows is None else rows
        if not self.capsules:
            return self._by_arrays(x, list(rows), gradient)
        x = np.ascontiguousarray(x)
        values, gradients = np.empty(len(x)), np.zeros(x.shape)
        for i, row in enumerate(rows):
            wanted = gradients[i] if gradient else None
            values[i] = self.xp.loops.density_at(self.capsules[row], x[i], wanted)
        return values, gradients

    def _by_arrays(self, x: Array, rows: list[int], gradient: bool) -> tuple[Array, Array]:
        xp, k, last = self.xp, len(x), self._nodes[-1]
        values: dict[Node, Array] = {}
        pullbacks = {}
        for node in self._nodes:
            if node.is_constant:
                whole = len(node.option) == 1 or rows == list(range(len(node.option)))
                values[node] = node.option if whole else node.option[rows]
            elif not node.operands:
                values[node] = x[:, node.option].reshape(k, *node.shape)
            else:
                operands = [values[one] for one in node.operands]
                values[node], pullbacks[node] = node.operation(xp, node.option, *operands)
        gradients = xp.zeros(x.shape)
        by_node = {last: xp.zeros((k, 1, 1)) + 1.0}
        for node in reversed(self._nodes if gradient else []):
            if node.is_constant:
                continue
            by = by_node.pop(node)
            if not node.operands:
                gradients[:, node.option] = by.reshape(k, -1)
            for operand, pullback in zip(node.operands, pullbacks.pop(node, ())):
                if not operand.is_constant:
                    part = _summed_to(pullback(by), operand.shape)
                    by_node[operand] = by_node[operand] + part if operand in by_node else part
        return values[last][:, 0, 0] + xp.zeros(k), gradients


def _summed_to(by: Array, shape: tuple[int, int]) -> Array:
    """Undoes broadcasting."""
    if by.shape[1] != shape[0]:
        by = by.sum(1)[:, None]
    return by if by.shape[2] == shape[1] else by.sum(2)[..., None]


def _needed_for(result: Node) -> list[Node]:
    """The result and all that it depends on, in the program's order."""
    needed, newest = {result}, {result}
    while newest := {one for node in newest for one in node.operands} - needed:
        needed |= newest
    return sorted(needed, key=lambda node: node.index)


def _is_compiled(node: Node) -> bool:
    if node.operation is operations.evidence:
        return node.operands[0].shape[0] <= evidence._MAX_COMPILED
    return node.operation is not operations.stationary or node.option in COMPILED_RADIALS


def _encoded(nodes: Sequence[Node], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The table of steps that `native/program.h` describes, and `count` rows of their data."""
    places = {node: i for i, node in enumerate(nodes)}
    steps, pieces, used = [], [], 0
    for node in nodes:
        option, piece = 0, None
        if node.is_constant:
            piece = node.option.reshape(len(node.option), -1)
        elif not node.operands:
            option = node.option.start
        elif node.operation is operations.gather:
            piece = node.option.reshape(1, -1)
        elif node.operation is operations.stationary:
            option = COMPILED_RADIALS.index(node.option)
        elif node.operation is operations.evidence:
            option, piece = node.option.leaves_one_out, np.array([node.option.jitters])
        operands = [*(places[one] for one in node.operands), 0, 0, 0][:3]
        length = 0 if piece is None else piece.shape[1]
        steps.append((_NUMBERS[node.operation], *node.shape, *operands, option, used, length))
        if piece is not None:
            pieces.append((used, piece))
        used += length
    data = np.zeros((count, used + 1))  # The loops take no empty array.
    for start, piece in pieces:
        data[:, start : start + piece.shape[1]] = piece
    return np.array(steps, dtype=np.float64), data
