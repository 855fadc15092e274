"""The compiled loops against the array code, against BoTorch's cells, and on bad input."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from botorch.utils.multi_objective.box_decompositions import box_decomposition as botorchs_boxes
from fresh import printed_by
from helpers import F64, close, cube, data, gp, log_ei, optimize, reported, sampler
from hypothesis import example, given, settings
from hypothesis import strategies as st

from botorch_dbe import patch
from botorch_dbe.acquisition import analytic
from botorch_dbe.acquisition.hypervolume import CompiledHypervolume, hypervolume_utility
from botorch_dbe.acquisition.monte_carlo import compiled_improvement, utilities
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import CompiledImprovement
from botorch_dbe.acquisition.monte_carlo.sampling import Sampler
from botorch_dbe.acquisition.safe_math import Smoothing
from botorch_dbe.adapters import box_decomposition
from botorch_dbe.adapters.functions import monte_carlo
from botorch_dbe.adapters.values import jitters_for
from botorch_dbe.gp.backend import COMPILED, NUMPY
from botorch_dbe.gp.posterior import moments as gp_moments
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.prior import stationary
from botorch_dbe.native import loops

pytestmark = pytest.mark.skipif(loops is None and "CI" not in os.environ, reason="not built")
seeds, sizes = st.integers(0, 10**6), st.integers(1, 4)
faults = st.sampled_from([None, None, np.nan, np.inf, -np.inf])
many = settings(max_examples=max(60, settings().max_examples))


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def spoiled(rng, array, fault):
    """With `fault` somewhere in the last item."""
    if fault is not None:
        array[-1].flat[rng.integers(array[-1].size)] = fault
    return array


def assert_twins(found, expected, fault=None, rtol=1e-9):
    """Lists of arrays over items. A fault stays in its item, and a NaN must show there."""
    for one, other in zip(found, expected, strict=True):
        sound = slice(None if fault is None else -1)
        size = np.abs(other[sound]).reshape(len(other[sound]), -1).max(1)
        size = size.reshape(-1, *[1] * (other.ndim - 1)) + 1e-300
        np.testing.assert_allclose(one[sound] / size, other[sound] / size, rtol=0, atol=rtol)
    last, true = found[0][-1], expected[0][-1]
    if fault is not None and np.isnan(fault):
        assert np.isnan(last).any()
    elif fault is not None and np.isfinite(last).all() and np.isfinite(true).all():
        np.testing.assert_allclose(last, true, rtol=1e-7, atol=1e-300)


@many
@given(
    seeds, st.sampled_from(stationary.COMPILED), sizes, st.integers(1, 70), st.floats(-1, 2), faults
)
def test_kernels(seed, radial, q, n, exponent, fault):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 9)
    scale, inputs = 10**exponent * rng.random(d), rng.random((n, d))
    Z, by = spoiled(rng, rng.random((3, q, d)), fault), rng.normal(size=(3, q, n + q))
    each = [stationary.stationary(xp, radial, scale, inputs)(Z) for xp in (COMPILED, NUMPY)]
    assert_twins(*([K, 1.0 + pullback(by)] for K, pullback in each), fault, 1e-6)


@many
@given(seeds, st.sampled_from(stationary.COMPILED), st.integers(1, 70), st.floats(-1, 1), faults)
def test_the_kernel_of_the_training_points(seed, radial, n, exponent, fault):
    rng = np.random.default_rng(seed)
    z = spoiled(rng, 10**exponent * rng.normal(size=(2, n, rng.integers(2, 12))), fault)
    by = rng.normal(size=(2, n, n))
    each = [stationary.stationary_gram(xp, radial, z) for xp in (COMPILED, NUMPY)]
    assert_twins(*([K, 1.0 + pullback(by + by.mT)] for K, pullback in each), fault, 1e-6)


@pytest.mark.parametrize("radial", stationary.COMPILED)
def test_a_tiny_lengthscale_leaves_the_pullback_exact(radial):
    """A fit's line search visits such ones. Points with the same value there stay correlated."""
    rng = np.random.default_rng(0)
    z, by = rng.normal(size=(1, 13, 3)), rng.normal(size=(1, 13, 13))
    z[..., 0] = 1e17 * rng.random(3)[np.arange(13) % 3]
    by_z = stationary.stationary_gram(COMPILED, radial, z)[1](by + by.mT)
    assert not by_z[..., 0].any()
    alike = stationary.stationary_gram(NUMPY, radial, z[:, ::3, 1:])[1]((by + by.mT)[:, ::3, ::3])
    np.testing.assert_allclose(by_z[:, ::3, 1:], alike, atol=1e-9)


def test_the_vector_exponential_over_its_whole_range():
    x = np.sqrt(2 * np.concatenate([np.geomspace(1e-20, 707, 4000), [720, 1e6, np.inf]]))
    K, _ = stationary.stationary(COMPILED, stationary.rbf, np.ones(1), x[:, None])(
        np.zeros((1, 1, 1))
    )
    np.testing.assert_allclose(K[0, 0, :-1], np.exp(-0.5 * (x * x)), rtol=1e-15, atol=1e-307)


@many
@given(seeds, sizes, st.integers(0, 3), st.booleans(), faults)
def test_roots(seed, q, p, singular, fault):
    rng = np.random.default_rng(seed)
    loadings, root = rng.normal(size=(3, q, p)), rng.normal(size=(3, q, q + 2))
    rest = -5e-8 * np.eye(q) + 0 * root[..., :q] if singular else root @ root.mT
    covariance = rest + loadings @ loadings.mT
    covariance[-1, 0, 0] += fault or 0.0
    moments = Moments(rng.normal(size=(3, q)), covariance, loadings if p else None)
    base, by, each = rng.normal(size=(1 + p + q, 5)), rng.normal(size=(3, q, 5)), []
    for xp in (COMPILED, NUMPY):
        samples, pullback = Sampler(xp, base, jitters_for(F64))(moments)
        back = pullback(by)
        each.append(
            [samples, back.mean, back.covariance + back.covariance.mT, *back[2 : 2 + bool(p)]]
        )
    assert_twins(*each, fault, 1e-6)


@many
@given(seeds, st.integers(1, 140), st.floats(-6, 1), st.sampled_from([0, 0, 5e-8, 1.0]), faults)
@example(0, 396, -3.0, 0, None)  # Whole panels. From 400 points on, a task takes several.
@example(0, 401, -3.0, 5e-8, np.nan)
def test_the_evidence(seed, n, exponent, deficit, fault):
    rng = np.random.default_rng(seed)
    Z, noise = rng.random((3, n, 2)), np.full((3, 1), 10**exponent)
    K = np.exp(-np.square(Z[:, :, None] - Z[:, None]).sum(-1))
    K[0, 0], K[0, :, 0], K[0, 0, 0] = 0.0, 0.0, -deficit - noise[0, 0] if deficit else 1.0
    K[-1, -1, -1] += fault or 0.0
    given = K, noise, rng.normal(size=(3, n)), jitters_for(F64)
    (*found, jitter), (*expected, needed) = (xp.evidence(*given) for xp in (COMPILED, NUMPY))
    assert jitter == needed and (jitter == np.inf) == (deficit == 1.0 or fault == -np.inf)
    assert_twins(found, expected, fault, 1e-6)


@many
@given(st.floats(-3, 7), st.booleans(), st.floats(-14, 4))
def test_log_ei(exponent, maximize, log_variance):
    variance = np.full((3, 1, 1), 10**log_variance)
    mean = 10**exponent * np.array([[1.0], [-1.0], [np.nan]]) * variance[:, 0] ** 0.5
    values, pullback = analytic.compiled_log_ei(loops, 0.0, maximize, 1e-10)(
        [Moments(mean, variance)], mean
    )
    sign, sigma = 1 if maximize else -1, np.sqrt(variance[:, 0].clip(1e-10))
    true, by_gain, by_sigma = analytic.log_ei(NUMPY, sign * mean, sigma)
    (by,), _ = pullback()
    np.testing.assert_allclose(values, true[:, 0], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(by.mean, sign * by_gain, rtol=1e-10)
    by_variance = by_sigma / (2 * sigma) * (variance[:, 0] >= 1e-10)
    np.testing.assert_allclose(by.covariance[:, 0], by_variance, rtol=1e-10)


def evaluated(utility, results):
    values, pullback = utility(results)
    return [values, np.stack(list(pullback()), 1)]


@many
@given(seeds, sizes, st.integers(0, 2), st.floats(-7, 6), st.floats(-8, 3), faults)
@example(58, 4, 1, 5.756265819736404, -4.501632467594428, np.inf)
def test_the_logarithmic_improvement(seed, q, count, exponent, shift, fault):
    rng, scale = np.random.default_rng(seed), 10**exponent
    best = scale * (rng.normal(size=37) - shift)
    results = [scale * rng.normal(size=(3, q, 37)) for _ in range(1 + count)]
    for one in results:  # An exact tie. In a near one, round-off would pick the maximum.
        one[0, -1] = one[0, 0]
    spoiled(rng, results[rng.integers(1 + count)], fault)
    each = [
        utilities.log_improvement(xp, best, Smoothing([-1e3] * count, True, 1e-6, 1e-2), True)
        for xp in (COMPILED, NUMPY)
    ]
    assert isinstance(each[0], CompiledImprovement)
    assert_twins(*(evaluated(one, results) for one in each), fault)


def volumes(xp, rng, m, count, logarithmic, scale):
    front = torch.tensor(scale * rng.normal(size=(6, m)))
    lower, upper = FastNondominatedPartitioning(front.amin(0) - scale, front).get_hypercell_bounds()
    acqf = SimpleNamespace(cell_lower_bounds=lower, cell_upper_bounds=upper, _log=logarithmic)
    vars(acqf).update(fat=logarithmic, eta=0.1 * scale, constraints=[None] * count)
    vars(acqf).update(tau_relu=1e-6, tau_max=1e-2)
    cells = monte_carlo.read_cells(acqf, SimpleNamespace(xp=xp, dtype=F64))
    return hypervolume_utility(xp, cells, 11, monte_carlo.hypervolume_smoothing(acqf))


@many
@given(seeds, sizes, st.integers(2, 4), st.integers(0, 1), st.booleans(), st.floats(-5, 4), faults)
def test_hypervolumes(seed, q, m, count, logarithmic, exponent, fault):
    rng, scale = np.random.default_rng(seed + 1), 10**exponent
    shift = rng.choice([-30.0, 0.0, 1.0]) if logarithmic else 0.5
    results = [scale * (rng.normal(size=(3, q, 11)) + shift) for _ in range(m + count)]
    spoiled(rng, results[rng.integers(m + count)], fault)
    each = [
        volumes(xp, np.random.default_rng(seed), m, count, logarithmic, scale)
        for xp in (COMPILED, NUMPY)
    ]
    assert isinstance(each[0], CompiledHypervolume)
    assert_twins(*(evaluated(one, results) for one in each), fault)


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    rng = np.random.default_rng(0)
    utility = volumes(COMPILED, rng, 4, 0, True, 1.0)
    results, Z = list(rng.normal(size=(4, 3001, 2, 11))), rng.random((9001, 1, 3))
    matrix, each = np.triu(rng.normal(size=(200, 201))), []
    kernel = SimpleNamespace(radial=stationary.COMPILED[3], inverse_lengthscale=np.ones(3))
    process = SimpleNamespace(
        xp=COMPILED, kernel=kernel, inputs=rng.random((200, 3)), matrix=matrix, prior_variance=1.0
    )
    project = gp_moments._compiled_projection(process, 0)
    for threads in (1, 2, 3):
        for module in (compiled_improvement, gp_moments):
            monkeypatch.setattr(module, "get_num_threads", lambda threads=threads: threads)
        rows, covariance, pullback = project(Z)
        each.append(
            [*evaluated(utility, results), rows, pullback(Moments(rows[..., 0], covariance))]
        )
    for first, *others in zip(*each):
        assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("n", [263, 420, 811])
def test_a_large_fit_is_the_same_on_any_number_of_threads(n):
    rng = np.random.default_rng(n)
    z, residuals = rng.normal(size=(1, n, 5)), rng.normal(size=(1, n))

    def parts(xp):
        K, pullback = stationary.stationary_gram(xp, stationary.matern52, z)
        total, weights, W, _ = xp.evidence(K, np.full((1, 1), 0.01), residuals, [0.0])
        noise = np.where(np.arange(n) == n // 2, -2.0, 0.01)[None]  # Other tasks wait for this row.
        assert xp.evidence(K, noise, residuals, [0.0]).jitter == np.inf
        return [K, total[:, None], weights, W, pullback(W)]

    before, each = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            each.append(parts(COMPILED))
    finally:
        torch.set_num_threads(before)
    assert_twins(each[0], parts(NUMPY))
    for first, *others in zip(*each):
        assert all(np.array_equal(first, other) for other in others)


@many
@given(seeds, st.integers(3, 5), st.integers(0, 12), st.booleans(), st.booleans())
def test_the_cells_are_botorchs(seed, m, n, ties, single):
    Y = torch.tensor(np.random.default_rng(seed).normal(size=(n, m)))
    Y = ((2 * Y).round() if ties else Y).to(torch.float32 if single else F64)
    Y = torch.cat([Y, Y[: n // 2]]) if ties else Y
    reference = Y.new_full((m,), -1.5)
    theirs, ours = (
        FastNondominatedPartitioning(reference, Y),
        box_decomposition._compiled_partitioning(reference, Y),
    )
    for _ in range(2):
        assert type(ours) is type(theirs) and vars(ours).keys() == vars(theirs).keys()
        assert ours.pareto_Y.dtype == Y.dtype and ours.pareto_Y.equal(theirs.pareto_Y)
        for name in {"_U", "_Z", "_U2", "_Z2", "hypercell_bounds"} & set(dir(theirs)):
            assert getattr(ours, name).equal(getattr(theirs, name))
        for one in (theirs, ours):
            one.update(Y.new_ones(1, m))


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.int64), (torch.int64, torch.int64)])
def test_integer_outcomes_get_botorchs_answer(dtypes):
    def hypervolume():
        reference = torch.zeros(3, dtype=dtypes[0])
        Y = torch.tensor([[1, 2, 3], [3, 2, 1]], dtype=dtypes[1])
        try:
            return FastNondominatedPartitioning(reference, Y).compute_hypervolume().item()
        except Exception as error:
            return type(error)

    expected = hypervolume()
    with patch():
        assert hypervolume() in (expected, 10)


def three_objectives():
    X, Y = data(8, m=3)
    return qLogNoisyExpectedHypervolumeImprovement(gp(X, Y), Y.amin(0), X, sampler(4))


@pytest.mark.same_as_botorch
def test_a_sequential_batch_and_patch_make_their_cells_with_the_loops(monkeypatch):
    acqf, given = three_objectives(), {"sequential": True, "options": {"maxiter": 5}}
    torch.manual_seed(1)
    expected = optimize_acqf(three_objectives(), cube(3), 2, 2, 16, **given)
    monkeypatch.setattr(botorchs_boxes, "update_local_upper_bounds_incremental", None)
    torch.manual_seed(1)
    close(optimize(acqf, cube(3), 2, 2, 16, **given)[0], expected[0])
    assert acqf.p_class is FastNondominatedPartitioning
    with patch():
        assert three_objectives().cell_lower_bounds.equal(acqf.cell_lower_bounds)


def good_calls():
    z, packed = np.zeros, loops.pack(np.ones((3, 5)))
    rows, bqq, bqs = (z((2, 2, 4)), z((3, 4)), z(4)), z((2, 2, 2)), z((2, 2, 5))
    utility = bqs + 1, 1e-6, 1e-2, z(2)
    return {
        "kernel": (*rows, z((2, 2, 5)), z((2, 2, 5)), 3, 2),
        "kernel_pullback": (*rows, bqs, bqs, z((2, 2, 4)), 2),
        "pack": (z((3, 5)),),
        "moments": (*rows, packed, 1.0, 1, z((2, 2, 5)), z((2, 2, 5)), bqq, 0, 2),
        "moments_pullback": (*rows, packed, 1.0, 1, bqs, bqs, bqq, z((2, 2, 5)), z((2, 2, 4)), 2),
        "evidence": (np.eye(3), z(3), z(3), z((3, 3)), z(3), 2),
        "gram": (z((3, 2)), z((3, 3)), z((3, 3)), 3, 2),
        "gram_pullback": (z((3, 2)), z((3, 3)), z((3, 3)), z((3, 2)), 1, 2),
        "log_ei": (z((2, 1)), z((2, 1, 1)), 0.0, 1.0, 1e-9, z(2), z((2, 1)), z((2, 1, 1))),
        "root": (bqq, z(3), z((2, 2, 4))),
        "root_pullback": (z((2, 2, 4)), z((2, 2, 4)), bqq),
        "step": (bqs, 1.0, z((2, 2, 5)), z((2, 2, 5))),
        "improvement": (bqs, z(5), *utility, z((2, 2, 5)), z((2, 2, 5)), 2),
        "sampled_improvement": (
            *(
                bqq,
                z(3),
                packed,
                z((2, 2, 3)),
                z(5),
                1e-6,
                1e-2,
                z(2),
                z((2, 2, 3)),
                z((2, 2, 2)),
                2,
            ),
        ),
        "hypervolume": (
            *(z((2, 3, 2, 5)), z((3, 4, 5)), z((3, 4, 5)) + 1, *utility),
            *(z((2, 3, 2, 5)), z((2, 2, 5)), 2),
        ),
        "fourier_sums": (z((2, 3)), z(2), z((3, 5)), z((4, 5)), z((4, 5)), z(2), z((2, 3)), 2),
        "bounds": (z((4, 3)), np.ones((4, 3))),
    }


def unfit(array):
    unaligned = np.zeros(array.nbytes + 1, np.uint8)[1:].view(float).reshape(array.shape)
    strided = np.zeros((*array.shape, 2))[..., 0]
    return [
        array.astype(np.float32),
        array.astype(">f8"),
        array[None],
        array[:0],
        strided,
        unaligned,
        "x",
    ]


def test_bad_input_gets_an_exception():
    calls = good_calls()
    elsewhere = ("_", "density", "sampler")  # The last two have test files of their own.
    assert set(calls) == {n for n in dir(loops) if n.islower() and not n.startswith(elsewhere)}
    for name, good in calls.items():
        loop = getattr(loops, name)
        loop(*good)
        changes = [
            (i, bad)
            for i, one in enumerate(good)
            for bad in (unfit(one) if isinstance(one, np.ndarray) else ["x", np.zeros((2, 2))])
        ]
        for bad in (good[:-1], (*good, 0), *((*good[:i], x, *good[i + 1 :]) for i, x in changes)):
            with pytest.raises((TypeError, ValueError, BufferError)):
                loop(*bad)
    frozen = np.zeros((3, 3))
    frozen.flags.writeable = False
    with pytest.raises((ValueError, BufferError)):
        loops.gram(np.zeros((3, 2)), frozen, None, 0, 1)


def test_other_sizes_and_numbers_are_refused_or_harmless():
    """Under a sanitizer, this shows any access outside an array."""
    refused = 0
    for name, good in good_calls().items():
        for i, one in enumerate(good):
            others = [None, -1, 0, 10**6, np.nan]
            if isinstance(one, np.ndarray):
                steps = [k * np.eye(one.ndim, dtype=int) for k in (-1, 1)]
                others = [np.ones(one.shape + step) for step in np.concatenate(steps)]
                others += [None, np.full_like(one, np.nan), np.full_like(one, -np.inf)]
            for other in others:
                try:
                    getattr(loops, name)(*good[:i], other, *good[i + 1 :])
                except (TypeError, ValueError):
                    refused += 1
    assert refused > 400


def test_the_report_says_which_is_in_use(monkeypatch):
    assert "on compiled loops" in repr(reported(log_ei(), cube(3))[2])
    monkeypatch.setattr(COMPILED, "loops", None)
    assert not reported(log_ei(), cube(3))[2].compiled


@pytest.mark.skipif("BOTORCH_DBE_LOOPS" in os.environ, reason="this is that run")
def test_the_oldest_instructions_give_the_same():
    arguments = ["-n0", "-q", __file__, "-k", "not cells"]
    code = f"""
import pytest
failed = pytest.main({arguments})
from botorch_dbe.native import loops
print(loops.INSTRUCTIONS, int(failed))
"""
    output = printed_by(code, BOTORCH_DBE_LOOPS="baseline")
    instructions, failed = output.split()[-2:]
    assert instructions != "avx2" and failed == "0", output


@pytest.mark.skipif("BOTORCH_DBE_LOOPS" in os.environ, reason="the choice is made")
def test_the_best_instructions_are_chosen():
    features = np._core._multiarray_umath.__cpu_features__
    assert (loops.INSTRUCTIONS == "avx2") == (features["AVX2"] and features["FMA3"])
