"""Models that turn each point into several, under risk measures, against BoTorch."""

import numpy as np
import pytest
import torch
from botorch import acquisition
from botorch.acquisition import risk_measures as single
from botorch.acquisition.multi_objective import logei as multi_log
from botorch.acquisition.multi_objective import multi_output_risk_measures as multi
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelListGP, MultiTaskGP
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    Normalize,
)
from botorch.optim import optimize_acqf
from helpers import (
    F64,
    assert_matches_autograd,
    close,
    cube,
    data,
    gp,
    reported,
    sampler,
    starts,
    tensor,
)
from hypothesis import given, settings
from hypothesis import strategies as st

N_W = 4
SEEDS = st.integers(0, 10**6)


def chain(*links):
    return ChainedInputTransform(**{f"link{i}": link for i, link in enumerate(links)})


def wide(d, **kwargs):
    return Normalize(d, bounds=1.2 * cube(d), **kwargs)


def with_sines(X):
    return torch.sin(X[..., None, :1] + torch.arange(N_W).to(X)[:, None])


# From `N_W x 3` noise to a transform of points with 3 features, and the number that it appends.
TRANSFORMS = {
    "additive": lambda w: (InputPerturbation(w), 0),
    "multiplicative": lambda w: (InputPerturbation(1 + w, cube(3), multiplicative=True), 0),
    "some features": lambda w: (
        InputPerturbation(w[:, :2], 1.2 * cube(2) - 0.1, indices=[2, 0]),
        0,
    ),
    "heteroscedastic": lambda w: (InputPerturbation(lambda X: (1 + X[..., None, :]) * w), 0),
    "then normalized": lambda w: (chain(InputPerturbation(w, cube(3)), wide(3)), 0),
    "appended": lambda w: (AppendFeatures(0.5 + 2 * w[:, :2]), 2),
    "appended by a function": lambda w: (AppendFeatures(f=with_sines), 1),
    "appended, then normalized": lambda w: (chain(AppendFeatures(0.5 + 2 * w[:, :1]), wide(4)), 1),
    "both": lambda w: (chain(InputPerturbation(w[:2]), AppendFeatures(0.5 + w[2:, :2])), 2),
    "one feature each": lambda w: (
        chain(InputPerturbation(w), AppendFeatures(0.5 + w[:, :1], skip_expand=True)),
        1,
    ),
}
MEASURES = [
    lambda **kwargs: single.CVaR(0.5, N_W, **kwargs),
    lambda **kwargs: single.VaR(0.6, N_W, **kwargs),
    lambda **kwargs: single.WorstCase(N_W, **kwargs),
    lambda **kwargs: single.Expectation(N_W, **kwargs),
]
MULTI_OUTPUT_MEASURES = [
    lambda: multi.IndependentCVaR(0.5, N_W),
    lambda: multi.IndependentVaR(0.6, N_W),
    lambda: multi.MultiOutputWorstCase(N_W, preprocessing_function=torch.tanh),
    lambda: multi.MultiOutputExpectation(N_W),
]
FUNCTIONS = [
    lambda model, X, **kwargs: acquisition.qLogExpectedImprovement(model, -0.5, **kwargs),
    lambda model, X, **kwargs: acquisition.qLogNoisyExpectedImprovement(
        model, X, prune_baseline=False, **kwargs
    ),
    lambda model, X, **kwargs: acquisition.qNoisyExpectedImprovement(
        model, X, prune_baseline=False, **kwargs
    ),
    lambda model, X, **kwargs: acquisition.qSimpleRegret(model, **kwargs),
    lambda model, X, **kwargs: acquisition.qUpperConfidenceBound(model, 2.0, **kwargs),
]


def robust_model(name, seed, m=1, as_list=False):
    """The model, and a few of its inputs without the appended features."""
    torch.manual_seed(seed)
    w = 0.15 * torch.randn(N_W, 3, dtype=F64)
    X, Y = data(10, 3 + TRANSFORMS[name](w)[1], m, seed)
    columns = Y.split(1, -1) if as_list else [Y]
    models = [gp(X, one, 0.3, input_transform=TRANSFORMS[name](w)[0]) for one in columns]
    return ModelListGP(*models) if as_list else models[0], X[:3, :3]


def random_function(name, seed):
    rng = np.random.default_rng(seed)
    m = rng.choice([1, 2])
    model, X = robust_model(name, seed, m, as_list=m > 1 and rng.random() < 0.5)
    measure, arguments = rng.choice(MEASURES), {}
    if m == 1:
        objective = measure()
    elif (choice := rng.integers(4)) == 0:
        objective = measure()
        arguments["posterior_transform"] = ScalarizedPosteriorTransform(tensor([1.0, 0.5]))
    elif choice == 1:
        objective = multi.MARS(0.6, N_W, tensor([0.3, 0.7]), ref_point=tensor([-3.0, -3.0]))
        objective.set_baseline_Y(model, X)
    else:
        scalarizations = [lambda Y: Y[..., 0] - 0.5 * Y[..., 1], lambda Y: Y.prod(-1)]
        objective = measure(preprocessing_function=scalarizations[choice - 2])
    if rng.random() < 0.4:
        arguments["X_pending"] = torch.rand(1, 3, dtype=F64)
    return rng.choice(FUNCTIONS)(model, X, sampler=sampler(16), objective=objective, **arguments)


@pytest.mark.parametrize("name", TRANSFORMS)
@settings(max_examples=settings().max_examples // 3)
@given(seed=SEEDS, q=st.integers(1, 2))
def test_values_and_gradients(name, seed, q):
    acqf = random_function(name, seed + len(name))
    assert_matches_autograd(acqf, torch.rand(3, q, 3, dtype=F64), tolerance=1e-6)


@settings(max_examples=settings().max_examples // 2)
@given(SEEDS, st.sampled_from(list(TRANSFORMS)), st.sampled_from(MULTI_OUTPUT_MEASURES))
def test_hypervolume_of_risk_measures(seed, name, measure):
    model, X = robust_model(name, seed, 2, as_list=seed % 2)
    acqf = multi_log.qLogNoisyExpectedHypervolumeImprovement(
        model, [-3.0, -3.0], X, sampler(4), measure(), X_pending=torch.rand(1, 3, dtype=F64)
    )
    assert_matches_autograd(acqf, torch.rand(3, 2, 3, dtype=F64), tolerance=1e-5)


def test_a_perturbation_that_lands_on_a_bound():
    X, Y = data()
    w = tensor([[0.0, 0.0, 0.0], [0.1, -0.1, 0.2], [-0.2, 0.1, 0.1], [0.1, 0.2, -0.3]])
    model = gp(X, Y, input_transform=InputPerturbation(w, cube(3)))
    acqf = acquisition.qSimpleRegret(model, sampler(), single.Expectation(N_W))
    assert_matches_autograd(acqf, tensor([[[0.0, 1.0, 0.5]]]))


def test_the_users_own_risk_measure():
    def by_point(Y):
        return Y.unflatten(-1, (-1, N_W))

    model, _ = robust_model("additive", 0, 2)
    objective = GenericMCObjective(lambda Y, X: by_point(Y[..., 0]).median(-1).values)
    acqf = acquisition.qLogExpectedImprovement(model, -0.5, sampler(), objective)
    assert_matches_autograd(acqf, starts(3, 2, 3), tolerance=1e-6)


def test_a_multi_task_model():
    X, Y = data(12, 3)
    perturbation = InputPerturbation(0.3 * starts(N_W, 3), indices=[0, 1, 2])
    inputs = torch.cat([X, torch.arange(12)[:, None] % 2], -1)
    model = MultiTaskGP(inputs, Y, -1, input_transform=perturbation).eval()
    objective = single.CVaR(0.5, N_W, lambda Y: Y[..., 0] + 0.5 * Y[..., 1])
    assert_matches_autograd(acquisition.qSimpleRegret(model, sampler(), objective), starts(3, 2, 3))


def mvar(name):
    model, X = robust_model(name, 1, 2, as_list=True)
    objective = multi.MVaR(N_W, 0.5, pad_to_n_w=True)
    return multi_log.qLogNoisyExpectedHypervolumeImprovement(
        model, [-3.0, -3.0], X, sampler(2), objective
    )


def expected_mean(name):
    transform = ExpectationPosteriorTransform(N_W)
    return acquisition.LogExpectedImprovement(robust_model(name, 1)[0], 0.0, transform)


def knowledge_gradient(name):
    return acquisition.qKnowledgeGradient(
        robust_model(name, 1)[0], 2, objective=MEASURES[0](), inner_sampler=sampler(8)
    )


@pytest.mark.parametrize(
    ("build", "name"),
    [(mvar, "additive"), (expected_mean, "appended"), (knowledge_gradient, "additive")],
)
def test_what_has_no_closed_form_is_refused_with_a_reason(build, name):
    acqf = build(name)
    X, value, report = reported(acqf, cube(3), 1, 2, 4, options={"maxiter": 2})
    assert "failed" not in report.fallback_reason
    if build is not knowledge_gradient:
        assert report.evaluator == "lean"
        close(value, acqf(X[None]).detach()[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_whole_search_ends_where_botorchs_does(seed):
    acqf = random_function(list(TRANSFORMS)[2 * seed + 1], seed)
    arguments = {"batch_initial_conditions": starts(3, 1, 3), "options": {"maxiter": 8}}
    X, value, report = reported(acqf, cube(3), 1, 3, **arguments)
    _, expected = optimize_acqf(
        acqf, cube(3), 1, 3, retry_on_optimization_warning=False, **arguments
    )
    assert report.evaluator == "fused"
    close(value, acqf(X[None]).detach()[0])
    assert value >= expected - 1e-2
