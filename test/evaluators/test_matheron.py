"""Searches on GPs with Kronecker structure, against BoTorch's own samples."""

import copy
import warnings
from unittest import mock

import botorch.optim
import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qSimpleRegret,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import HigherOrderGP, KroneckerMultiTaskGP, ModelList
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import IIDNormalSampler
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.means import LinearMean
from helpers import (
    BEFORE_0_18,
    F64,
    close,
    cube,
    data,
    gp,
    reported,
    sampler,
    starts,
)
from linear_operator.settings import max_cholesky_size

from botorch_dbe import accelerate, optimize_acqf_decoupled, record
from botorch_dbe.adapters.kronecker_gps import KroneckerGP
from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import choose
from botorch_dbe.evaluators.lean.matheron import MatheronPosterior

pytestmark = [
    pytest.mark.skipif(BEFORE_0_18, reason="older releases sample these models in other ways"),
    pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning"),
]
BRIEF = {"maxiter": 4}


def multi_task(X, Y, **kwargs):
    model = KroneckerMultiTaskGP(X, Y[:, :3].clone(), **kwargs)
    for j, mean in enumerate(model.mean_module.base_means):
        mean.constant = 0.1 * j
    return model


def higher_order(X, Y, **kwargs):
    return HigherOrderGP(X, Y.view(-1, 2, 3), **kwargs)


def latent(X, Y, **kwargs):
    Y = Y.clone()
    Y[::3, 4:] = Y[1, 0] = torch.nan
    return LatentKroneckerGP(X, torch.linspace(0, 1, 6).to(X)[:, None], Y, **kwargs)


MODELS = {
    "multi-task": multi_task,
    "higher-order": higher_order,
    "latent": latent,
    "low ranks": lambda X, Y: multi_task(X, Y, rank=1, likelihood_rank=1),
    "multi-task, transformed": lambda X, Y: multi_task(
        X,
        Y,
        data_covar_module=ScaleKernel(RQKernel()),
        input_transform=Normalize(3),
        outcome_transform=Standardize(3),
    ),
    "higher-order, transformed": lambda X, Y: higher_order(
        X,
        Y.exp(),
        covar_modules=[MaternKernel(), RQKernel(), ScaleKernel(MaternKernel())],
        input_transform=Normalize(3),
        outcome_transform=Log(),
    ),
    "latent, transformed": lambda X, Y: latent(
        X, Y, mean_module_X=LinearMean(3), mean_module_T=LinearMean(1), input_transform=Normalize(3)
    ),
}
KINDS = list(MODELS)[:3]


def problem(name, dtype=F64):
    torch.manual_seed(0)
    X, Y = data(n=10, m=6, dtype=dtype)
    return MODELS[name](X, Y).eval(), X


def objective(model):
    dims = (-2, -1) if isinstance(model, HigherOrderGP) else -1
    return GenericMCObjective(lambda Y, X=None: -(Y - 0.3).square().mean(dims))


def ei(model, **kwargs):
    return qLogExpectedImprovement(model, -1.0, sampler(16), objective(model), **kwargs)


def nei(model, X, **kwargs):
    return qLogNoisyExpectedImprovement(
        model, X, sampler(16), objective(model), prune_baseline=False, cache_root=False, **kwargs
    )


class Own(AcquisitionFunction):
    def __init__(self, model, function):
        super().__init__(model)
        self.function, self.sampler, self.other = function, sampler(8), sampler(8, seed=2)

    def forward(self, X):
        return self.function(self, X).sin().mean((0, -2, -1))


def assert_matches(acqf, X, evaluator="lean", tolerance=1e-8):
    real, points = Autograd(acqf, X.dtype, X.device), X.double().numpy()
    fast = choose(real, points)
    assert fast.name == evaluator, fast.reason
    (values, slopes), (true, true_slopes) = fast(points, True), real(points, True)
    np.testing.assert_allclose(values, true, rtol=tolerance)
    np.testing.assert_allclose(slopes, true_slopes, atol=10 * tolerance * abs(true_slopes).max())


@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients(name):
    model, X = problem(name)
    assert_matches(ei(model), starts(3, 1, 3))
    assert_matches(ei(model, X_pending=1 - X[:2]), starts(3, 2, 3))
    assert_matches(nei(model, X, X_pending=1 - X[:1]), starts(3, 2, 3))


@pytest.mark.parametrize("name", KINDS)
def test_float32(name):
    acqf = ei(problem(name, torch.float32)[0])
    assert_matches(acqf, starts(3, 2, 3).float(), tolerance=1e-3)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_the_posterior_passes_for_the_models(name, batch):
    (model, _), X = problem(name), starts(*batch, 2, 3)
    true, lean = model.posterior(X), MatheronPosterior(model, X.device)
    ours = lean(X)
    assert isinstance(ours, type(true))
    assert ours.base_sample_shape == true.base_sample_shape
    assert ours._extended_shape(torch.Size([4])) == true._extended_shape(torch.Size([4]))
    close(sampler(4)(ours), sampler(4)(true), atol=1e-10)
    assert lean.served
    assert not lean.unserved
    close(ours.mean, true.mean, atol=1e-12)
    close(ours.variance, true.variance, atol=1e-12)


def test_hypervolume_with_a_baseline_and_a_constraint():
    model, X = problem("multi-task, transformed")
    two, limit = IdentityMCMultiOutputObjective([0, 1]), [lambda Y: Y[..., 2] - 0.5]
    acqf = qLogNoisyExpectedHypervolumeImprovement(model, [-2.0, -2.0], X, sampler(8), two, limit)
    assert_matches(acqf, starts(3, 2, 3))


def test_a_member_of_a_list():
    model = ModelList(problem("multi-task")[0], gp(*data()))
    acqf = qSimpleRegret(model, objective=objective(model))
    assert_matches(acqf, starts(2, 1, 3))


def test_jitter_in_some_q_batches_changes_their_weights():
    (model, inputs), X = problem("higher-order"), starts(2, 10, 3)
    X[0] = inputs
    true, lean = sampler(4)(model.posterior(X)), MatheronPosterior(model, X.device)
    close(sampler(4)(lean(X)), true, atol=1e-9)
    assert len(lean._weights[0]._by_pivot) == 2


def test_a_higher_order_gp_beyond_the_size_of_dense_roots():
    with max_cholesky_size(20):
        assert_matches(ei(problem("higher-order")[0]), starts(2, 2, 3))


def test_conjugate_gradients_stop_where_botorchs_do():
    """Its own samples move by about 0.01 with the grad mode. The values that count have none."""
    model = latent(*data(n=40, m=6), mean_module_X=LinearMean(3), mean_module_T=LinearMean(1))
    model.eval().likelihood.noise = 1e-3
    X = starts(2, 2, 3)
    with max_cholesky_size(50), torch.no_grad():
        true, lean = sampler(4)(model.posterior(X)), MatheronPosterior(model, X.device)
        close(sampler(4)(lean(X)), true, atol=1e-8)
    assert lean.served


def test_base_samples_that_are_overwritten_or_differ_by_q_batch():
    (model, _), X, shape = problem("multi-task"), starts(2, 1, 3), torch.Size([4])
    true, lean = model.posterior(X), MatheronPosterior(model, X.device)
    base = torch.empty(shape + true.base_sample_shape, dtype=F64)
    for z in (base[:, :1].expand_as(base), base[:, :1].expand_as(base), base):
        base.normal_()
        found, expected = (one.rsample_from_base_samples(shape, z) for one in (lean(X), true))
        close(found, expected, atol=1e-10)
        assert bool(lean.unserved) == (z is base)


@pytest.mark.parametrize("multiples", [(1, 0), (0, 1)])
def test_round_off_moves_the_samples_a_little(multiples):
    (model, _), X = problem("multi-task"), starts(2, 2, 3)
    plain, moved = (sampler(4)(MatheronPosterior(model, X.device, m)(X)) for m in (None, multiples))
    assert 0 < (moved - plain).abs().max() < 1e-10


def test_one_solve_for_each_sampler():
    def both(self, X):
        return self.sampler(self.model.posterior(X)) * self.other(self.model.posterior(X))

    acqf, solve = Own(problem("multi-task")[0], both), KroneckerGP.solve
    with mock.patch.object(KroneckerGP, "solve", autospec=True, side_effect=solve) as solves:
        _, _, report = reported(acqf, cube(3), options=BRIEF)
    assert (report.evaluator, solves.call_count) == ("lean", 2)


OTHER_USES = {
    "lean; a posterior's `variance`": lambda f, X: (
        f.sampler(p := f.model.posterior(X)) * p.variance
    ),
    "autograd; a posterior's `variance`": lambda f, X: f.model.posterior(X).variance[None],
    "autograd; further arguments": lambda f, X: f.sampler(
        f.model.posterior(X, observation_noise=True)
    ),
    "autograd; no fixed weights": lambda f, X: IIDNormalSampler(torch.Size([2, 1]), seed=0)(
        f.model.posterior(X)
    )[0],
}


@pytest.mark.parametrize("name", OTHER_USES)
def test_the_model_itself_serves_the_rest(name):
    evaluator, reason = name.split("; ")
    acqf = Own(problem("multi-task")[0], OTHER_USES[name])
    assert_matches(acqf, starts(2, 1, 3), evaluator)
    assert reason in reported(acqf, cube(3), options={"maxiter": 1})[2].fallback_reason


def test_what_stays_on_autograd():
    def refusal(model):
        acqf = ei(model)
        with record() as reports:
            assert accelerate(acqf) is acqf
        return reports[0].fallback_reason

    X, Y = data(m=6)
    assert "batched" in refusal(KroneckerMultiTaskGP(X.expand(2, -1, -1), Y.expand(2, -1, -1)))
    own = type("Subclass", (KroneckerMultiTaskGP,), {"posterior": lambda self, X: None})
    assert "Subclass" in refusal(own(X, Y))
    known_noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(Y.flatten().abs())
    assert "FixedNoise" in refusal(higher_order(X, Y, likelihood=known_noise))
    with gpytorch.settings.fast_computations(covar_root_decomposition=True):
        assert "setting" in refusal(multi_task(X, Y))


def test_the_check_notices_wrong_weights():
    acqf = ei(problem("multi-task")[0])
    wrong = mock.patch.object(KroneckerGP, "solve", lambda self, columns: columns)
    with wrong, pytest.warns(SearchWarning, match="the lean evaluator gave"):
        X, value, report = reported(acqf, cube(3), options={"maxiter": 1})
    assert report.evaluator == "autograd"
    close(value, acqf(X)[0], atol=1e-10)


@pytest.mark.same_as_botorch
@pytest.mark.parametrize("name", KINDS)
def test_a_sequential_batch_is_botorchs(name):
    (model, X), found = problem(name), []
    state = copy.deepcopy(model.state_dict())
    for search in (botorch.optim.optimize_acqf, optimize_acqf_decoupled):
        acqf = nei(model, 1 - X[:3])
        torch.manual_seed(1)
        with record() as reports:
            result = search(acqf, cube(3), 2, 2, 8, options=BRIEF, sequential=True)
        found.append((*result, torch.get_rng_state()))
    assert {report.evaluator for report in reports} == {"lean"}
    for theirs, ours in zip(*found):
        close(ours, theirs, atol=1e-6)
    assert acqf.model is model
    assert acqf.X_pending is None
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)


@pytest.mark.parametrize("name", KINDS)
def test_accelerate_follows_the_model(name):
    (model, _), X = problem(name), starts(3, 1, 3)
    acqf = ei(model)
    fast = accelerate(acqf)
    with record() as reports:
        with torch.inference_mode():
            before = fast(X)
        (slope,) = torch.autograd.grad(fast(X.requires_grad_()).sum(), X)
        close(slope, torch.autograd.grad(acqf(X).sum(), X)[0], atol=1e-8)
        model.train().likelihood.noise = 0.3
        model.eval()
        close(fast(X), acqf(X), atol=1e-9)
    assert [report.evaluator for report in reports] == ["lean", "lean"]
    assert not torch.allclose(fast(X), before)


def test_along_a_run():
    """The points crowd around the maximum, and the baseline repeats the training inputs."""
    X = starts(6, 2)
    for step in range(5):
        torch.manual_seed(step)
        Y = torch.cat([X, X.sum(-1, keepdim=True) / 2], -1)
        model = multi_task(X, Y, outcome_transform=Standardize(3))
        with warnings.catch_warnings():
            warnings.simplefilter("error", SearchWarning)
            new, _, report = reported(nei(model, X), cube(2), options={"maxiter": 15})
        assert report.evaluator == "lean"
        X = torch.cat([X, new])
