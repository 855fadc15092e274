"""What the closed forms launch on an emulated device, and what only a device gets wrong.

Each test's body runs in the one process that has the device.
"""

import os
import threading
import warnings
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    logei,
    monte_carlo,
)
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from device_cases import log_ei, q_log_nei
from fresh import fresh_process
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.settings import min_fixed_noise
from helpers import cube, data, gp, optimize, sampler, starts
from torch.utils import backend_registration

from botorch_dbe import (
    fit_gpytorch_mll_fused,
    optimize_acqf_decoupled,
    optimize_acqf_discrete_decoupled,
    patch,
    record,
)
from botorch_dbe.adapters.models import posterior_samples
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.gp.backend import NUMPY, TorchBackend
from botorch_dbe.gp.posterior.cholesky import jittered_cholesky

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this torch cannot emulate a device",
    ),
]

HYPERVOLUMES = {
    "qLogNEHVI": logei.qLogNoisyExpectedHypervolumeImprovement,
    "qNEHVI": monte_carlo.qNoisyExpectedHypervolumeImprovement,
    "qLogEHVI": logei.qLogExpectedHypervolumeImprovement,
    "qEHVI": monte_carlo.qExpectedHypervolumeImprovement,
}


@pytest.fixture(scope="session")
def on_device():
    """Calls a function of this file with the device and the further arguments."""
    with fresh_process(BOTORCH_DBE_PLACEMENT="device") as process:
        yield lambda *call: process.submit(_run, *call).result(timeout=600)


@cache
def _emulator():
    import emulated_device  # Only in a process of its own.

    warnings.simplefilter("ignore")
    emulated_device.install()
    return emulated_device


def _run(function, *args):
    torch.manual_seed(0)
    function(_emulator().device(), *args)


def counted(function, *args, **kwargs):
    """The number of operations in a call, and its result."""
    _emulator().operations.clear()
    result = function(*args, **kwargs)
    return _emulator().operations.total(), result


def agree(found, expected, tolerance=1e-7):
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (np.array(one.tolist()) for one in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, equal_nan=False)


def by_autograd(acqf, X):
    X = X.clone().requires_grad_()
    values = acqf(X)
    return values, *torch.autograd.grad(values.sum(), X)


def hypervolume(device, name, constrained=False):
    X, Y = data(n=10, m=2 + constrained, device=device)
    reference = Y.new_full((2,), -1.5)
    front = X if "NE" in name else FastNondominatedPartitioning(reference, Y[:, :2])
    more = {
        "objective": IdentityMCMultiOutputObjective([0, 1]),
        "constraints": [lambda Z: Z[..., 2]],
        "eta": 0.1,
    }
    return HYPERVOLUMES[name](gp(X, Y), reference, front, sampler(4), **more if constrained else {})


def joint_batches(device, name, constrained):
    acqf = hypervolume(device, name, constrained)
    for q in (2, 3, 6):
        X = starts(3, q, 3).to(device)
        acqf(X)  # It draws its base samples.
        fused = Fused(acqf, TorchBackend(device), q, 3, one_call=True)
        fused.on_device(X, True)
        theirs, expected = counted(by_autograd, acqf, X)
        ours, found = counted(fused.on_device, X, True)
        agree(found, expected)
        assert 0 < ours <= theirs, q
        assert counted(fused.on_device, X, False)[0] <= counted(torch.no_grad()(acqf), X)[0], q


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("name", HYPERVOLUMES)
def test_a_joint_hypervolume_batch_launches_no_more_than_botorch(on_device, name, constrained):
    on_device(joint_batches, name, constrained)


def small_groups(device, name):
    acqf, X, counts = hypervolume(device, name, True), starts(3, 4, 3).to(device), []
    expected = by_autograd(acqf, X)
    for budget in (1, 300, 2**23):
        with mock.patch.object(TorchBackend, "chunk_elements", budget):
            count, found = counted(Fused(acqf, TorchBackend(device), 4, 3, True).on_device, X, True)
        agree(found, expected)
        counts.append(count)
    assert counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize("name", ["qLogNEHVI", "qNEHVI"])
def test_subsets_that_exceed_the_budget_of_memory_are_taken_in_groups(on_device, name):
    on_device(small_groups, name)


def whole_calls(device, name, place="emulated", share=1.0, iterations=10):
    X, Y = data(n=50, m=2, device=device)
    search = cube(3, device=device), 1, 2, 16, {"maxiter": iterations, "seed": 0}

    def fit(function):
        model = SingleTaskGP(X, Y[:, :1])
        function(ExactMarginalLogLikelihood(model.likelihood, model))

    def call(botorchs):
        if name == "fit":
            return partial(fit, fit_gpytorch_mll if botorchs else fit_gpytorch_mll_fused)
        if name == "long list":  # On a short one, our check of each pick is all BoTorch's work.
            function = optimize_acqf_discrete if botorchs else optimize_acqf_discrete_decoupled
            return partial(function, q_log_nei(X, Y), 3, starts(10_000, 3).to(device))
        acqf = (log_ei if name == "LogEI" else q_log_nei)(X, Y)
        return partial(optimize_acqf if botorchs else optimize_acqf_decoupled, acqf, *search)

    with record() as reports:
        ours, theirs = counted(call(False))[0], counted(call(True))[0]
    assert {(report.evaluator, report.device) for report in reports} == {("fused", place)}
    assert ours <= share * theirs


@pytest.mark.parametrize("name", ["LogEI", "qLogNEI", "long list", "fit"])
def test_a_whole_call_launches_no_more_than_botorch(on_device, name):
    on_device(whole_calls, name)


def small_calls(device, name):
    with mock.patch.dict(os.environ, BOTORCH_DBE_PLACEMENT="auto"):
        whole_calls(device, name, place="cpu", share=0.05, iterations=200)


@pytest.mark.parametrize("name", ["LogEI", "qLogNEI", "fit"])
def test_a_small_call_leaves_the_device_almost_idle(on_device, name):
    on_device(small_calls, name)


def thompson_samples(device):
    strategy = MaxPosteriorSampling(gp(*data(device=device), lengthscale=0.1))

    def picks(count):
        torch.manual_seed(0)
        return strategy(starts(count, 3).to(device), num_samples=4)

    theirs, expected = counted(picks, 800)
    with patch():
        ours, found = counted(picks, 800)
    assert ours <= theirs
    agree([found], [expected], 0.0)
    with patch(), record() as reports, mock.patch.object(posterior_samples, "_MAX_WHOLE", 0):
        (few, _), (many, found) = counted(picks, 400), counted(picks, 800)
        with mock.patch.object(TorchBackend, "chunk_elements", 800 * 300):
            in_panels, found_in_panels = counted(picks, 800)
    assert [report.evaluator for report in reports] == ["fused"] * 3
    agree([found, found_in_panels], [expected] * 2, 0.0)
    assert few == many < in_panels


def test_thompson_sampling_is_the_models_or_takes_panels_as_wide_as_memory_allows(on_device):
    on_device(thompson_samples)


def ladders(device, q):
    jitters, xp = [0.0, *10.0 ** np.arange(-8, 0)], TorchBackend(device)
    least = np.array([0.5, -3e-9, -3e-5, -3e-2, -3.0, np.nan])  # The smallest eigenvalues.
    rotation = np.linalg.qr(starts(q, q).numpy())[0]
    matrices = np.eye(q) + (least[:, None, None] - 1.0) * np.outer(rotation[0], rotation[0])
    with np.errstate(invalid="ignore"):
        expected = jittered_cholesky(NUMPY, matrices, jitters)
    call = partial(jittered_cholesky, xp, xp.from_numpy(matrices))
    (short, _), (long, found) = counted(call, jitters[:2]), counted(call, jitters)
    assert short == long
    assert np.isnan(expected[:, -1, -1]).tolist() == [False] * 4 + [True] * 2
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-10)
    with mock.patch.object(TorchBackend, "chunk_elements", 1):
        np.testing.assert_allclose(call(jitters).cpu(), expected, atol=1e-10)


@pytest.mark.parametrize("q", [1, 3])
def test_a_long_ladder_of_jitters_launches_no_more_than_a_short_one(on_device, q):
    on_device(ladders, q)


def failed_roots(device):
    K = np.array([np.eye(3), np.ones((3, 3)), np.full((3, 3), np.nan), -np.eye(3)])
    xp, arrays = TorchBackend(device), (K, np.zeros((4, 1)), np.ones((4, 3)))
    assert torch.linalg.cholesky_ex(xp.from_numpy(K))[0][1].isnan().any()
    for k, jitter in enumerate([0.0, 1e-4, 1e-4, np.inf], 1):
        expected = NUMPY.evidence(*(one[:k] for one in arrays), [0.0, 1e-4, 1e-3])
        found = xp.evidence(*(xp.from_numpy(one[:k]) for one in arrays), [0.0, 1e-4, 1e-3])
        assert found.jitter == expected.jitter == jitter
        for ours, theirs in zip(found[:3], expected[:3]):
            np.testing.assert_allclose(ours.cpu(), theirs, 1e-7)


def test_the_evidence_tells_a_failed_root_from_nan_in_the_matrix(on_device):
    on_device(failed_roots)


def repeated_points(X, Y):
    with min_fixed_noise(double_value=0.0):
        return SingleTaskGP(X.repeat(4, 1), Y.repeat(4, 1), 0.0 * Y.repeat(4, 1))


def late_constraints(X, Y):
    model = SingleTaskGP(X, Y)
    model.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(1e-3))
    model.covar_module.register_constraint("raw_lengthscale", Interval(0.05, 4.0))
    return model


def fits(device, build):
    found = []
    for place in (device, "cpu"):
        model = build(*data(n=8, device=place))
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        with record() as reports:
            fit_gpytorch_mll_fused(mll)
        assert [report.evaluator for report in reports] == ["fused"], reports[0].fallback_reason
        found.append(list(mll.parameters()))
    agree(*found, 1e-5)


@pytest.mark.parametrize("build", [repeated_points, late_constraints])
def test_a_fit_is_fused_as_on_the_cpu(on_device, build):
    on_device(fits, build)


class Steepness(AcquisitionFunction):
    """Its gradient needs the second derivative of the mean."""

    def forward(self, X):
        with torch.enable_grad():
            X = X if X.requires_grad else X.clone().requires_grad_()
            mean = self.model.posterior(X).mean
            (slope,) = torch.autograd.grad(mean.sum(), X, create_graph=True)
        return slope.square().sum((-1, -2))


def second_derivatives(device):
    def search(place):
        acqf, options = Steepness(gp(*data(device=place))), {"maxiter": 2, "seed": 0}
        return optimize(acqf, cube(3, device=place), 1, 2, 8, options=options)

    askers, switch = set(), torch.autograd.set_multithreading_enabled

    def noted(mode):
        """Each thread that takes the lock calls this."""
        askers.add(threading.get_ident())
        return switch(mode)

    with (
        torch.autograd.set_multithreading_enabled(True),  # As on a real device.
        mock.patch.object(torch.autograd, "set_multithreading_enabled", noted),
        record() as reports,
    ):
        found = search(device)
        assert torch.autograd.is_multithreading_enabled()
    assert reports[0].evaluator == "lean", reports[0].fallback_reason
    assert askers == {threading.get_ident()}
    agree(found, search("cpu"))


def test_no_thread_of_autograd_waits_for_the_lock_that_its_caller_holds(on_device):
    on_device(second_derivatives)
