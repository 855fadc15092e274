"""The nearest feasible point."""

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from botorch_dbe.problem.chart import make_chart
from botorch_dbe.problem.linear import as_array
from botorch_dbe.problem.region import Region


def project(region: Region, X: np.ndarray) -> np.ndarray | None:
    """A feasible q-batch near `X`, rounded to the candidates' dtype, or None if none is found."""
    domain, chart = region.domain, make_chart(region, "unit")
    double = domain.dtype == torch.float64
    # Aim a little inside the nonlinear constraints, so as to land on their feasible side. Aim again
    # from there, with their scale at that place; last, for a region with no inside, at its edge.
    inside = 1e-10 if double else 1e-6
    passable = None
    for margin in (inside, 10 * inside, 0.0) if domain.nonlinear else (0.0,):
        problem = chart.problem(X, margin=margin)
        z = problem.x0
        if len(z):
            z = minimize(
                lambda z, start: (0.5 * (z - start) @ (z - start), z - start),
                z,
                args=(z,),
                jac=True,
                method="SLSQP",
                bounds=Bounds(problem.lower, problem.upper),
                constraints=problem.constraints,
                options={"ftol": 1e-14 if double or not domain.nonlinear else 1e-7, "maxiter": 50},
            ).x
        if not np.isfinite(z).all():
            break
        X = as_array(domain.tensor(chart.points(z[None])))[0]
        feasible, strictly = domain.feasibility(X[None])
        if strictly[0]:
            return X
        passable = X if feasible[0] else passable
    return passable
