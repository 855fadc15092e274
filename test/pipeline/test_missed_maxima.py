"""Searches that BoTorch's starts and tolerances end far below the maximum."""

from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qExpectedImprovement,
    qKnowledgeGradient,
    qProbabilityOfImprovement,
)
from botorch.models import SingleTaskGP
from botorch.test_functions import Branin, Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import F64, close, cube, linear, sampler
from torch.quasirandom import SobolEngine

from botorch_dbe import (
    fit_gpytorch_mll_fused,
    gen_candidates_decoupled,
    optimize_acqf_decoupled,
    optimize_acqf_mixed_alternating_decoupled,
    optimize_acqf_mixed_decoupled,
    record,
    same_as_botorch,
)

SEEDS = range(4)


def fitted(X, Y):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll_fused(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def hartmann(X):
    return Hartmann(negate=True)(X)[:, None]


def search(acqf, d, q=1, **kwargs):
    return optimize_acqf_decoupled(acqf, cube(d), q, 10, 512, **kwargs)


@cache
def late_in_a_run(seed):
    """LogEI after 48 steps from BoTorch's starts, and its best maximum beside an observation."""
    torch.manual_seed(seed)
    X = SobolEngine(6, scramble=True, seed=seed).draw(12, dtype=F64)
    with same_as_botorch():
        for _ in range(49):
            acqf = LogExpectedImprovement(fitted(X, hartmann(X)), hartmann(X).max())
            X = torch.cat([X, search(acqf, 6)[0]])
        peak = gen_candidates_decoupled(X[:-1, None], acqf, 0.0, 1.0)[1].max()
    return acqf, peak


@pytest.mark.parametrize("seed", SEEDS)
def test_log_ei_reaches_the_peak_beside_the_best_observation(seed):
    acqf, peak = late_in_a_run(seed)
    assert search(acqf, 6)[1] > peak - 0.1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.BadInitialCandidatesWarning")
def test_plain_ei_that_is_zero_nearly_everywhere(seed):
    log_ei, peak = late_in_a_run(seed)
    X, _ = search(qExpectedImprovement(log_ei.model, log_ei.best_f), 6)
    assert log_ei(X) > peak - 0.5


def mean_in(unit, offset=0.0, seed=0):
    X = torch.rand(40, 6, dtype=F64, generator=torch.manual_seed(seed))
    model = fitted(X, hartmann(X))
    # BoTorch's `Standardize` gives up below 1e-8, so the fitted model gets the units.
    transform = model.outcome_transform
    transform.means = offset + unit * transform.means
    transform.stdvs, transform._stdvs_sq = unit * transform.stdvs, (unit * transform.stdvs) ** 2
    return PosteriorMean(model)


def from_given_starts(acqf):
    X, values = gen_candidates_decoupled(torch.rand(30, 1, 6, dtype=F64), acqf, 0.0, 1.0)
    return X, values.max()


CALLS = {
    "box": lambda acqf: search(acqf, 6),
    "every restart": lambda acqf: (None, search(acqf, 6, return_best_only=False)[1].max()),
    "given starts": from_given_starts,
    "budget": lambda acqf: search(
        acqf, 6, inequality_constraints=[linear(list(range(6)), [-1.0] * 6, -1.5)]
    ),
    "levels": lambda acqf: optimize_acqf_mixed_decoupled(
        acqf, cube(6), 1, 10, [{0: 0.2}, {0: 0.7}], 512
    ),
    "alternating": lambda acqf: optimize_acqf_mixed_alternating_decoupled(
        acqf, cube(6), {0: np.linspace(0, 1, 9).tolist()}, raw_samples=512, num_restarts=10
    ),
}


@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 0), (1e-6, 0), (1e-12, 0), (1e-2, 1e5)])
@pytest.mark.parametrize("name", CALLS)
def test_the_answer_does_not_depend_on_the_outcomes_units(name, unit, offset):
    expected = CALLS[name](mean_in(1.0))[1]
    close((CALLS[name](mean_in(unit, offset))[1] - offset) / unit, expected, 1e-4)


def test_small_units_keep_the_callers_limits_tolerances_and_values():
    acqf, seen = mean_in(1e-6), []

    def callback(intermediate_result):
        seen.append(-intermediate_result.fun)

    with record() as reports:
        _, value = search(acqf, 6, options={"maxiter": 5, "callback": callback})
        search(acqf, 6, options={"gtol": 1e-4})
    limited, loose = ([*one.restarts, *one.added_restarts] for one in reports)
    assert max(one.iterations for one in limited) == 5
    assert all(len(one.values) == one.evaluations for one in limited)
    assert max(seen) == pytest.approx(value.item(), rel=1e-9)
    assert max(one.iterations for one in loose) == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_joint_batch_where_the_data_lie_on_a_face(seed):
    X = torch.rand(40, 7, dtype=F64, generator=torch.manual_seed(seed))
    X[:, 5:] = 0.0
    Y = hartmann(X[:, [0, 1, 2, 3, 4, 0]])
    acqf = qProbabilityOfImprovement(fitted(X, Y), Y.max() + Y.std(), sampler(512, seed))
    with same_as_botorch():
        _, on_the_face = search(acqf, 7, 10, fixed_features={5: 0.0, 6: 0.0})
    assert search(acqf, 7, 10)[1] >= on_the_face


def gains_on_a_grid(acqf, candidates):
    """The knowledge gradient of each candidate, with the fantasies maximized on a fine grid."""
    axis = torch.linspace(0, 1, 61, dtype=F64)
    grid, model = torch.cartesian_prod(axis, axis), acqf.model
    z = acqf.sampler.base_samples.flatten()
    inputs, kernel, scale = model.train_inputs[0], model.covar_module, model.outcome_transform.stdvs
    noisy = kernel(inputs).to_dense() + model.likelihood.noise * torch.eye(len(inputs))
    solved = torch.linalg.solve(noisy, kernel(inputs, candidates).to_dense())
    covariance = kernel(grid, candidates).to_dense() - kernel(grid, inputs).to_dense() @ solved
    deviation = model.posterior(candidates[:, None], observation_noise=True).variance.sqrt()
    loadings = scale**2 * covariance / deviation.flatten()
    mean = model.posterior(grid[:, None]).mean.flatten()
    best = [(mean + z[:, None] * u).amax(1).mean() for u in loadings.T]
    return torch.stack(best) - mean.max(), mean.max()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_knowledge_gradient_claims_its_gain_and_finds_the_best(seed):
    X = torch.rand(14, 2, dtype=F64, generator=torch.manual_seed(seed))
    branin = Branin(noise_std=5.0, negate=True)
    model = fitted(X, branin(branin.bounds[0] + 15 * X)[:, None])
    acqf = qKnowledgeGradient(model, 64, sampler(64, seed))
    candidate, value = search(acqf, 2)
    axis = torch.linspace(0, 1, 21, dtype=F64)
    with torch.no_grad():
        gains, current = gains_on_a_grid(
            acqf, torch.cat([candidate, torch.cartesian_prod(axis, axis)])
        )
    assert value - current >= 0.97 * gains[0]
    assert gains[0] >= 0.9 * gains[1:].max()
