"""Polytope samples against known moments, rejection sampling and BoTorch's sampler."""

import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import BadInitialCandidatesWarning
from botorch.optim.initializers import sample_q_batches_from_polytope
from helpers import Function, close, cube, linear, optimize, tensor
from scipy import stats


def raw_samples(bounds, n=2048, q=1, options=None, **constraints):
    batches = []
    acqf = Function(lambda X: batches.append(X.detach()) or X.sum((-1, -2)))
    options = {"seed": 0, "maxiter": 1, "init_batch_limit": n, **(options or {})}
    optimize(acqf, bounds, q, 1, n, options=options, **constraints)
    assert batches[0].shape[:2] == (n, q)
    return batches[0].numpy()


def total(d):
    return [linear(list(range(d)), [1.0] * d, 1.0)]


def distance_to_simplex_marginals(x):
    return np.mean([stats.kstest(column, stats.beta(1, x.shape[1] - 1).cdf)[0] for column in x.T])


@pytest.mark.parametrize("d", [3, 8, 30])
def test_moments_on_a_simplex(d):
    x = raw_samples(cube(d), equality_constraints=total(d))[:, 0]
    np.testing.assert_allclose(x.sum(1), 1, atol=1e-12)
    np.testing.assert_allclose(x.mean(0), 1 / d, rtol=0.12)
    assert x.var(0).mean() == pytest.approx((d - 1) / (d * d * (d + 1)), rel=0.05)


@pytest.mark.parametrize("d", [8, 30])
def test_at_least_as_even_as_botorch(d):
    ours = raw_samples(cube(d), 256, equality_constraints=total(d))[:, 0]
    theirs = sample_q_batches_from_polytope(256, 1, cube(d), 2000, 32, 0, None, total(d))[:, 0]
    assert distance_to_simplex_marginals(ours) < distance_to_simplex_marginals(theirs.numpy())


def assert_like(x, reference):
    for ours, theirs in zip(x.T, reference.T):
        assert stats.ks_2samp(ours, theirs).statistic < 0.05
    np.testing.assert_allclose(np.corrcoef(x.T), np.corrcoef(reference.T), atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_against_rejection_sampling(seed):
    rng = np.random.default_rng(seed)
    A, box = rng.normal(size=(4, 5)), rng.random((400_000, 5))
    b = A @ np.full(5, 0.5) - 0.1
    constraints = [linear(list(range(5)), row.tolist(), rhs) for row, rhs in zip(A, b)]
    x = raw_samples(cube(5), inequality_constraints=constraints)[:, 0]
    assert_like(x, box[(box @ A.T >= b).all(1)])


@pytest.mark.parametrize("thickness", [1e-3, 1e-7])
def test_a_thin_slab(thickness):
    slab = [linear([0, 1], [1.0, -1.0], 0.0), linear([0, 1], [-1.0, 1.0], -thickness)]
    x = raw_samples(cube(3), inequality_constraints=slab)[:, 0]
    across = np.column_stack([x[:, 1:], (x[:, 0] - x[:, 1]) / thickness])
    assert_like(across, np.random.default_rng(0).random((50_000, 3)))


def test_bounds_that_only_the_constraints_make_finite():
    diamond = [linear([0, 1], [i, j], -1.0) for i in (-1.0, 1.0) for j in (-1.0, 1.0)]
    x = raw_samples(tensor([[-torch.inf] * 2, [torch.inf] * 2]), inequality_constraints=diamond)[
        :, 0
    ]
    assert_like(
        x @ np.array([[1, 1], [1, -1]]), np.random.default_rng(0).uniform(-1, 1, (50_000, 2))
    )


def test_across_points():
    ordered = [linear([[0, 0], [1, 0]], [-1.0, 1.0], 0.0)]
    x = raw_samples(cube(1), q=2, inequality_constraints=ordered)[..., 0]
    assert_like(x, np.sort(np.random.default_rng(0).random((50_000, 2))))


@pytest.mark.parametrize("change", [{"seed": 1}, {"n_burnin": 3}, {"n_thinning": 3}])
def test_options_are_honoured(change):
    def draw(options):
        return raw_samples(cube(4), 200, options=options, equality_constraints=total(4))

    np.testing.assert_array_equal(draw(change), draw(change))
    assert not np.allclose(draw(change), draw({}))


def test_thinning_counts_steps():
    x = raw_samples(
        cube(3), 256, options={"n_thinning": 1}, inequality_constraints=[linear([0], [1.0], 0.5)]
    )
    assert (np.abs(x[:128] - x[128:]) > 1e-9).sum(-1).max() == 1


def test_a_flat_function_gets_random_starts_and_a_warning():
    with pytest.warns(BadInitialCandidatesWarning):
        _, value = optimize(Function(lambda X: 0 * X.sum((-1, -2))), cube(2))
    close(value, 0)
