"""Moves many points onto the linear constraints that they miss, all at once."""

import numpy as np

from botorch_dbe.space.domain import Domain


def balanced(domain: Domain, X: np.ndarray, movable: np.ndarray, steps: int) -> np.ndarray:
    """The `b x q x d` points `X`, with their `movable` entries making up for missed constraints.

    Each step projects a q-batch on the constraint that it misses most, within the bounds. Some
    q-batches stay infeasible.
    """
    b, q, d = shape = X.shape
    lower, upper = (np.broadcast_to(side, (q, d)).ravel() for side in (domain.lower, domain.upper))
    inequalities, equalities = domain.rows(q)
    rows = inequalities + equalities + -equalities
    X = X.reshape(b, -1).copy()
    # Distance is measured in widths of the bounds.
    weights = np.where(np.isfinite(upper - lower), upper - lower, 1.0) ** 2
    weights = weights * np.broadcast_to(movable, shape).reshape(b, -1)
    out = np.arange(b)
    for _ in range(steps):
        out = out[~domain.satisfies_linear(X[out].reshape(-1, q, d))]
        if not len(out):
            break
        x = X[out]
        slack = rows.slack(x)
        normals = rows.matrix[slack.argmin(1)]
        room = np.where(normals > 0, x < upper, x > lower)
        # With normal a and weights W, the projection is x - slack W a / (aᵀ W a).
        step = normals * weights[out] * room
        rate = (normals * step).sum(1)
        length = -slack.min(1) / np.where(rate > 0, rate, np.inf)
        X[out] = np.where(step == 0, x, (x + length[:, None] * step).clip(lower, upper))
    return X.reshape(shape)
