"""Projects q-batches onto the feasible set, for starts and answers that violate a constraint."""

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from botorch_dbe.engine.restart import Problem
from botorch_dbe.gp.backend import as_array
from botorch_dbe.space.domain import Domain
from botorch_dbe.space.region import Region
from botorch_dbe.space.variables import make_variables


def project(region: Region, X: np.ndarray) -> np.ndarray | None:
    """A feasible q-batch near `X`, rounded to the candidates' dtype, or None if none is found."""
    domain = region.domain
    variables = make_variables(region, "unit")
    # Aim a little inside the nonlinear constraints, so as to land on their feasible side. Aim again
    # from there, with their scale at that place; last, for a region with no inside, at its edge.
    inside = 1e-10 if domain.dtype == torch.float64 else 1e-6
    within_tolerance = None
    margins = (inside, 10 * inside, 0.0) if domain.nonlinear else (0.0,)
    for margin in margins:
        problem = variables.problem(X, margin=margin)
        z = _newton_steps(problem, max(margin / 2, 1e-14)) if len(problem.x0) else problem.x0
        if not problem.satisfied(z, 1e-3):
            break
        X = as_array(domain.tensor(variables.points(z[None])))[0]
        feasible, strictly = domain.feasibility(X[None])
        if strictly[0]:
            return X
        if feasible[0]:
            within_tolerance = X
    return within_tolerance


class _Stuck(Exception):
    """Carries the last point out of SLSQP, which heeds `StopIteration` only from SciPy 1.17."""


def _newton_steps(problem: Problem, tolerance: float) -> np.ndarray:
    """With no objective, SLSQP's first step is the projection onto the linearized constraints."""
    violations: list[float] = []

    def give_up_if_stuck(z: np.ndarray) -> None:
        violations.append(-sum(c["fun"](z).clip(max=0.0).sum() for c in problem.constraints))
        if len(violations) > 3 and not violations[-1] < 0.8 * violations[-4]:
            raise _Stuck(z)

    try:
        z = minimize(
            lambda z: (0.0, np.zeros(len(z))),
            problem.x0,
            jac=True,
            method="SLSQP",
            bounds=Bounds(problem.lower, problem.upper),
            constraints=problem.constraints,
            callback=give_up_if_stuck,
            options={"ftol": tolerance, "maxiter": 100},
        ).x
    except _Stuck as stuck:
        (z,) = stuck.args
    return z if np.isfinite(z).all() else problem.x0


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
