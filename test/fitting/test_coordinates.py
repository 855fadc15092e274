"""The solver's variables of a fit: the same start, bounds and loss, in fewer steps."""

from contextlib import nullcontext

import numpy as np
import pytest
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import data
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe import fit_gpytorch_mll_fused, record, same_as_botorch
from botorch_dbe.benchmarks import models
from botorch_dbe.benchmarks.fit_study import KINDS
from botorch_dbe.fitting.model_fit import ModelFit
from botorch_dbe.fitting.progress import Progress


def mll_of(build, **sizes):
    model = build(*data(**sizes))
    return ExactMarginalLogLikelihood(model.likelihood, model).train()


@given(st.sampled_from(sorted(KINDS)), st.integers(0, 1000))
def test_the_start_the_bounds_and_the_gradient(kind, seed):
    mll = mll_of(KINDS[kind], seed=seed)
    fit, plain = (ModelFit(mll, own_steps, Progress()) for own_steps in (True, False))
    (problem,), (raw_problem,) = fit.problems, plain.problems
    np.testing.assert_allclose(
        fit.coordinates.raw([0], problem.x0[None])[0][0], raw_problem.x0, atol=1e-12
    )
    rng = np.random.default_rng(seed)
    far = (problem.x0 + 5 * rng.normal(size=(20, len(problem.x0)))).clip(
        problem.lower, problem.upper
    )
    raw = fit.coordinates.raw([0], far)[0]
    assert ((raw_problem.lower <= raw) & (raw <= raw_problem.upper) & np.isfinite(raw)).all()

    z = (problem.x0 + 0.3 * rng.normal(size=len(far[0]))).clip(
        problem.lower + 0.01, problem.upper - 0.01
    )
    step = 1e-6 * rng.normal(size=len(z))
    (above, _), (below, _), (_, gradient) = (
        fit([0], (z + sign * step)[None]) for sign in (1, -1, 0)
    )
    assert gradient[0] @ step == pytest.approx((above - below)[0] / 2, rel=1e-4, abs=1e-11)


@pytest.mark.parametrize(
    "build", [models.plain, models.warped, models.multi_task, models.categorical]
)
def test_a_fit_takes_under_half_of_botorchs_evaluations(build):
    results = []
    for mode in (nullcontext, same_as_botorch):
        with mode(), record() as reports:
            fit_gpytorch_mll_fused(mll_of(build, n=50, d=6))
        results += reports[0].restarts
    ours, theirs = results
    assert ours.evaluations < theirs.evaluations / 2 and ours.value < theirs.value + 1e-3
