"""The compiled programs against their twin in array code, finite differences and SciPy."""

import math
from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend
from botorch_dbe.gp.density import distributions
from botorch_dbe.gp.density.density import Density, _encoded, _needed_for
from botorch_dbe.gp.density.program import Program, kumaraswamy
from botorch_dbe.gp.prior import stationary

loops = COMPILED.loops
needs_loops = pytest.mark.skipif(loops is None, reason="the loops are not in use")
BACKENDS = pytest.mark.parametrize("xp", [COMPILED, NUMPY, TorchBackend(torch.device("cpu"))])


def at(density, x, *more):
    xp = density.xp
    return xp.to_numpy(*density(xp.from_numpy(np.array(x, dtype=float, ndmin=2)), *more))


def random_result(xp, seed, n, d, count=1):
    """A chain of random operations on an `n x d` matrix, which then makes a GP's density."""
    rng, program = np.random.default_rng(seed), Program(xp)

    def operand(rows, columns):
        shape = rng.choice([1, rows]).item(), rng.choice([1, columns]).item()
        if rng.random() < 0.5:
            return program.variable(*shape)
        return program.constant(rng.normal(size=(count, *shape)))

    steps = [
        lambda Z: Z + operand(n, d),
        lambda Z: operand(n, d) * Z,
        lambda Z: Z + operand(n, d) * operand(n, d),
        lambda Z: operand(n, d) - Z.sigmoid() * Z,
        lambda Z: Z / (operand(n, d).exp() + 1.0),
        lambda Z: Z.softplus() ** operand(n, d).sigmoid(),
        lambda Z: Z.take(rng.integers(n * d, size=(n, d))),
        lambda Z: Z - Z.sum() / Z.size,
        lambda Z: Z.inner(program.variable(d, d)) / d,
        lambda Z: kumaraswamy(Z.sigmoid(), operand(1, d).softplus(), operand(1, d).softplus()),
    ]
    Z = program.variable(n, d)
    for i in rng.integers(len(steps), size=4):
        Z = steps[i](Z)
    K = (Z + program.variable(n, d)).stationary(stationary.COMPILED[rng.integers(4)])
    F = program.variable(3, 2)
    K = K * F.inner(F).between(np.eye(3)[rng.integers(3, size=n)]) + (Z * 0.1).inner(Z)
    noise, residuals = operand(1, n).exp() + 0.1, rng.normal(size=n) - operand(1, n)
    return distributions.evidence(K, noise, residuals, leaves_one_out=rng.random() < 0.3)


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 40), d=st.integers(1, 9))
def test_all_backends_agree_and_give_the_slope_of_the_value(seed, n, d):
    rng, rows = np.random.default_rng(seed), [2, 0]
    backends = COMPILED, NUMPY, TorchBackend(torch.device("cpu"))
    first, *twins = [Density(random_result(xp, seed, n, d, 3), 3) for xp in backends]
    x, direction = rng.normal(size=(2, 2, first.size)) * 0.5
    at(first, direction, rows)  # It must leave nothing behind.
    values, gradients = at(first, x, rows)
    scale = 1.0 + np.abs(gradients).max()
    assert np.isfinite(values).all() and len(first.capsules) == (3 if loops else 0)
    for twin in twins:
        twin_values, twin_gradients = at(twin, x, rows)
        np.testing.assert_allclose(values, twin_values, rtol=1e-8)
        np.testing.assert_allclose(gradients, twin_gradients, atol=1e-6 * scale)
    ahead, behind = (at(first, x + step * direction, rows)[0] for step in (1e-6, -1e-6))
    slopes = (gradients * direction).sum(1)
    np.testing.assert_allclose((ahead - behind) / 2e-6, slopes, atol=1e-4 * scale)


@BACKENDS
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 40), d=st.integers(1, 9))
def test_the_value_is_the_same_without_its_gradient(xp, seed, n, d):
    density, rows = Density(random_result(xp, seed, n, d, 3), 3), [2, 0]
    x = np.random.default_rng(seed).normal(size=(2, density.size)) * 0.5
    alone, zeros = at(density, x, rows, False)
    assert np.array_equal(alone, at(density, x, rows)[0]) and not zeros.any()


@needs_loops
def test_threads_change_no_result():
    result = random_result(COMPILED, 0, 250, 20)
    (steps, data), size = _encoded(_needed_for(result), 1), result.program.size
    x, gradients = np.random.default_rng(0).normal(size=size), np.empty((2, size))
    one, three = (loops.density(steps, data, size, threads)[0] for threads in (1, 3))
    assert loops.density_at(one, x, gradients[0]) == loops.density_at(three, x, gradients[1])
    assert np.isfinite(gradients).all() and np.array_equal(*gradients)
    assert loops.density_at(three, x, None) == loops.density_at(one, x, gradients[0])


@BACKENDS
def test_the_distributions_are_scipys(xp):
    x, shapes = np.array([0.2, 0.7, 0.9]), np.array([0.9, 1.0, 3.0])
    K = np.eye(3) + 0.5
    cases = [
        (lambda v: distributions.normal(v, 0.3, shapes), stats.norm(0.3, shapes)),
        (lambda v: distributions.log_normal(v, 0.3, 2.0), stats.lognorm(2.0, 0, math.exp(0.3))),
        (lambda v: distributions.gamma(v, shapes, 4.0), stats.gamma(shapes, scale=0.25)),
        (lambda v: distributions.half_cauchy(v, 0.1), stats.halfcauchy(scale=0.1)),
        (lambda v: distributions.beta(v, 2.5, 1.5), stats.beta(2.5, 1.5)),
        (
            lambda v: distributions.evidence(v.program.constant(K), shapes, v),
            stats.multivariate_normal(cov=K + np.diag(shapes)),
        ),
    ]
    for ours, theirs in cases:
        value, _ = at(Density(ours(Program(xp).variable(3))), x)
        assert value[0] == pytest.approx(np.sum(theirs.logpdf(x)), rel=1e-12)


@BACKENDS
def test_a_matrix_without_a_root_gets_jitter_or_has_no_density(xp):
    def density(jitters):
        noise = Program(xp).variable()
        K = noise.program.constant(np.ones((2, 2)))
        return Density(distributions.evidence(K, noise, [1.0, 1.0], jitters))

    plain, mended = density([0.0]), density([0.0, 1e-8, 1e-2])
    assert at(plain, [-1e-3])[0] == -math.inf and plain.jitter == math.inf
    assert at(mended, [-1e-3])[0] == pytest.approx(at(plain, [9e-3])[0]) and mended.jitter == 1e-2
    assert at(mended, [math.nan])[0] == -math.inf


def test_shapes_that_do_not_fit_are_refused():
    x = Program().variable(2, 3)
    with pytest.raises(ValueError, match="broadcast"):
        x + np.ones(2)
    with pytest.raises(ValueError, match="differ in length"):
        x.inner(np.ones(2))
    with pytest.raises(ValueError, match="residuals"):
        distributions.evidence(x.inner(x), 1.0, np.ones(3))
    with pytest.raises(ValueError, match="one number"):
        Density(x)


@needs_loops
def test_bad_arguments_are_refused():
    result = Program().variable(3).take([2, 0]).sum()
    steps, data = _encoded(_needed_for(result), 1)
    (capsule,), x = loops.density(steps, data, 3, 1), np.array([1.0, 2.0, 4.0])
    assert loops.density_at(capsule, x, np.empty(3)) == 5.0
    calls = [
        lambda: loops.density(steps, data, 2, 1),
        lambda: loops.density(steps, data + 1, 3, 1),
        lambda: loops.density(steps, data[:, :1], 3, 1),
        lambda: loops.density(steps[:2], data, 3, 1),
        lambda: loops.density(steps[1:], data, 3, 1),
        lambda: loops.density(steps[:, :8].copy(), data, 3, 1),
        lambda: loops.density_at(capsule, x[:2], np.empty(3)),
        lambda: loops.density_at(capsule, x, np.empty(2)),
        lambda: loops.density_at(capsule, x.astype(np.float32), np.empty(3)),
        lambda: loops.density_at(None, x, np.empty(3)),
        lambda: loops.density_jitter(x),
    ]
    for call in calls:
        with pytest.raises(ValueError):
            call()


@needs_loops
@pytest.mark.parametrize("seed", range(3))
def test_a_table_with_a_wrong_field_is_refused_or_runs_within_its_arrays(seed):
    result = random_result(COMPILED, seed, 5, 2)
    (steps, data), size = _encoded(_needed_for(result), 1), result.program.size
    for place in np.ndindex(steps.shape):
        for wrong in (-1, 0.5, 1e18, math.nan, 0, 1, steps[place] + 1, max(steps[place] - 1, 0)):
            changed, capsule = steps.copy(), None
            changed[place] = wrong
            with suppress(ValueError):
                (capsule,) = loops.density(changed, data, size, 1)
            if capsule is not None:
                assert wrong in range(10**6)
                memory = np.full(size + 2, 7.0)
                loops.density_at(capsule, np.ones(size), memory[1:-1])
                assert memory[0] == memory[-1] == 7.0
