"""Describes a log density as a straight-line program of operations on small matrices.

Make a `Program`, ask it for variables, and compute with them as with arrays. Nothing runs yet: each
result is a `Node`, which records its step. `Density` then gives the value and its gradient.

    >>> import numpy as np
    >>> from botorch_dbe.gp.density import distributions
    >>> from botorch_dbe.gp.density.density import Density
    >>> from botorch_dbe.gp.prior.stationary import matern52
    >>> X, y = np.random.rand(5, 2), np.random.rand(5)
    >>> program = Program()
    >>> raw, mean = program.variable(2), program.variable(1)
    >>> lengthscale = raw.exp()
    >>> prior = distributions.gamma(lengthscale, 3.0, 6.0) + raw.sum()  # With the log-Jacobian.
    >>> K = (X / lengthscale).stationary(matern52)
    >>> density = Density(prior + distributions.evidence(K, 0.01, y - mean))
    >>> values, gradients = density(np.zeros((1, program.size)))

Every node is a matrix. A number counts as `1 x 1` and a vector as one row, and `+ - * /` broadcast
as in NumPy. Numbers and arrays become constants, and a step on constants alone is done at once. No
matrix may be empty: with no observations, leave the evidence out.

A program can stand for a batch of B densities that differ in their constants. Such a constant is
`B x rows x columns`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from botorch_dbe.gp.backend import COMPILED, Array, Backend
from botorch_dbe.gp.density import operations
from botorch_dbe.gp.prior.stationary import RadialFunction

Shape = tuple[int, int]


class Program:
    """What the nodes share. It holds none of them: a cycle would keep their arrays alive.

    Attributes:
        xp: The backend of the constants, on which the program will run.
        size: The length of the vector that holds all variables, in order and row by row.
        length: The number of nodes so far.
    """

    def __init__(self, xp: Backend = COMPILED) -> None:
        self.xp = xp
        self.size = self.length = 0

    def variable(self, *shape: int) -> "Node":
        """The next entries of the vector, as a number, as a row, or as `rows x columns`."""
        rows, columns = (1, 1, *shape)[-2:]
        start, self.size = self.size, self.size + rows * columns
        return Node(self, "variable", (rows, columns), option=slice(start, self.size))

    def constant(self, value: Any) -> "Node":
        """A number, a list, or an array of NumPy or of `xp`. A node is returned as it is."""
        if isinstance(value, Node):
            return value
        if isinstance(value, float | int | list | tuple | np.ndarray | np.generic):
            value = self.xp.from_list(value)
        value = value.reshape((1, 1, 1, *value.shape)[-3:])
        return Node(self, "constant", tuple(value.shape[1:]), option=value)

    def step(self, operation: Any, shape: Shape, *operands: "Node", option: Any = None) -> "Node":
        for one in operands:
            if not one.is_constant:
                return Node(self, operation, shape, operands, option)
        return self.constant(operation(self.xp, option, *(one.option for one in operands))[0])


class Node:
    """A matrix in a program.

    Attributes:
        operation: One of `operations.OPERATIONS`.
        operands: The nodes that it is computed from.
        option: What else the operation needs; a variable's slice; a constant's value.
        index: Its place among the program's nodes, which is after its operands.
    """

    __array_ufunc__ = None  # So that NumPy leaves `array * node` to the node.

    def __init__(
        self,
        program: Program,
        operation: Any,
        shape: Any,
        operands: Sequence["Node"] = (),
        option: Any = None,
    ) -> None:
        self.program, self.operation, self.operands = program, operation, operands
        self.shape: Shape = shape
        self.size = shape[0] * shape[1]
        self.option, self.is_constant = option, operation == "constant"
        self.index = program.length
        program.length += 1

    def _with(self, operation: Any, other: Any) -> "Node":
        other = self.program.constant(other)
        (a, b), (c, d) = self.shape, other.shape
        if (a != c and 1 not in (a, c)) or (b != d and 1 not in (b, d)):
            raise ValueError(f"The shapes {self.shape} and {other.shape} do not broadcast.")
        return self.program.step(operation, (max(a, c), max(b, d)), self, other)

    def __add__(self, other: Any) -> "Node":
        return self if _is_number(other, 0.0) else self._with(operations.add, other)

    def __mul__(self, other: Any) -> "Node":
        return self if _is_number(other, 1.0) else self._with(operations.multiply, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: Any) -> "Node":
        return self + -other

    def __rsub__(self, other: Any) -> "Node":
        return -self + other

    def __truediv__(self, other: Any) -> "Node":
        return self * self.program.constant(other).reciprocal()

    def __rtruediv__(self, other: Any) -> "Node":
        return self.reciprocal() * other

    def __pow__(self, exponent: Any) -> "Node":
        """For a positive base. The exponent may be a node. For a square, write `x * x`."""
        return (self.log() * exponent).exp()

    def reciprocal(self) -> "Node":
        return self.program.step(operations.reciprocal, self.shape, self)

    def exp(self) -> "Node":
        return self.program.step(operations.exp, self.shape, self)

    def log(self) -> "Node":
        return self.program.step(operations.log, self.shape, self)

    def softplus(self) -> "Node":
        return self.program.step(operations.softplus, self.shape, self)

    def sigmoid(self) -> "Node":
        return self.program.step(operations.sigmoid, self.shape, self)

    def sum(self) -> "Node":
        """The sum of all entries."""
        return self if self.size == 1 else self.program.step(operations.total, (1, 1), self)

    def take(self, indices: Any) -> "Node":
        """The entries, counted row by row, at an index, or at a row or a matrix of indices."""
        indices = np.array(indices, dtype=np.intp, ndmin=2)
        on_device: Array = self.program.xp.from_numpy(indices)
        return self.program.step(operations.gather, indices.shape, self, option=on_device)

    def reshape(self, rows: int, columns: int) -> "Node":
        indices = np.arange(self.size).reshape(rows, columns)
        return self if indices.shape == self.shape else self.take(indices)

    def columns(self, which: Sequence[int]) -> "Node":
        """The columns `which`, which may repeat."""
        if list(which) == list(range(self.shape[1])):
            return self
        return self.take(np.arange(self.size).reshape(self.shape)[:, list(which)])

    def inner(self, other: Any) -> "Node":
        """`self @ other.T`. A linear kernel is `(X * variance).inner(X)`."""
        other = self.program.constant(other)
        if self.shape[1] != other.shape[1]:
            raise ValueError(f"The rows of {self.shape} and {other.shape} differ in length.")
        return self.program.step(operations.inner, (self.shape[0], other.shape[0]), self, other)

    def between(self, one_hot: Any) -> "Node":
        """An index kernel: E table Eᵀ, for this symmetric `T x T` table and `n x T` tasks E."""
        tasks = self.program.constant(one_hot)
        return tasks.inner(self).inner(tasks)

    def stationary(self, radial: RadialFunction) -> "Node":
        """The `n x n` kernel matrix of `n x d` points that are divided by their lengthscales.

        The density must depend on the entries (i, j) and (j, i) alike, as it does on a covariance.
        """
        n = self.shape[0]
        return self.program.step(operations.stationary, (n, n), self, option=radial)


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def kumaraswamy(X: Node, inner: Node, outer: Node) -> Node:
    """The warp 1 - (1 - X^inner)^outer, for X strictly between 0 and 1."""
    return 1.0 - (1.0 - X**inner) ** outer
