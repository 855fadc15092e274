import copy
import pickle

import pytest
import torch
from botorch.acquisition import (
    LinearMCObjective,
    PosteriorStandardDeviation,
    qKnowledgeGradient,
    qSimpleRegret,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP
from botorch.optim import optimize_acqf
from botorch.optim.optimize import optimize_acqf_cyclic, optimize_acqf_discrete, optimize_acqf_list
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from gpytorch.kernels import RQKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import (
    F64,
    bumpy,
    close,
    cube,
    data,
    gp,
    log_ei,
    overridden,
    q_log_ei,
    q_log_nei,
    reported,
    sampler,
)

from botorch_dbe import accelerate, record


def simple_regret(**kwargs):
    return overridden(qSimpleRegret)(gp(*data(**kwargs)), sampler())


def assert_same(fast, acqf, X):
    answers = []
    for function in (fast, acqf):
        points = X.clone().requires_grad_()
        values = function(points)
        answers.append((values, torch.autograd.grad((values * values).sum(), points)))
    torch.testing.assert_close(*answers, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("make", "evaluator"), [(q_log_nei, "fused"), (simple_regret, "lean")])
def test_values_and_gradients_for_any_shape(device, make, evaluator):
    acqf = make(device=device)
    fast = accelerate(acqf)
    with record() as reports:
        for shape in [(5, 1), (2,), (2, 3, 2), (700, 1)]:
            assert_same(fast, acqf, torch.rand(*shape, 3, dtype=F64, device=device))
    assert {report.evaluator for report in reports} == {evaluator}


def test_second_derivatives():
    acqf, X = log_ei(), torch.rand(1, 3, dtype=F64)
    hessian = torch.autograd.functional.hessian
    torch.testing.assert_close(hessian(accelerate(acqf), X), hessian(acqf, X))


OPTIMIZERS = {
    "discrete": lambda a: optimize_acqf_discrete(a, 3, torch.rand(50, 3, dtype=F64)),
    "alternating": lambda a: optimize_acqf_mixed_alternating(
        a, cube(3), {0: [0, 0.5, 1]}, q=2, raw_samples=16, num_restarts=2
    ),
    "list": lambda a: optimize_acqf_list([a, a], cube(3), 2, 16),
    "cyclic": lambda a: optimize_acqf_cyclic(a, cube(3), 2, 2, 16, cyclic_options={"maxiter": 2}),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_through_botorchs_optimizers(optimizer):
    theirs = OPTIMIZERS[optimizer](q_log_nei())
    torch.manual_seed(0)
    with record() as reports:
        ours = OPTIMIZERS[optimizer](accelerate(q_log_nei()))
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
    assert {report.evaluator for report in reports} == {"fused"}


def refit(acqf):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(acqf.model.likelihood, acqf.model))


CHANGES = {
    "pending": lambda a: a.set_X_pending(torch.rand(2, 3, dtype=F64)),
    "refit": refit,
    "new data": lambda a: a.model.set_train_data(targets=-a.model.train_targets),
    "silent write": lambda a: a.model.mean_module.raw_constant.data.add_(1.0),
    "state": lambda a: a.model.load_state_dict(gp(*data(), lengthscale=0.2).state_dict()),
    "sampler": lambda a: setattr(a, "sampler", sampler(seed=9)),
    "model": lambda a: setattr(a, "model", gp(*data(seed=3), covar_module=RQKernel())),
    "hook": lambda a: a.objective.register_forward_hook(lambda m, i, output: output + 1),
}


@pytest.mark.parametrize("make", [q_log_ei, simple_regret])
@pytest.mark.parametrize("through_the_view", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_it_follows_every_change(make, change, through_the_view):
    acqf, X = make(), torch.rand(4, 1, 3, dtype=F64)
    fast = accelerate(acqf)
    before = fast(X)
    CHANGES[change](fast if through_the_view else acqf)
    assert not torch.allclose(fast(X), before)
    assert_same(fast, acqf, X)


@pytest.mark.parametrize("make", [log_ei, q_log_nei, simple_regret])
def test_an_unchanged_function_is_read_once(make):
    fast = accelerate(make())
    with record() as reports:
        for b in (1, 2, 3):
            fast(torch.rand(b, 1, 3, dtype=F64))
    assert len(reports) == 1


@pytest.mark.parametrize(
    "make",
    [
        bumpy,
        lambda: qSimpleRegret(
            KroneckerMultiTaskGP(*(one[None] for one in data(m=2))),
            objective=LinearMCObjective(torch.ones(2)),
        ),
        lambda: accelerate(log_ei()),
    ],
)
def test_what_it_cannot_speed_up_is_returned(make):
    acqf = make()
    assert accelerate(acqf) is acqf


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))])
def test_copies_work(duplicate):
    fast, X = accelerate(PosteriorStandardDeviation(gp(*data()))), torch.rand(4, 1, 3, dtype=F64)
    expected = fast(X)
    fast.model.prediction_strategy = None  # GPyTorch's own cache does not pickle.
    close(duplicate(fast)(X), expected, atol=1e-12)


def test_first_used_under_inference_mode():
    acqf, X = simple_regret(), torch.rand(4, 1, 3, dtype=F64)
    fast = accelerate(acqf)
    with torch.inference_mode():
        fast(X.clone())
    assert_same(fast, acqf, X)


def test_our_own_optimizer_sees_through_it():
    assert reported(accelerate(log_ei()), cube(3))[2].evaluator == "fused"


def test_botorchs_errors_come_through():
    with pytest.raises(AssertionError, match="q=1"):
        accelerate(log_ei())(torch.rand(4, 2, 3, dtype=F64))


def test_botorch_gives_an_accelerated_knowledge_gradient_its_own_starts():
    def optimized(wrap):
        torch.manual_seed(0)
        acqf = wrap(qKnowledgeGradient(gp(*data()), 4))
        options = {"maxiter": 5, "num_inner_restarts": 2, "raw_inner_samples": 16}
        return optimize_acqf(acqf, cube(3), 1, 2, 16, options)

    with record() as reports:
        torch.testing.assert_close(optimized(accelerate), optimized(lambda acqf: acqf))
    assert {report.evaluator for report in reports} == {"fused"}
