"""Lean fantasies against GPyTorch's, with the same base samples."""

import gc
import weakref
from copy import deepcopy

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.sampling import ListSampler
from botorch.settings import propagate_grads
from botorch.utils.multi_objective import Hypervolume
from gpytorch.kernels import RBFKernel
from helpers import assert_matches_autograd, cube, data, gp, reported, sampler, starts
from hypothesis import given, settings
from hypothesis import strategies as st
from look_ahead import CONDITIONABLE, LOOK_AHEAD, look_ahead_set_up
from set_ups import Draw, random_model, scalarized

from botorch_dbe import accelerate, optimize_acqf_decoupled
from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.adapters.sliced_hypervolume import hypervolume
from botorch_dbe.evaluators import choice
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import choose
from botorch_dbe.evaluators.lean.posterior import LeanPosterior
from botorch_dbe.evaluators.lean.proxies import LeanFantasy, LeanModel
from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend

SEEDS = st.integers(0, 2**16)


def lean(model):
    return LeanModel(LeanPosterior(model, torch.device("cpu")), set())


def assert_same_posterior(ours, theirs, X, **keywords):
    assert type(ours) is LeanFantasy and ours.batch_shape == theirs.batch_shape
    found, expected = ours.posterior(X, **keywords), theirs.posterior(X, **keywords)
    assert not ours._unserved
    pairs = [(sampler(3, 7)(found), sampler(3, 7)(expected))]
    pairs += [(found.mean, expected.mean), (found.variance, expected.variance)]
    if hasattr(expected, "distribution"):
        pairs += [(found.distribution.covariance_matrix, expected.distribution.covariance_matrix)]
    if isinstance(theirs, SingleTaskGP):
        pairs += [(ours.train_targets, theirs.train_targets)]
    for one, other in pairs:
        torch.testing.assert_close(one, other, rtol=1e-5, atol=1e-6)


def fantasies(model, X, *args, **keywords):
    """Ours and GPyTorch's."""
    return [one.fantasize(X, *deepcopy(args), **keywords) for one in (lean(model), model)]


@pytest.mark.parametrize("name", CONDITIONABLE)
@settings(max_examples=max(6, settings().max_examples // 3))
@given(seed=SEEDS)
def test_a_fantasy_equals_gpytorchs(name, seed):
    draw = Draw(seed, benign=True)
    model, X, Y = random_model(draw, name, draw.pick(1, 1, 2))
    observed = draw.points(2, draw.pick(1, 3))
    observed[0, 0] = draw.pick(observed[0, 0], observed[0, -1], X[0])  # Repeated, or already seen.
    ours, theirs = fantasies(model, observed, sampler(4))
    shape = draw.pick((4, 2, 1), (4, 2, 3), (2, 2), (2,), (3, 1, 1, 2), (1, 50), (50, 1, 1, 1))
    keywords = draw.pick(
        {}, {"observation_noise": True}, {"posterior_transform": scalarized(draw, Y)}
    )
    assert_same_posterior(ours, theirs, draw.points(*shape), **keywords)


@given(seed=SEEDS)
def test_nested_fantasies(seed):
    draw = Draw(seed, benign=True)
    model, _, _ = random_model(draw, "stationary", draw.pick(1, 2))
    second = draw.points(3, 2, draw.pick(1, 2))
    first = fantasies(model, draw.points(2, 2), sampler(3))
    ours, theirs = (one.fantasize(second, sampler(2, 5)) for one in first)
    assert_same_posterior(ours, theirs, draw.points(2, 3, 2, 2), observation_noise=True)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("batch", [(), (2,), (3, 2)])
def test_condition_on_observations(known, m, batch):
    X, Y = data(m=m)
    model = gp(X, 5 * Y, train_Yvar=0.1 + starts(14, m) if known else None)
    model.posterior(X)
    observed, outcomes = starts(*batch[-1:], 2, 3), starts(*batch, 2, m)
    noise = {"noise": 0.01 + starts(*batch[-1:], 2, m)} if known else {}
    both = (lean(model), model)
    ours, theirs = (one.condition_on_observations(observed, outcomes, **noise) for one in both)
    for observation_noise in (False, True, starts(4, m)):
        assert_same_posterior(ours, theirs, 1 - starts(4, 3), observation_noise=observation_noise)


@pytest.mark.parametrize(
    "transform", [None, Log(), ChainedOutcomeTransform(a=Log(), b=Standardize(1))]
)
def test_outcome_transforms(transform):
    X, Y = data()
    model = gp(X, Y.exp(), outcome_transform=transform)
    assert_same_posterior(*fantasies(model, starts(2, 2, 3), sampler(4)), 1 - starts(4, 2, 2, 3))


@pytest.mark.parametrize("noise", [None, 0.01 + starts(3, 2)])
@pytest.mark.parametrize("mask", [[[1, 0], [1, 1], [0, 1]], [[1, 0], [1, 0], [1, 0]]])
def test_evaluation_masks(mask, noise):
    X, Y = data(m=2)
    model = ModelListGP(*(gp(X, y, train_Yvar=torch.full_like(y, 0.01)) for y in Y.split(1, -1)))
    model.posterior(X)
    if noise is not None and not any(row[1] for row in mask):
        noise = noise[:1].expand(3, 2)
    samplers = ListSampler(sampler(4, 1), sampler(4, 2))
    keywords = {"evaluation_mask": torch.tensor(mask).bool(), "observation_noise": noise}
    ours, theirs = fantasies(model, starts(2, 3, 3), samplers, **keywords)
    assert_same_posterior(ours, theirs, 1 - starts(4, 2, 2, 3))


def slopes_by_differences(evaluator, X, direction):
    step = 1e-6 * direction
    return (evaluator(X + step, False)[0] - evaluator(X - step, False)[0]) / 2e-6


@pytest.mark.parametrize("function", LOOK_AHEAD)
@pytest.mark.parametrize("seed", range(4))
def test_values_and_gradients(function, seed):
    """BoTorch detaches some of a fantasy's caches, so its values are the reference for both."""
    set_up = look_ahead_set_up(seed, function, benign=True)
    X = set_up.points(3).numpy()
    real = Autograd(set_up.acqf, torch.float64, torch.device("cpu"))
    fast = choose(real, X)
    assert fast.name != "autograd" and "model itself" not in (fast.reason or ""), fast.reason
    values, slopes = fast(X, True)
    np.testing.assert_allclose(values, real(X, False)[0], rtol=1e-5, atol=1e-7)
    direction = set_up.draw.rng.normal(size=X.shape) * (X.round() != X)
    expected = slopes_by_differences(real, X, direction).sum()
    np.testing.assert_allclose((slopes * direction).sum(), expected, rtol=1e-3, atol=1e-5)


class UsesItsFantasy(AcquisitionFunction):
    def __init__(self, model, use, **keywords):
        super().__init__(model)
        self.use, self.keywords, self.sampler = use, keywords, sampler(4)

    def forward(self, X):
        fantasy = self.model.fantasize(X, self.sampler, **self.keywords)
        with propagate_grads(True):
            return self.use(fantasy, 1 - X).square().mean((0, -1, -2))


def mean(fantasy, X):
    return fantasy.posterior(X).mean


@pytest.mark.parametrize(
    "use, keywords, reason",
    [
        (
            lambda f, X: f.train_inputs[0][..., -1:, :1] * mean(f, X),
            {},
            "a fantasy's `train_inputs`",
        ),
        (lambda f, X: mean(deepcopy(f), X), {}, "used as a GPyTorch model"),
        (lambda f, X: f.posterior(X, output_indices=[0]).mean, {}, "`output_indices`"),
        (mean, {"observation_noise": starts(1, 1)}, "given noise on a model that infers"),
    ],
)
def test_what_is_not_served_goes_to_the_real_model(use, keywords, reason):
    acqf = UsesItsFantasy(gp(*data()), use, **keywords)
    X = starts(3, 1, 3).numpy()
    real = Autograd(acqf, torch.float64, torch.device("cpu"))
    with torch.no_grad():
        fast = choose(real, X)
    assert reason in fast.reason and "failed" not in fast.reason
    np.testing.assert_allclose(fast(X, False)[0], real(X, False)[0], rtol=1e-7)


def test_a_search_builds_few_fantasy_models_and_keeps_none(monkeypatch):
    acqf, built = look_ahead_set_up(0, "qNIPV", benign=True).acqf, []
    original = SingleTaskGP.get_fantasy_model

    def counted(self, *args, **kwargs):
        fantasy = original(self, *args, **kwargs)
        built.append(weakref.ref(fantasy))
        return fantasy

    monkeypatch.setattr("gpytorch.models.ExactGP.get_fantasy_model", counted)
    _, _, report = reported(acqf, cube(3), 2)
    gc.collect()
    assert report.evaluator == "lean" and len(report.batch_sizes) > 8
    assert 0 < len(built) <= 4 and all(one() is None for one in built)


def search(acqf, q=1, d=3, **keywords):
    return optimize_acqf_decoupled(acqf, cube(d), q, 2, 4, {"maxiter": 2}, **keywords)


def evaluating_starts(acq_function, **keywords):
    acq_function(starts(2, 1, 3))


WAYS_IN = {
    "a search": search,
    "given starts": lambda acqf: search(acqf, batch_initial_conditions=starts(2, 1, 3)),
    "the caller's hook": lambda acqf: search(acqf, ic_generator=evaluating_starts),
    "a plain callable": lambda acqf: search(lambda X: acqf(X)),
    "accelerate": lambda acqf: accelerate(acqf)(starts(2, 1, 3)),
}


def assert_whole(model, twin):
    X = starts(2, 3)
    found, expected = (one.posterior(X, observation_noise=True) for one in (model, twin))
    torch.testing.assert_close((found.mean, found.variance), (expected.mean, expected.variance))
    assert model.train_targets.equal(twin.train_targets)
    assert model.train_inputs[0].equal(twin.train_inputs[0])


@pytest.mark.parametrize("way", WAYS_IN)
def test_the_first_error_of_a_fantasy_surfaces(way):
    X, Y = data()
    inputs = 2 * X.clone().requires_grad_()  # The model keeps these, and torch cannot copy them.
    model, twin = (SingleTaskGP(inputs, Y, input_transform=Normalize(3)) for _ in range(2))
    with pytest.raises(RuntimeError, match="deepcopy protocol"):
        WAYS_IN[way](qNegIntegratedPosteriorVariance(model, starts(5, 3)))
    assert_whole(model, twin)


class InterruptsACopy:
    def __deepcopy__(self, memo):
        raise KeyboardInterrupt


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("part", ["mean_module", "likelihood"])
def test_ctrl_c_in_a_fantasy_leaves_the_model_whole(way, part):
    X, Y = data()
    model, twin = (SingleTaskGP(X, Y, 0.1 + 0 * Y, input_transform=Normalize(3)) for _ in range(2))
    getattr(model, part).note = InterruptsACopy()
    with pytest.raises(KeyboardInterrupt):
        WAYS_IN[way](qNegIntegratedPosteriorVariance(model, starts(5, 3)))
    assert_whole(model, twin)


@pytest.mark.parametrize("m", [1, 2])
def test_an_integral_in_blocks_is_the_whole_one(m):
    transform = ScalarizedPosteriorTransform(starts(2)) if m > 1 else None
    points, X = starts(1100, 3), (1 - starts(2, 1, 3)).requires_grad_()
    acqf = qNegIntegratedPosteriorVariance(gp(*data(m=m)), points, None, transform, starts(1, 3))
    found, expected = (
        (one, *torch.autograd.grad(one.sum(), X)) for one in (called(acqf, X), acqf(X))
    )
    torch.testing.assert_close(found, expected)
    assert acqf.mc_points is points


@pytest.mark.parametrize(
    "use",
    [
        lambda acqf: search(acqf, 2, sequential=True)[1],
        lambda acqf: search(FixedFeatureAcquisitionFunction(acqf, 3, [0], [0.5]), d=2)[1],
        lambda acqf: search(acqf, batch_initial_conditions=starts(2, 1, 3))[1],
        lambda acqf: accelerate(acqf)(starts(2, 1, 3)),
    ],
)
def test_a_large_integral_forms_no_covariance_of_all_its_points(use, monkeypatch):
    sizes, forward = [], RBFKernel.forward

    def measured(self, left, right, **keywords):
        sizes.append(min(left.shape[-2], right.shape[-2]))
        return forward(self, left, right, **keywords)

    monkeypatch.setattr(RBFKernel, "forward", measured)
    assert use(qNegIntegratedPosteriorVariance(gp(*data()), starts(1100, 3))).isfinite().all()
    assert max(sizes) <= 256


@given(seed=SEEDS, q=st.integers(1, 6), m=st.integers(2, 4))
def test_the_hypervolume_by_slices(seed, q, m):
    gains = torch.randn(q, m, dtype=torch.float64, generator=torch.manual_seed(seed)) + 1
    expected = Hypervolume(torch.zeros(m, dtype=torch.float64)).compute(
        gains[torch.tensor([not (gains > one).all(-1).any() for one in gains])]
    )
    assert hypervolume(gains.clamp_min(0)).item() == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_the_closed_form_with_fidelities_on_every_backend(seed, monkeypatch):
    set_up = look_ahead_set_up(seed, "qMFKG", benign=True)
    acqf, X = set_up.acqf, set_up.points(3)
    plain = acqf.objective is None and not isinstance(acqf.model, ModelListGP)
    for xp in (COMPILED, NUMPY, TorchBackend(X.device)):
        monkeypatch.setattr(choice, "backend_for", lambda device, xp=xp: xp)
        real = Autograd(acqf, X.dtype, X.device)
        fast = choose(real, X.numpy())
        assert fast.name == ("fused" if plain else "lean"), fast.reason
        if plain:
            assert_matches_autograd(acqf, X, tolerance=1e-5)
