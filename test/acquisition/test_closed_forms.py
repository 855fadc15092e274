"""Fused and lean values and gradients against BoTorch and autograd, over models and functions."""

import numpy as np
import pytest
import torch
from botorch.acquisition import analytic, logei, monte_carlo, qMultiFidelityKnowledgeGradient
from botorch.acquisition.multi_objective import logei as multi
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qHypervolumeKnowledgeGradient,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption
from botorch.models import ModelListGP, PairwiseGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import IIDNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from device_cases import jes, mes
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from helpers import (
    BEFORE_0_17,
    assert_matches_autograd,
    data,
    gp,
    on_each_backend,
    overridden,
    sampler,
    starts,
    tensor,
)
from hypothesis import given
from hypothesis import strategies as st
from set_ups import FUNCTIONS, random_set_up

from botorch_dbe.acquisition.analytic import log_ei
from botorch_dbe.adapters.functions.registry import CLOSED_FORMS
from botorch_dbe.evaluators import choice
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import disagreement
from botorch_dbe.gp.backend import NUMPY

D = 3
seeds = st.integers(0, 10**6)


def random_gp(rng, m, device):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    X, Y = data(rng.integers(4, 16), D, m, rng.integers(10**6), device=device)
    batch = torch.Size([m] if m > 1 else [])
    columns = pick(None, None, (0, 2), (2, 1, 0))
    shape = {
        "ard_num_dims": pick(None, len(columns or range(D))),
        "active_dims": columns,
        "batch_shape": batch,
    }
    nu = pick(None, 0.5, 1.5, 2.5)
    kernel = RBFKernel(**shape) if nu is None else MaternKernel(nu, **shape)
    kernel.lengthscale = torch.tensor(rng.uniform(0.2, 0.8, kernel.lengthscale.shape))
    if pick(True, False):
        kernel = ScaleKernel(kernel, batch_shape=batch)
        kernel.outputscale = torch.tensor(rng.uniform(0.3, 3, batch))
    mean = pick(ZeroMean, ConstantMean)(batch_shape=batch)
    if isinstance(mean, ConstantMean):
        mean.constant = torch.tensor(rng.normal(size=batch))
    return SingleTaskGP(
        X,
        Y,
        train_Yvar=pick(None, torch.full_like(Y, 1e-2)),
        covar_module=kernel,
        mean_module=mean,
        input_transform=pick(None, Normalize(D), Normalize(D, indices=[2, 0])),
        **pick({}, {"outcome_transform": None}),
    ).eval()


def random_model(rng, m, device, nested=False):
    if m == 1 or rng.random() < 0.5:
        return random_gp(rng, m, device)
    sizes = [m - 1, 1] if nested and rng.random() < 0.5 else [1] * m
    return ModelListGP(*(random_gp(rng, size, device) for size in sizes))


def points(rng, device, *shape):
    return tensor(rng.random((*shape, D)), device=device)


def weights(rng, m, device):
    return tensor(rng.normal(size=m), device=device)


ANALYTIC = {
    "LogEI": lambda model, **k: analytic.LogExpectedImprovement(model, 0.3, **k),
    "EI": lambda model, **k: analytic.ExpectedImprovement(model, 0.3, **k),
    "LogPI": lambda model, **k: analytic.LogProbabilityOfImprovement(model, 0.3, **k),
    "PI": lambda model, **k: analytic.ProbabilityOfImprovement(model, 0.3, **k),
    "UCB": lambda model, **k: analytic.UpperConfidenceBound(model, 1.7, **k),
    "mean": analytic.PosteriorMean,
}


@pytest.mark.parametrize("kind", ANALYTIC)
@given(seed=seeds, m=st.integers(1, 3), maximize=st.booleans())
def test_analytic(device, kind, seed, m, maximize):
    rng = np.random.default_rng(seed)
    transform = ScalarizedPosteriorTransform(weights(rng, m, device), 0.2) if m > 1 else None
    model = random_model(rng, m, device)
    acqf = ANALYTIC[kind](model, posterior_transform=transform, maximize=maximize)
    assert_matches_autograd(acqf, points(rng, device, 5, 1), everywhere=True)


@given(seed=seeds, maximize=st.booleans(), objective=st.booleans())
def test_analytic_constraints(device, seed, maximize, objective):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, device, nested=True)
    limits = [(-0.2, None), (None, 0.3), (-0.5, 0.1), (2.0, 2.5)]
    constraints = {j: limits[rng.integers(4)] for j in (0, 2)}
    acqf = analytic.LogProbabilityOfFeasibility(model, constraints)
    if objective:
        acqf = analytic.LogConstrainedExpectedImprovement(model, 0.3, 1, constraints, maximize)
    assert_matches_autograd(acqf, points(rng, device, 5, 1), everywhere=True)


def random_constraints(rng):
    if rng.random() < 0.5:
        return {}
    constraints = [lambda Y: Y[..., -1] - 0.2, lambda Y: Y[..., 0] * Y[..., -1] - 0.5]
    count = rng.integers(1, 3)
    eta = [1e-3, 0.1, tensor([0.05, 0.3][:count])][rng.integers(3)]
    return {"constraints": constraints[:count], "eta": eta}


def random_smoothing(rng):
    taus = {"tau_max": 0.1, "tau_relu": 0.05} if rng.random() < 0.5 else {}
    return {"fat": bool(rng.random() < 0.7), **taus}


def random_scalarization(rng, m, device):
    return [
        {"objective": GenericMCObjective(lambda Y, X=None: Y[..., 0] - Y[..., -1] ** 2 / 4)},
        {"objective": GenericMCObjective(lambda Y, X=None: Y[..., 0] + X[..., 1].sin())},
        {"objective": LinearMCObjective(weights(rng, m, device))},
        {"posterior_transform": ScalarizedPosteriorTransform(weights(rng, m, device), -0.3)},
        {},
    ][rng.integers(5 if m == 1 else 4)]


@pytest.mark.parametrize("kind", ["qLogEI", "qLogNEI", "qUCB", "qLogPoF"])
@given(seed=seeds, m=st.integers(1, 3), q=st.integers(1, 3), pending=st.integers(0, 2))
def test_monte_carlo(device, kind, seed, m, q, pending):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    model = random_model(rng, m, device)
    shared = {
        "sampler": sampler(16) if rng.random() < 0.7 else IIDNormalSampler(torch.Size([9])),
        "X_pending": points(rng, device, pending) if pending else None,
    }
    scalar = random_scalarization(rng, m, device)
    smooth = random_smoothing(rng) | random_constraints(rng)
    if kind == "qLogEI":
        acqf = logei.qLogExpectedImprovement(model, 0.3, **shared, **scalar, **smooth)
    elif kind == "qLogNEI":
        flags = {"prune_baseline": bool(rng.integers(2)), "incremental": bool(rng.integers(2))}
        baseline = points(rng, device, 5)
        acqf = logei.qLogNoisyExpectedImprovement(
            model, baseline, **shared, **scalar, **smooth, **flags
        )
    elif kind == "qUCB":
        acqf = monte_carlo.qUpperConfidenceBound(model, 1.3, **shared, **scalar)
    else:
        constraints = [lambda Y: Y[..., -1] + 0.5]
        acqf = logei.qLogProbabilityOfFeasibility(model, constraints, fat=smooth["fat"], **shared)
    assert_matches_autograd(acqf, points(rng, device, 4, q), tolerance=1e-6, everywhere=True)


@pytest.mark.parametrize("noisy", [False, True])
@given(seed=seeds, m=st.integers(2, 3), q=st.integers(1, 3), pending=st.integers(0, 2))
def test_hypervolume(device, noisy, seed, m, q, pending):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    objective, count = [
        (None, m),
        (IdentityMCMultiOutputObjective([m - 1, 0]), 2),
        (WeightedMCMultiOutputObjective(tensor([-1.0, 0.5], device=device), [0, 1]), 2),
        (GenericMCMultiOutputObjective(lambda Y, X=None: Y[..., :2] + Y[..., :1].sin()), 2),
    ][rng.integers(4)]
    reference = tensor([-1.5] * count, device=device)
    shared = {
        "model": random_model(rng, m, device),
        "ref_point": reference,
        "sampler": sampler(8),
        "objective": objective,
        "X_pending": points(rng, device, pending) if pending else None,
        **random_smoothing(rng),
        **random_constraints(rng),
    }
    if noisy:
        flags = [{}, {"cache_pending": False}, {"max_iep": 1}, {"incremental_nehvi": BEFORE_0_17}]
        later = shared.pop("X_pending")
        acqf = multi.qLogNoisyExpectedHypervolumeImprovement(
            X_baseline=points(rng, device, 5), **shared, **flags[rng.integers(4)]
        )
        acqf.set_X_pending(later)
    else:
        front = tensor(rng.normal(size=(5, count)) / 2, device=device)
        cells = FastNondominatedPartitioning(reference, front)
        acqf = multi.qLogExpectedHypervolumeImprovement(partitioning=cells, **shared)
    assert_matches_autograd(acqf, points(rng, device, 3, q), tolerance=1e-6, everywhere=True)


@pytest.mark.parametrize("kind", ["sigma", "qEI", "qNEI", "uncached", "qSR"])
@given(seed=seeds, m=st.integers(1, 3), q=st.integers(1, 3))
def test_fused_and_lean(device, kind, seed, m, q):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    model, baseline = random_model(rng, m, device), points(rng, device, 4)
    shared = {"sampler": sampler(16), **random_scalarization(rng, m, device)}
    if kind == "sigma":
        transform = ScalarizedPosteriorTransform(weights(rng, m, device))
        acqf, q = analytic.PosteriorStandardDeviation(model, transform), 1
    elif kind == "qEI":
        acqf = monte_carlo.qExpectedImprovement(model, -0.5, **shared)
    elif kind == "qNEI":
        acqf = monte_carlo.qNoisyExpectedImprovement(model, baseline, **shared)
    elif kind == "uncached":
        acqf = logei.qLogNoisyExpectedImprovement(model, baseline, cache_root=False, **shared)
    else:
        acqf = monte_carlo.qSimpleRegret(model, **shared)
    assert_matches_autograd(acqf, points(rng, device, 4, q), tolerance=1e-6)
    acqf.__class__ = overridden(type(acqf))
    assert_matches_autograd(acqf, points(rng, device, 4, q), "lean", tolerance=1e-6)


def best_option(X, Y):
    model = PairwiseGP(X, torch.tensor([[0, 1], [2, 3], [1, 4]]))
    return AnalyticExpectedUtilityOfBestOption(model.eval(), previous_winner=X[:1])


def list_of(X, Y):
    return ModelListGP(*(gp(X, y) for y in Y.split(1, -1)))


# The closed forms that no random set-up has.
OTHERS = [
    lambda X, Y: analytic.LogProbabilityOfFeasibility(gp(X, Y), {1: (None, 0.3)}),
    lambda X, Y: logei.qLogProbabilityOfFeasibility(gp(X, Y), [lambda Z: Z[..., 1]], sampler()),
    lambda X, Y: monte_carlo.qLowerConfidenceBound(gp(X, Y[:, :1]), 1.3, sampler()),
    lambda X, Y: qMultiFidelityKnowledgeGradient(gp(X, Y[:, :1]), 3),
    lambda X, Y: qHypervolumeKnowledgeGradient(list_of(X, Y), Y.amin(0), 3, 2),
    lambda X, Y: qMultiFidelityHypervolumeKnowledgeGradient(list_of(X, Y), Y.amin(0), {}, 3, 2),
    best_option,
    jes,
    mes,
]


def test_every_closed_form_is_held_to_autograd():
    tested = [random_set_up(0, "stationary", name, benign=True).acqf for name in FUNCTIONS]
    others = [make(*data(m=2)) for make in OTHERS]
    assert set(CLOSED_FORMS) <= set(map(type, tested + others))
    for acqf in others:  # `test_models.py` does this for the rest, on every model.
        X = starts(4, getattr(acqf, "get_augmented_q_batch_size", int)(1), D)
        assert_matches_autograd(acqf, X, tolerance=1e-5, everywhere=True)


@pytest.mark.parametrize(("q", "evaluator"), [(1, "fused"), (2, "autograd"), (3, "fused")])
def test_a_list_with_a_multi_output_member(q, evaluator):
    model = ModelListGP(gp(*data(m=2)), gp(*data(seed=1)))
    objective = LinearMCObjective(tensor([1.0, -0.5, 0.3]))
    acqf = logei.qLogExpectedImprovement(model, 0.3, sampler(), objective)
    assert_matches_autograd(acqf, points(np.random.default_rng(0), "cpu", 4, q), evaluator)


@pytest.mark.parametrize("kind", ["LogEI", "LogPI"])
@given(exponent=st.floats(0, 7), sign=st.sampled_from([-1, 1]))
def test_far_in_the_tails(device, kind, exponent, sign):
    acqf = ANALYTIC[kind](gp(*data(device=device)))
    acqf.best_f = tensor(sign * 10**exponent, device=device)
    X = points(np.random.default_rng(0), device, 6, 1)
    # Beyond this, autograd's own gradient loses digits to cancellation.
    assert_matches_autograd(
        acqf, X, tolerance=1e-7 if exponent < 3 or sign < 0 else 1e-2, everywhere=True
    )


def test_log_ei_derivative_in_the_far_tail_is_the_asymptote():
    u = -np.logspace(2, 12, 11)
    _, derivative, _ = log_ei(NUMPY, u, np.ones_like(u))
    np.testing.assert_allclose(derivative, -u - 2 / u, rtol=1e-7)


@pytest.mark.parametrize("kind", ANALYTIC)
@given(seed=seeds, nu=st.sampled_from([None, 1.5, 2.5]), noise=st.sampled_from([1e-2, 1e-6]))
def test_at_duplicated_training_points(device, kind, seed, nu, noise):
    X, Y = (torch.cat([part, part[:3]]) for part in data(8, seed=seed, device=device))
    kernel = {} if nu is None else {"covar_module": MaternKernel(nu)}
    model = gp(X, Y, train_Yvar=torch.full_like(Y, noise), outcome_transform=None, **kernel)
    at = torch.cat([X[:5], X[:5] + 1e-5])[:, None]
    assert_matches_autograd(
        ANALYTIC[kind](model), at, tolerance=1e-7 if noise > 1e-3 else 1e-4, everywhere=True
    )


@pytest.mark.parametrize("kind", ["LogEI", "qLogEI", "qLogNEI", "qLogNEHVI", "qNEI"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@given(seed=seeds, gap=st.sampled_from([0, 1e-9, 1e-6, 1e-3]), nu=st.sampled_from([0.5, 2.5]))
def test_nearly_singular_covariances_agree_to_round_off(device, kind, dtype, seed, gap, nu):
    """Candidates on the baseline and on each other: the jitter that BoTorch adds is a toss-up."""
    X, Y = data(8, m=2 if kind == "qLogNEHVI" else 1, seed=seed, dtype=dtype, device=device)
    model = gp(X, Y, train_Yvar=torch.full_like(Y, 1e-4), covar_module=MaternKernel(nu))
    acqf = {
        "LogEI": lambda: analytic.LogExpectedImprovement(model, Y.max()),
        "qLogEI": lambda: logei.qLogExpectedImprovement(model, Y.max(), sampler()),
        "qLogNEI": lambda: logei.qLogNoisyExpectedImprovement(model, X, sampler()),
        "qNEI": lambda: overridden(monte_carlo.qNoisyExpectedImprovement)(model, X, sampler()),
        "qLogNEHVI": lambda: multi.qLogNoisyExpectedHypervolumeImprovement(
            model, [-3.0, -3.0], X, sampler(8)
        ),
    }[kind]()
    first = torch.cat([X, X.flip(1)])
    at = torch.stack([first + gap, first], 1)[:, : 1 if kind == "LogEI" else 2]
    at = at.double().numpy(force=True)
    real, true = Autograd(acqf, dtype, device), None
    for backend in on_each_backend(device):
        with backend:
            fast = choice.choose(real, at)
            assert fast.name == ("lean" if kind == "qNEI" else "fused")
            true = true or real(at, False)
            mismatch = disagreement(fast, real, at, true[0], None)
            assert mismatch is None or not mismatch.alarming
            assert np.isfinite(fast(at, True)[1]).all()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-4), (torch.float32, 0.1)])
def test_round_off_does_not_excuse_an_error(dtype, error):
    X, Y = data(dtype=dtype)
    real = Autograd(logei.qLogNoisyExpectedImprovement(gp(X, Y), X, sampler()), dtype, X.device)
    at = np.random.default_rng(0).random((5, 1, D))
    other = Autograd(lambda X: real.function(X) * (1 + error), dtype, X.device)
    assert disagreement(choice.choose(real, at), other, at, other(at, False)[0], None).alarming
