"""The No-U-Turn sampler, on targets whose moments are known."""

import math
import signal
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as filters
from scipy import special

from botorch_dbe.adapters.bayesian import pyro_models
from botorch_dbe.adapters.bayesian.pyro_models import PyroPosterior
from botorch_dbe.engine.nuts import trajectory
from botorch_dbe.engine.nuts.chain import (
    NoStart,
    effective_sample_size,
    find_start,
    inverse_mass_root,
    mass_windows,
    run_chain,
)
from botorch_dbe.engine.nuts.trajectory import Move, Point, transition
from botorch_dbe.fitting.nuts import compiled_transition
from botorch_dbe.gp.density import distributions
from botorch_dbe.gp.density.density import Density
from botorch_dbe.gp.density.program import Program
from botorch_dbe.native import loops

needs_loops = pytest.mark.skipif(loops is None, reason="no compiled loops")
MEAN = np.array([1.0, -2.0, 0.5])
ROOT = np.array([[1.0, 0.0, 0.0], [9.5, 3.0, 0.0], [-0.05, 0.02, 0.05]])


def gaussian():
    """The target, and its statistics less their true means: the first and second moments."""
    whitened = (Program().variable(3) - MEAN).inner(np.linalg.inv(ROOT))

    def errors(draws):
        z = np.linalg.solve(ROOT, (draws - MEAN).T).T
        rows, columns = np.triu_indices(3)
        return np.c_[z, z[:, rows] * z[:, columns] - (rows == columns)]

    return PyroPosterior(Density(distributions.normal(whitened, 0.0, 1.0)), {}), errors


def skewed():
    """Two Gamma(2, 3) variables, sampled through their logarithms as a model's sites are."""
    priors = pyro_models._Priors()
    priors.site("x", (2,), distributions.gamma, 2.0, 3.0)

    def errors(draws):
        centred = draws - (special.digamma(2) - math.log(3))
        second, third = special.polygamma([1, 2], 2)
        return np.c_[np.exp(draws) - 2 / 3, centred, centred**2 - second, centred**3 - third]

    return PyroPosterior(Density(priors.terms[0] + priors.terms[1]), priors.sites), errors


def by_arrays(target):
    return partial(transition, target.at)


def fastest(target):
    capsules = target.density.capsules
    return partial(compiled_transition, capsules[0]) if capsules else by_arrays(target)


def sample(target, sampler, num_samples, warmup_steps=300):
    rng = np.random.default_rng(0)
    start = find_start(target.at, target.density.size, rng)
    lengths = {"warmup_steps": warmup_steps, "num_samples": num_samples}
    return run_chain(sampler(target), start, rng, max_depth=6, **lengths)


def worst_error(build, sampler, *lengths):
    """The largest error of a moment, in standard errors from the means of 40 batches."""
    target, errors = build()
    found = errors(sample(target, sampler, *lengths).draws)
    batches = found.reshape(40, -1, found.shape[1]).mean(axis=1)
    return np.abs(batches.mean(axis=0) / batches.std(axis=0, ddof=1)).max() * math.sqrt(40)


@pytest.mark.parametrize("build", [gaussian, skewed])
def test_long_chains_have_the_right_moments(build):
    assert worst_error(build, fastest, 20_000 if loops else 2000) < 4


def test_the_moments_show_a_broken_acceptance_rule(monkeypatch):
    # Without a warm-up the steps stay long, so the energy errors that the rule corrects are large.
    assert worst_error(skewed, fastest, 20_000 if loops else 2000, 0) < 4
    assert worst_error(skewed, by_arrays, 2000, 0) < 4
    monkeypatch.setattr(trajectory._Trajectory, "accepts", lambda self, _: self.uniform() < 0.5)
    assert worst_error(skewed, by_arrays, 2000, 0) > 4


def test_the_moments_show_a_broken_jacobian(monkeypatch):
    monkeypatch.setattr(pyro_models, "_log_jacobian", lambda raw: raw.sum() * 0.7)
    assert worst_error(skewed, fastest, 2000) > 4


def test_the_mass_matrix_makes_a_correlated_gaussian_easy():
    chain = sample(gaussian()[0], fastest, 1000)
    assert effective_sample_size(chain.draws).min() > 500
    assert chain.gradients < 12 * 1300 and chain.divergences == 0


def point_at(target, position):
    log_density, gradient = target.at(position)
    return Point(position, gradient, log_density)


@needs_loops
@given(st.integers(0, 2**31 - 1), st.sampled_from([gaussian, skewed]))
def test_the_compiled_transition_is_the_array_codes(seed, build):
    target, rng = build()[0], np.random.default_rng(seed)
    p = target.density.size
    for depth in (1, 2, 4, 6, 7):
        start = point_at(target, rng.normal(size=p))
        root = np.tril(rng.normal(size=(p, p))) / 3 + np.eye(p)
        move = Move(rng.normal(size=p), root, 10 ** rng.uniform(-2.5, 0.5), depth, seed + depth)
        ours, expected = fastest(target)(start, move), transition(target.at, start, move)
        assert (ours.steps, ours.diverged) == (expected.steps, expected.diverged)
        assert ours.steps < 2**depth
        assert ours.acceptance == pytest.approx(expected.acceptance, abs=1e-7)
        for found, wanted in zip(ours.point, expected.point):
            np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("sampler", [fastest, by_arrays])
def test_a_matrix_with_no_root_is_a_divergence(sampler):
    x = Program().variable(1)
    K = x * np.array([[0.0, 1.0], [1.0, 0.0]])  # With the noise, it has a root only if |x| < 1.
    target = PyroPosterior(Density(distributions.evidence(K, 1.0, [0.1, 0.1])), {})
    chain = sample(target, sampler, 100, warmup_steps=20)
    assert chain.divergences > 0 and np.abs(chain.draws).max() < 1 and chain.draws.std() > 0


def test_a_density_that_is_nowhere_finite_has_no_start():
    with pytest.raises(NoStart):
        find_start(lambda x: (0.0, x * np.nan), 2, np.random.default_rng(0))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timer signals")
@pytest.mark.parametrize("sampler", [fastest, by_arrays])
def test_ctrl_c_is_answered_within_a_trajectory(sampler):
    target = gaussian()[0]
    start, steps = point_at(target, MEAN.copy()), []
    endless = Move(np.ones(3), np.eye(3), 1e-14, 40, 0)  # It would take days.
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
            steps.append(sampler(target)(start, endless))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert not steps and (start.position == MEAN).all()


@needs_loops
@pytest.mark.parametrize(
    ("place", "bad"),
    [
        (0, None),
        (1, np.zeros(2)),
        (1, np.broadcast_to(0.0, 3)),
        (2, np.zeros(3, dtype=np.float32)),
        (3, "0"),
        (4, np.zeros(4)),
        (5, np.eye(2)),
        (5, np.ones((3, 6))[:, ::2]),
        (7, 0),
        (8, 0.5),
    ],
)
def test_the_binding_checks_its_arguments(place, bad):
    capsule = gaussian()[0].density.capsules[0]
    arguments = [capsule, np.zeros(3), np.zeros(3), 0.0, np.ones(3), np.eye(3), math.nan, 3, 0]
    assert loops.sampler_transition(*arguments) == (0.0, 0.0, 1, True)
    for wrong in ([*arguments[:place], bad, *arguments[place + 1 :]], arguments[:place]):
        with pytest.raises((TypeError, ValueError)):
            loops.sampler_transition(*wrong)


@pytest.mark.parametrize(("n", "dense"), [(5, False), (6, True), (100, True)])
def test_the_mass_matrix_is_dense_if_there_are_enough_draws(n, dense):
    draws = np.random.default_rng(0).normal(size=(n, 3)) @ ROOT.T
    covariance = np.cov(draws.T) * (1.0 if dense else np.eye(3))
    root = inverse_mass_root(draws)
    np.testing.assert_allclose(root @ root.T, (n * covariance + 0.005 * np.eye(3)) / (n + 5))


def test_the_windows_are_numpyros():
    schedule = pytest.importorskip("numpyro.infer.hmc_util").build_adaptation_schedule
    for steps in range(1200):
        expected = [range(one.start, one.end + 1) for one in schedule(steps)[1:-1]]
        assert mass_windows(steps) == expected


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_the_effective_sample_size_of_an_autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=(20_001, 5))
    draws = filters.lfilter([1.0], [1.0, -correlation], noise, axis=0)
    expected = len(draws) * (1 - correlation) / (1 + correlation)
    assert np.median(effective_sample_size(draws)) == pytest.approx(expected, rel=0.1)


def test_a_chain_that_is_stuck_is_worth_one_draw():
    assert effective_sample_size(np.full((50, 2), 0.1)).tolist() == [1.0, 1.0]
