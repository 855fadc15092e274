"""`posterior` at many points under `patch()`, against BoTorch's own."""

import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import emulated_device
import gpytorch
import pytest
import torch
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from botorch.exceptions import BotorchTensorDimensionError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from fresh import fresh_process
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from models import MODELS
from set_ups import Draw, random_model, scalarized
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils import backend_registration

from botorch_dbe import optimize_acqf_decoupled, patch, same_as_botorch
from botorch_dbe.evaluators.lean import marginals
from botorch_dbe.patching import predictions

N = 41
OWN_NOISE = ("pairwise", "output tasks")  # These may lack a closed form for it.


@pytest.fixture(autouse=True)
def _few_points_are_many(monkeypatch):
    monkeypatch.setattr(predictions, "MIN_POINTS", N)
    monkeypatch.setattr(predictions, "MIN_ENSEMBLE_POINTS", N)
    with torch.no_grad():
        yield


def is_deferred(posterior):
    return type(posterior.distribution) not in (MultivariateNormal, MultitaskMultivariateNormal)


def set_up(name="stationary", m=1, seed=0):
    draw = Draw(seed, benign=True)
    model, _, Y = random_model(draw, name, m)
    return draw, model, Y


def samples(posterior):
    return SobolQMCNormalSampler(torch.Size([2]), seed=0)(posterior)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_that_we_read(name, m):
    draw, model, Y = set_up(name, m, seed=m)
    calls = [
        ((N,), {}),
        ((N, 1), {"observation_noise": name not in OWN_NOISE, "output_indices": None}),
        ((2, 7, 3), {"posterior_transform": scalarized(draw, Y)}),
    ]
    for shape, options in calls:
        X = draw.points(*shape)
        theirs = model.posterior(X, **options)
        with patch():
            ours = model.posterior(X, **options)
        assert is_deferred(ours) and type(ours) is type(theirs)
        assert isinstance(ours.distribution, type(theirs.distribution))
        assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance))
        assert ours._extended_shape() == theirs._extended_shape()
        assert torch.equal(samples(ours), samples(theirs))


def test_float32():
    draw, model, _ = set_up(m=2)
    model, X = model.float(), draw.points(N).float()
    theirs = model.posterior(X)
    with patch():
        ours = model.posterior(X)
    assert is_deferred(ours)
    assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["stationary", "SAAS"])
def test_marginals_need_no_joint_distribution(name, monkeypatch):
    draw, model, _ = set_up(name, 2)
    X = draw.points(N)

    def summary(posterior):
        mixture = [posterior.mixture_mean, posterior.mixture_variance] if name == "SAAS" else []
        return [*posterior.mvn.confidence_region(), posterior.quantile(torch.tensor(0.9)), *mixture]

    expected = summary(model.posterior(X))
    monkeypatch.setattr(marginals, "deferred_call", lambda *args, **kwargs: pytest.fail)
    with patch():
        ours = model.posterior(X)
    assert is_deferred(ours)
    assert_close(summary(ours), expected)


@pytest.mark.parametrize("name", ["transformed", "composite", "SAAS", "variational", "pairwise"])
def test_later_changes_do_not_reach_the_result(name):
    draw, model, _ = set_up(name)
    X = draw.points(N)
    expected = model.posterior(X).distribution.covariance_matrix
    with patch():
        ours = model.posterior(X)
        assert is_deferred(ours)
        for tensor in (X, *model.parameters(), *model.buffers()):
            tensor.zero_()
        model.train()
        with gpytorch.settings.prior_mode(True), torch.enable_grad():
            covariance = ours.distribution.covariance_matrix
    assert_close(covariance, expected, rtol=0, atol=1e-14)
    assert model.training and not covariance.requires_grad


@pytest.mark.parametrize("name", ["stationary", "SAAS"])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_copies_are_botorchs_own(name, copied):
    draw, model, _ = set_up(name, 2)
    X = draw.points(N)
    theirs = model.posterior(X)
    with patch():
        first, second = model.posterior(X), model.posterior(X)
    ours = copied(first)
    assert is_deferred(first) and not is_deferred(ours)
    assert torch.equal(samples(ours), samples(theirs))
    assert torch.equal((second.mvn * 2).covariance_matrix, (theirs.mvn * 2).covariance_matrix)


def test_a_mixtures_covariance():
    draw, model, _ = set_up("SAAS")
    X = draw.points(N)
    with patch():
        ours = model.posterior(X)
    assert is_deferred(ours)
    expected = model.posterior(X).mixture_covariance_matrix.to_dense()
    assert_close(ours.mixture_covariance_matrix.to_dense(), expected)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("name", ["SAAS", "SAAS with tasks", "MAP ensemble"])
def test_an_ensembles_gradients_are_botorchs(name, m, monkeypatch):
    monkeypatch.setattr(marginals, "_BLOCK", 16)
    draw, model, _ = set_up(name, m)
    X = draw.points(N).requires_grad_()
    leaves = [X, *(one for one in model.parameters() if one.requires_grad)]

    def gradients(posterior, leaves):
        values = posterior.mean, posterior.mixture_variance, samples(posterior)
        options = {"retain_graph": True, "materialize_grads": True}
        return [torch.autograd.grad(one.square().sum(), leaves, **options) for one in values]

    with torch.enable_grad():
        with patch():
            first, second = model.posterior(X), model.posterior(X)
        assert is_deferred(first)
        expected = gradients(model.posterior(X), leaves)
        assert_close(gradients(first, leaves), expected)
        for parameter in model.parameters():
            parameter.data.zero_()
        assert_close(gradients(second, [X])[-1], expected[-1][:1])


class Shifted(SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X + 0.1, **options)


def test_all_else_goes_to_the_original():
    draw, model, _ = set_up()
    X, data = draw.points(N), draw.data(1)
    perturbed = SingleTaskGP(*data, input_transform=InputPerturbation(draw.points(2)))
    logarithmic = SingleTaskGP(data[0], data[1].exp(), outcome_transform=Log())
    with patch():
        assert is_deferred(model.posterior(X=X))
        assert not is_deferred(model.posterior(X[1:]))
        assert not is_deferred(model.posterior(X, [0]))
        assert not is_deferred(model.posterior(X, observation_noise=X[:, :1]))
        assert not is_deferred(
            model.posterior(X, posterior_transform=lambda posterior, X: posterior)
        )
        assert not is_deferred(Shifted(*data).posterior(X))
        assert not is_deferred(perturbed.posterior(X))
        assert type(logarithmic.posterior(X)).__name__ == "TransformedPosterior"
        for context in (torch.enable_grad, same_as_botorch, gpytorch.settings.prior_mode):
            with context():
                assert not is_deferred(model.posterior(X))
        with forward_ad.dual_level(), pytest.raises(NotImplementedError):
            model.posterior(forward_ad.make_dual(X, X))
        with pytest.raises(BotorchTensorDimensionError):
            model.posterior(X[:, :2])
        with pytest.raises(TypeError, match="noise"):
            model.posterior(X, noise=True)
    assert not is_deferred(model.posterior(X))


@pytest.mark.parametrize("error", [[[1e-4], [0.0]], [[0.0], [1e-4]]])
def test_the_check_notices_a_wrong_closed_form(error, monkeypatch):
    draw, model, _ = set_up()
    right = marginals._moments
    monkeypatch.setattr(marginals, "_moments", lambda *args: right(*args) + torch.tensor(error))
    with patch():
        assert not is_deferred(model.posterior(draw.points(N)))


class Watching(AcquisitionFunction):
    def forward(self, X):
        self.seen = self.model.posterior(X)
        return self.seen.mean.sum((-2, -1))


def test_searches_and_acquisition_functions_see_the_original():
    draw, model, _ = set_up()
    X, acqf, seen = draw.points(N, 1), Watching(model), []

    def rounded(candidates):
        with torch.no_grad():
            seen.append(is_deferred(model.posterior(X)))
        return candidates

    bounds = draw.tensor([[0.0] * 3, [1.0] * 3])
    with patch():
        acqf(X)
        optimize_acqf_decoupled(PosteriorMean(model), bounds, 1, 2, 8, post_processing_func=rounded)
    assert not is_deferred(acqf.seen) and set(seen) == {False}


def test_threads_and_inference_mode():
    draw, model, _ = set_up()
    X = draw.points(N)
    with patch(), ThreadPoolExecutor(3) as pool:
        results = list(pool.map(torch.inference_mode()(model.posterior), [X] * 3))
    assert all(map(is_deferred, results))
    assert all(torch.equal(samples(one), samples(model.posterior(X))) for one in results)


def on_the_device(placement):
    os.environ["BOTORCH_DBE_PLACEMENT"] = placement
    draw, model, _ = set_up(m=2)
    X = draw.points(predictions.MIN_POINTS)
    with torch.no_grad():
        expected = copy.deepcopy(model).posterior(X).variance
        with patch():
            ours = model.to(emulated_device.device()).posterior(X.to(emulated_device.device()))
    return is_deferred(ours), ours.variance.device.type, expected.allclose(ours.variance.cpu())


def in_both_placements():
    emulated_device.install()
    return [on_the_device(placement) for placement in ("host", "device")]


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot emulate a device",
)
def test_on_a_device():
    with fresh_process() as process:
        assert process.submit(in_both_placements).result() == [(True, "emulated", True)] * 2
