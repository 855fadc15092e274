"""The operations of a `Program` in array code. `native/operations.h` has the same as loops.

Each takes `xp`, its step's option, and its operands, which are `k x rows x columns` for k points,
or `1 x rows x columns` if they are constant. It returns its result and, for each operand, the
pullback from the gradient by the result to that by the operand. The caller sums a pullback's result
over the axes along which the operand was broadcast. A pullback is called at most once, and does not
change its argument.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.prior.stationary import RadialFunction, stationary_gram

Result = tuple[Array, Sequence[Callable[[Array], Array]]]


def add(xp: Backend, _: None, x: Array, y: Array) -> Result:
    return x + y, (lambda by: by, lambda by: by)


def multiply(xp: Backend, _: None, x: Array, y: Array) -> Result:
    def pullback(by: Array, own: Array, other: Array) -> Array:
        if own.shape[1:] != (1, 1) or other.shape[1] == 1:
            return by * other
        # For a number times a matrix, a product sums in the same pass.
        return by.reshape(len(by), 1, -1) @ other.reshape(len(other), -1, 1)

    return x * y, (lambda by: pullback(by, x, y), lambda by: pullback(by, y, x))


def reciprocal(xp: Backend, _: None, x: Array) -> Result:
    value = 1.0 / x
    return value, (lambda by: -by * value * value,)


def exp(xp: Backend, _: None, x: Array) -> Result:
    value = xp.exp(x)
    return value, (lambda by: by * value,)


def log(xp: Backend, _: None, x: Array) -> Result:
    return xp.log(x), (lambda by: by / x,)


def softplus(xp: Backend, _: None, x: Array) -> Result:
    return xp.logaddexp(x, 0.0 * x), (lambda by: by * xp.expit(x),)


def sigmoid(xp: Backend, _: None, x: Array) -> Result:
    value = xp.expit(x)
    return value, (lambda by: by * value * (1.0 - value),)


def total(xp: Backend, _: None, x: Array) -> Result:
    return x.sum((1, 2))[:, None, None], (lambda by: by + xp.zeros(x.shape),)


def gather(xp: Backend, indices: Array, x: Array) -> Result:
    """The entries of x, counted row by row, at a matrix of `indices`."""

    def pullback(by: Array) -> Array:
        # An entry's gradient is the sum of `by` over the places that it went to.
        sums, flat = xp.zeros((len(by), x.shape[1] * x.shape[2])), by.reshape(len(by), -1)
        if hasattr(sums, "index_add_"):
            sums.index_add_(1, indices.reshape(-1), flat)
        else:
            xp.add.at(sums, (slice(None), indices.reshape(-1)), flat)
        return sums.reshape(len(by), *x.shape[1:])

    return x.reshape(len(x), -1)[:, indices], (pullback,)


def inner(xp: Backend, _: None, x: Array, y: Array) -> Result:
    """x yᵀ, so by_x = by y and by_y = byᵀ x."""
    return x @ y.mT, (lambda by: by @ y, lambda by: by.mT @ x)


def stationary(xp: Backend, radial: RadialFunction, z: Array) -> Result:
    K, pullback = stationary_gram(xp, radial, z)
    return K, (pullback,)


@dataclass
class Factorization:
    """The option of `evidence`.

    Attributes:
        jitters: What to add to the diagonal in each attempt at a Cholesky root.
        leaves_one_out: Whether each observation is predicted from all the others.
        largest_jitter: The most that any evaluation has needed; inf if none was enough.
        observer: Is shown K, α and W of each evaluation, before the pullback overwrites W.
    """

    jitters: Sequence[float]
    leaves_one_out: bool
    largest_jitter: float = 0.0
    observer: Callable[[Array, Array, Array], None] | None = None


def evidence(xp: Backend, option: Factorization, K: Array, noise: Array, r: Array) -> Result:
    """log N(r | 0, K + diag(noise)), without its constant. It is -inf if there is no root.

    With the noise in K, α = K⁻¹ r and W = K⁻¹ - α αᵀ:
        value = -(rᵀ α + log det K) / 2
        d value = -Σ W ∘ dK / 2 - αᵀ dr
    """
    k = max(len(K), len(noise), len(r))
    operands = (K, noise, r)
    K, noise, r = (x if len(x) == k else xp.broadcast_to(x, (k, *x.shape[1:])) for x in operands)
    twice, weights, W, jitter = xp.evidence(K, noise[:, 0], r[:, 0], option.jitters)
    option.largest_jitter = max(option.largest_jitter, jitter)
    if option.observer:
        option.observer(K, weights, W)
    if option.leaves_one_out:
        twice, weights, W = _leave_one_out(xp, weights, W)
    value = xp.where(xp.isnan(twice), -math.inf, -0.5 * twice)
    diagonal = W.diagonal(0, -2, -1)[:, None] + 0.0

    def to_kernel(by: Array) -> Array:
        return xp.multiply(W, -0.5 * by, out=W)  # In place, since W can be large.

    pullbacks = (to_kernel, lambda by: -0.5 * by * diagonal, lambda by: -by * weights[:, None])
    return value[:, None, None], pullbacks


def _leave_one_out(xp: Backend, weights: Array, W: Array) -> tuple[Array, Array, Array]:
    """What takes the places of rᵀ α + log det K, of α and of W."""
    # With A = K⁻¹, its diagonal a, the errors u = α / a, and dA = -A dK A:
    #   total = Σ (α u - log a)
    #   in place of α: A u
    #   in place of W: A diag(1 / a + u²) A - A u αᵀ - α uᵀ A
    inverse = W + weights[..., None] * weights[:, None]
    own = inverse.diagonal(0, -2, -1)
    errors = weights / own
    solved_errors = inverse @ errors[..., None]
    outer = solved_errors * weights[:, None]
    by_K = (inverse * (1.0 / own + errors * errors)[:, None]) @ inverse - outer - outer.mT
    return (weights * errors - xp.log(own)).sum(-1), solved_errors[..., 0], by_K


# In the order of their numbers in `native/operations.h`. The first two have no operands.
OPERATIONS: tuple[Any, ...] = (
    *("variable", "constant", add, multiply, reciprocal, exp, log, softplus, sigmoid),
    *(total, gather, inner, stationary, evidence),
)
