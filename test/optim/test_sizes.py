"""A size that can never fit in memory is refused by its name, before any work."""

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling, MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskVariationalGP
from gpytorch.kernels import LinearKernel, RBFKernel
from helpers import (
    F64,
    bumpy,
    close,
    cube,
    data,
    gp,
    linear,
    log_ei,
    nearest_to,
    optimize,
    q_log_ei,
    starts,
)

import botorch_dbe
from botorch_dbe import argument_checks
from botorch_dbe.optim.posterior_samples import optimize_posterior_samples

OPTIMIZERS = {
    "plain": (botorch_dbe.optimize_acqf_decoupled, {}),
    "sequential": (botorch_dbe.optimize_acqf_decoupled, {"sequential": True}),
    "mixed": (botorch_dbe.optimize_acqf_mixed_decoupled, {"fixed_features_list": [{0: 0.5}]}),
    "alternating": (
        botorch_dbe.optimize_acqf_mixed_alternating_decoupled,
        {"discrete_dims": {0: [0.0, 0.5, 1.0]}},
    ),
}
USUAL = {"q": 1, "num_restarts": 2, "raw_samples": 8}


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(argument_checks, "_machine_memory", lambda: (35 * 10**8, "the memory"))


def refused(argument):
    return pytest.raises(MemoryError, match=rf"{argument}.{{0,3}} is too large.* GB .* 3\.5 GB")


@pytest.mark.parametrize("entry", OPTIMIZERS)
@pytest.mark.parametrize(
    "sizes",
    [
        {"raw_samples": 10**10},
        {"q": 20000},
        {"q": 10**10},
        {"num_restarts": 10**7, "raw_samples": 10**7},
    ],
    ids=str,
)
def test_the_optimizers(entry, sizes):
    optimizer, arguments = OPTIMIZERS[entry]
    with refused(next(iter(sizes))):
        optimizer(q_log_ei(), cube(3), **USUAL | sizes, **arguments)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (log_ei, "maxcor", 10**6),
        (lambda: qKnowledgeGradient(gp(*data()), 2), "raw_inner_samples", 10**10),
    ],
)
def test_options(make, name, value):
    with refused(name):
        optimize(make(), cube(3), options={name: value})


def test_too_many_joint_points_are_refused_on_any_machine(monkeypatch):
    monkeypatch.setattr(argument_checks, "_machine_memory", lambda: (10**15, "the memory"))
    with pytest.raises(MemoryError, match=r"`q` is too large.* 12\.8 GB"):
        optimize(q_log_ei(), cube(3), 20000)


def test_the_other_entry_points():
    with refused("initial_conditions"):
        botorch_dbe.gen_candidates_decoupled(torch.rand(1, 20000, 3, dtype=F64), q_log_ei())
    with refused("raw_samples"):
        optimize_posterior_samples(torch.sin, cube(3), 10**10)
    with refused("x0"):
        botorch_dbe.minimize_batched(None, torch.zeros(2 * 10**6, 1).numpy())
    with refused("`q"):
        optimize(bumpy(), cube(2), 20000, inequality_constraints=[linear([0], [1.0], 0.1)])


def test_a_function_without_a_joint_posterior_may_have_many_points():
    given = starts(1, 20000, 1)
    X, _ = optimize(nearest_to(0.5), cube(1), 20000, 1, batch_initial_conditions=given)
    close(X, torch.full_like(X, 0.5))


def sum_of_kernels():
    return gp(*data(), covar_module=RBFKernel() + LinearKernel())


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (q_log_ei, 10**12),
        (q_log_ei, 20000),
        (bumpy, 10**12),
        (lambda: qLogExpectedImprovement(sum_of_kernels(), 0.0), 20000),
    ],
)
def test_a_list_with_repeats(make, q):
    with refused("`q"):
        botorch_dbe.optimize_acqf_discrete_decoupled(make(), q, starts(5, 3), unique=False)


def test_a_list_without_repeats_limits_q_itself():
    picks, _ = botorch_dbe.optimize_acqf_discrete_decoupled(q_log_ei(), 10**12, starts(3, 3))
    assert picks.shape == (3, 3)


@pytest.mark.parametrize(
    ("make", "shape", "dtype"),
    [
        (lambda: gp(*data()), [100_000], F64),
        (sum_of_kernels, [100_000], F64),
        (lambda: SingleTaskVariationalGP(*data()), [100_000], F64),
        # Our triangle would fit, but not what the model itself needs.
        (lambda: gp(*data(dtype=torch.float32)), [30_000], torch.float32),
        (lambda: gp(*data(dtype=torch.float32)), [100, 3000], torch.float32),
    ],
)
def test_thompson_sampling(make, shape, dtype):
    with botorch_dbe.patch(), refused("`X"):
        MaxPosteriorSampling(make())(starts(*shape, 3).to(dtype))


def test_thompson_sampling_with_constraints_or_too_many_samples():
    model = gp(*data())
    with botorch_dbe.patch():
        with refused("`X"):
            ConstrainedMaxPosteriorSampling(model, ModelListGP(model))(starts(100_000, 3))
        with refused("num_samples"):
            MaxPosteriorSampling(model)(starts(500, 3), 10**9)


def test_thompson_sampling_with_a_kernel_of_low_rank_may_have_many_candidates():
    model = gp(*data(), covar_module=LinearKernel(), outcome_transform=None)
    with botorch_dbe.patch():
        assert MaxPosteriorSampling(model)(starts(40_000, 3), 2).shape == (2, 3)
