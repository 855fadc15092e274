"""The closed-form posterior of batched and conditioned models, against the models' own."""

import random

import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.acquisition.objective import ExpectationPosteriorTransform as Expectation
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import LinearKernel, MaternKernel, RQKernel, ScaleKernel
from gpytorch.means import LinearMean
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dbe import accelerate
from botorch_dbe.adapters.models.batched_reading import read_batched
from botorch_dbe.errors import Unsupported
from botorch_dbe.evaluators.lean.posterior import LeanPosterior
from botorch_dbe.gp.backend import NUMPY

CPU, D = torch.device("cpu"), 3


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def random_gp(rng, batch, m, n=7):
    """Its hyperparameters and transforms are batched or shared, at random."""
    X, Y = 2 * rand(*batch, n, D), 1 + 3 * rand(*batch, n, m)
    outputs = (m,) if m > 1 else ()
    own = torch.Size((*rng.choice([batch, batch[1:], ()]), *outputs))
    kernels = [
        None,
        ScaleKernel(MaternKernel(ard_num_dims=D, batch_shape=own), batch_shape=own),
        MaternKernel(1.5, active_dims=[0, 2], batch_shape=own) + LinearKernel(batch_shape=own),
        RQKernel(batch_shape=torch.Size(outputs)),
    ]
    bounds = torch.tensor([[-1.0] * D, [3.0] * D]).double()
    normalize = Normalize(D, batch_shape=torch.Size(batch if m == 1 else ()))  # As BoTorch needs.
    transforms = [None, normalize, Warp(D, [1], bounds=bounds)]
    model = SingleTaskGP(
        X,
        Y,
        rng.choice([None, 0.05 + 0.1 * torch.rand_like(Y)]),
        covar_module=rng.choice(kernels),
        mean_module=rng.choice([None, None, LinearMean(D, torch.Size(outputs))]),
        input_transform=rng.choice(transforms),
        outcome_transform=rng.choice([None, Standardize(m, batch_shape=torch.Size(batch))]),
    )
    for name, parameter in model.named_parameters():
        parameter.data += 0.3 * torch.rand_like(parameter) * (0.1 if "noise" in name else 1)
    return model.eval()


def random_batched(rng, m):
    kind = rng.choice(["batched", "conditioned", "fantasy", "nested", "batched fantasy"])
    model = random_gp(rng, rng.choice([(2,), (3, 2)]) if kind == "batched" else (), m)
    if kind == "batched fantasy":
        model = random_gp(rng, (2,), m)
        return model.fantasize(rand(2, 1, D), SobolQMCNormalSampler(torch.Size([3])))
    if kind == "conditioned":
        model.posterior(rand(1, D))
        X, Y = rand(2, 1, D).repeat(1, 2, 1), rand(2, 2, m)  # Each member repeats its point.
        return model.condition_on_observations(X, Y, noise=0.1 + 0.1 * Y)
    for count in {"fantasy": [2], "nested": [2, 3]}.get(kind, []):
        X = rand(*model.batch_shape, rng.choice([1, 2]), D)
        model = model.fantasize(X, SobolQMCNormalSampler(torch.Size([count])))
    return model


def moments_and_gradient(posterior, X, **keywords):
    X = X.clone().requires_grad_()
    found = posterior(X, **keywords)
    moments = [found.mean, found.distribution.covariance_matrix]
    total = sum((one * torch.arange(one.numel()).view(one.shape).cos()).sum() for one in moments)
    return [*moments, *torch.autograd.grad(total, X)]


def assert_same(model, X, served=True, tolerance=1e-7, **keywords):
    ours = LeanPosterior(model, CPU)
    found = moments_and_gradient(ours, X, **keywords)
    expected = moments_and_gradient(model.posterior, X, **keywords)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    assert ours.served == served


@settings(max_examples=2 * settings().max_examples)
@given(st.integers(0, 10**6))
def test_moments_and_gradients(seed):
    torch.manual_seed(seed)
    rng = random.Random(seed)
    m = rng.choice([1, 2])
    if m == 2 and rng.random() < 0.4:
        models = [random_gp(rng, (), 1), random_gp(rng, (), 1)]
        model = ModelListGP(*models).fantasize(
            rand(3, 2, D), SobolQMCNormalSampler(torch.Size([2]))
        )
    else:
        model = random_batched(rng, m)
    batch = [rng.choice([1, size]) for size in model.batch_shape]
    batch = rng.choice([batch, batch[1:], [4, *batch], [2, 1, *batch]])
    transform = rng.choice([None, ScalarizedPosteriorTransform(rand(m) - 0.5, 0.3)])
    X = rand(*batch, rng.choice([1, 3]), D)
    assert_same(model, X, observation_noise=rng.random() < 0.5, posterior_transform=transform)


def conditioned(dtype=torch.float64, **keywords):
    model = SingleTaskGP(rand(9, D).to(dtype), 1 + rand(9, 1).to(dtype), **keywords)
    model.posterior(rand(1, D).to(dtype))
    return model.condition_on_observations(rand(4, 1, D).to(dtype), 1 + rand(4, 1, 1).to(dtype))


def test_members_share_the_work_on_their_common_data():
    ((process,),) = (one.processes for one in read_batched(conditioned(), NUMPY, D))
    assert process.matrix.shape == (9 + 4, 1 + 9 + process.num_baseline)
    assert process.own.shape == (4, 2, 9 + 4)


def test_members_with_other_data_are_kept_apart():
    model = SingleTaskGP(rand(40, 12, D), rand(40, 12, 1), covar_module=MaternKernel())
    model.mean_module = LinearMean(D).double()
    assert [len(one.processes[0].inputs) for one in read_batched(model, NUMPY, D)] == 40 * [12]
    assert_same(model, rand(2, 1, 2, D))


def test_too_many_members_that_share_little_stay_with_gpytorch():
    with pytest.raises(Unsupported, match="share little"):
        read_batched(SingleTaskGP(rand(1025, 2, D), rand(1025, 2, 1)), NUMPY)


@pytest.mark.parametrize("shared", [True, False])
def test_perturbed_inputs(shared):
    keywords = {"outcome_transform": None} if shared else {}
    perturbed = InputPerturbation(0.1 * rand(3, D))
    model = SingleTaskGP(rand(2, 5, D), rand(2, 5, 1), input_transform=perturbed, **keywords)
    assert len(read_batched(model, NUMPY)) == (1 if shared else 2)
    assert_same(model, rand(4, 1, 2, D))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_posterior_transform_gets_the_points_as_the_model_passes_them(batch):
    model = SingleTaskGP(rand(*batch, 5, D), rand(*batch, 5, 2), input_transform=Normalize(D))
    X, points = rand(2, 1, D), {"posterior_transform": lambda posterior, X: X}
    expected = model.posterior(X, **points)
    assert torch.equal(LeanPosterior(model, CPU)(X, **points), expected)


def test_a_list_of_different_batch_shapes():
    assert_same(ModelListGP(SingleTaskGP(rand(5, D), rand(5, 1)), conditioned()), rand(2, D))


def test_float32():
    assert_same(conditioned(torch.float32), torch.rand(2, 1, 2, D).float(), tolerance=2e-3)


def test_other_transforms_get_the_closed_form():
    assert_same(conditioned(), rand(4, D), posterior_transform=Expectation(2))
    model, X = conditioned(outcome_transform=Log()), rand(2, D)
    ours = LeanPosterior(model, CPU)
    torch.testing.assert_close(ours(X).variance, model.posterior(X).variance)
    assert ours.served


@pytest.mark.parametrize("shared", [True, False])
def test_second_derivatives(shared):
    model = conditioned() if shared else SingleTaskGP(rand(3, 5, D), rand(3, 5, 1))
    X = rand(2, D)

    def hessian(posterior):
        return torch.autograd.functional.hessian(lambda X: posterior(X).variance.log().sum(), X)

    torch.testing.assert_close(hessian(LeanPosterior(model, CPU)), hessian(model.posterior))


def test_round_off_moves_the_moments_a_little():
    model, X = conditioned(), rand(2, D)
    plain, moved = (LeanPosterior(model, CPU, one)(X) for one in (None, (1, 1)))
    for change in (moved.mean - plain.mean, moved.variance - plain.variance):
        assert 0 < change.min() <= change.max() < 1e-10


def test_the_rest_goes_to_the_model():
    assert_same(conditioned(), rand(2, D), served=False, observation_noise=rand(2, 1))
    kernel = RQKernel(batch_shape=torch.Size([2]))
    batched = SingleTaskGP(rand(2, 5, D), rand(2, 5, 1), covar_module=kernel)
    assert_same(batched, rand(2, 1, D), served=False)
    with pytest.raises(RuntimeError):
        LeanPosterior(batched, CPU)(rand(3, 1, D))
    with pytest.raises(Unsupported, match="no batch dimensions"):
        read_batched(SingleTaskGP(rand(5, D), rand(5, 1)), NUMPY)


def test_a_changed_model_answers_itself():
    model, X = conditioned(), rand(2, D)
    ours = LeanPosterior(model, CPU)
    model.set_train_data(targets=-model.train_targets)
    assert torch.equal(ours(X).mean, model.posterior(X).mean)


@pytest.mark.parametrize("batch", [(), (1,), (4,), (3, 1), (3, 4)])
def test_accelerate_keeps_the_broadcasting(batch):
    acqf, X = UpperConfidenceBound(conditioned(), 2.0), rand(*batch, 1, D)
    torch.testing.assert_close(accelerate(acqf)(X), acqf(X))
