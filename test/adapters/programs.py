"""Users' programs, for `changed_botorch.py`. Each returns tensors that must equal BoTorch's own."""

import traceback
from contextlib import nullcontext
from functools import partial

import botorch.fit
import botorch.optim
import torch
from botorch import acquisition, models
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.risk_measures import VaR
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling
from botorch.models.transforms.input import InputPerturbation, Warp
from botorch.optim import optimize_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import Function, close, cube, data, gp, log_ei, q_log_ei, q_log_nei, sampler, starts

import botorch_dbe

FEW = {"maxiter": 2}


def search(acqf, q=1, d=3, options=FEW, **kwargs):
    return botorch.optim.optimize_acqf(
        acqf, cube(d), q, 2, raw_samples=8, options=options, **kwargs
    )


def ei_on(build, m=1):
    X, Y = data(m=m)
    return search(acquisition.qLogExpectedImprovement(build(X, Y).eval(), Y.max(), sampler(8)))


def with_tasks(X, Y):
    tasks = torch.arange(len(X))[:, None] % 2
    return models.MultiTaskGP(torch.cat([X, tasks], -1), Y, -1, output_tasks=[0])


def warped(X, Y):
    return gp(X, Y, input_transform=Warp(3, [0, 1], bounds=cube(3)))


def fit(build):
    model = build(*data())
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    botorch.fit.fit_gpytorch_mll(mll, optimizer_kwargs={"options": FEW})
    return list(model.parameters())


def hypervolume():
    X, Y = data(n=6, m=3)
    acqf = qLogNoisyExpectedHypervolumeImprovement(gp(X, Y), [-2.0] * 3, X, sampler(2))
    return search(acqf, 2, sequential=True)


def entropy():
    X, Y = data()
    return search(acquisition.qMaxValueEntropy(gp(X, Y), starts(8, 3), 2, 2, 4))


def risk():
    X, Y = data()
    model = gp(X, Y, input_transform=InputPerturbation(0.1 * X[:3]))
    return search(acquisition.qSimpleRegret(model, sampler(8), VaR(0.5, 3)))


def preference():
    X, _ = data(n=4)
    model = models.PairwiseGP(X, torch.tensor([[0, 1], [2, 3]]))
    return search(acquisition.qSimpleRegret(model, sampler(8)))


def knowledge_gradient():
    """BoTorch's gradient through a fantasy is partial, so the same steps need finite differences.

    A search with gradients may end elsewhere, but above its starts and at the function's own value.
    """
    acqf, first = acquisition.qKnowledgeGradient(gp(*data()), 2, sampler(2)), starts(2, 3, 3)
    run = partial(search, acqf, batch_initial_conditions=first, return_full_tree=True)
    tree, value = run()
    assert value > acqf(first).max() + 0.01
    close(value, acqf(tree[None])[0].detach(), 1e-6)
    return run(options={"maxiter": 1, "with_grad": False})


def alternating(**kwargs):
    """Its one feature has two values, so every search finds the same."""
    X, Y = data(d=1)
    acqf = acquisition.PosteriorMean(gp(X, Y))
    return optimize_mixed.optimize_acqf_mixed_alternating(
        acqf, cube(1), {0: [0.0, 1.0]}, raw_samples=8, num_restarts=2, **kwargs
    )


def feasible_maxima():
    X, Y = data(m=2)
    objective, limit = (gp(X, y, 0.1) for y in Y.split(1, -1))
    return [ConstrainedMaxPosteriorSampling(objective, limit)(starts(400, 3), 2)]


USUAL = {
    "LogEI": lambda: search(log_ei()),
    "fixed": lambda: search(
        acquisition.FixedFeatureAcquisitionFunction(log_ei(), 3, [0], [0.5]), d=2
    ),
    "in turn": lambda: search(q_log_nei(), 2, sequential=True),
    "hypervolume": hypervolume,
    "entropy": entropy,
    "risk": risk,
    "preference": preference,
    "knowledge gradient": knowledge_gradient,
    "paths": lambda: search(PathwiseThompsonSampling(gp(*data()))),
    "tasks": partial(ei_on, with_tasks),
    "warped": partial(ei_on, warped),
    "variational": partial(ei_on, models.SingleTaskVariationalGP),
    "fidelity": partial(ei_on, partial(models.SingleTaskMultiFidelityGP, data_fidelities=[2])),
    "discrete": lambda: botorch.optim.optimize_acqf_discrete(q_log_ei(), 2, starts(8, 3)),
    "feasible maxima": feasible_maxima,
    "fit": partial(fit, gp),
    "fit, warped": partial(fit, warped),
    "fit, tasks": partial(fit, with_tasks),
}


def directly(**kwargs):
    """Our entry point by its own name, where the other side calls BoTorch's."""
    function = botorch_dbe.optimize_acqf_decoupled if OURS else botorch.optim.optimize_acqf
    return function(
        log_ei(), cube(3), 1, 2, options=FEW, batch_initial_conditions=starts(2, 1, 3), **kwargs
    )


def with_offset(offset):
    X, Y = data()
    return search(acquisition.LogExpectedImprovement(gp(X, Y), Y.max(), offset=offset))


def nowhere_finite():
    """Finite only near the corner to which its gradient leads."""
    acqf = Function(lambda X: X.sum((-1, -2)) - torch.where(X.amin((-1, -2)) < 0.99, torch.inf, 0))
    return search(acqf)


OTHERS = {
    "halved": lambda: search(log_ei(), batch_initial_conditions=starts(2, 1, 3), halved=True),
    "halved, directly": partial(directly, halved=True),
    "not halved, directly": partial(directly, halved=False),
    "halved list": lambda: botorch.optim.optimize_acqf_discrete(
        q_log_ei(), 2, starts(8, 3), halved=True
    ),
    "by position": lambda: botorch.optim.optimize_acqf(log_ei(), cube(3), 1, 2, False, 8, FEW),
    "alternating": partial(alternating, retry_on_optimization_warning=False),
    "offset": partial(with_offset, 0.5),
    "no offset": partial(with_offset, 0.0),
    "nowhere finite": nowhere_finite,
}
OURS = False


def outcome(name):
    """The numbers or the error of BoTorch and of us, and our reports' evaluators."""
    global OURS
    found = {}
    for side in ("theirs", "ours"):
        OURS = side == "ours"
        torch.manual_seed(0)
        try:
            with botorch_dbe.patch() if OURS else nullcontext(), botorch_dbe.record() as reports:
                tensors = (USUAL | OTHERS)[name]()
            found[side] = torch.cat([one.detach().flatten() for one in tensors]).tolist()
            found["evaluators"] = sorted({report.evaluator for report in reports})
        except Exception:
            found[side] = traceback.format_exc()
    return found
