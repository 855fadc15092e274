"""Whole calls on the emulated device and on the CPU. As a script, it prints their results as JSON.

To cover a model or function, add a line to `CASES`. Every case runs on a device with float64, and
those in `WITHOUT_FLOAT64` also on one without. Name cases after the dtype to run only those:

    python test/device_cases.py float64 LogEI mixed
"""

import io
import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass
from functools import cache, partial
from unittest import mock

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMaxValueEntropy,
    qNegIntegratedPosteriorVariance,
    qSimpleRegret,
)
from botorch.acquisition.analytic import LogNoisyExpectedImprovement
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import qHypervolumeKnowledgeGradient
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.monte_carlo import qNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.risk_measures import CVaR, VaR
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.generation import MaxPosteriorSampling
from botorch.models import (
    KroneckerMultiTaskGP,
    ModelListGP,
    PairwiseGP,
    PairwiseLaplaceMarginalLogLikelihood,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
    SingleTaskVariationalGP,
)
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.sampling import ListSampler
from gpytorch.kernels import RQKernel
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from helpers import bumpy, cube, data, gp, linear, optimize, sampler, starts
from look_ahead import look_ahead_set_up
from set_ups import random_set_up

from botorch_dbe import (
    accelerate,
    device_check,
    fit_gpytorch_mll_fused,
    gen_candidates_decoupled,
    optimize_acqf_discrete_decoupled,
    optimize_acqf_mixed_alternating_decoupled,
    optimize_acqf_mixed_decoupled,
    patch,
    record,
    same_as_botorch,
)
from botorch_dbe.__main__ import main
from botorch_dbe.adapters.models import posterior_samples
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.pipeline import evaluation

OPTIONS = {"maxiter": 4, "seed": 0}
OTHER_GPS = "Kronecker", "variational", "pairwise"


# Functions of `n x 3` inputs and `n x 2` outcomes.
def log_ei(X, Y):
    return LogExpectedImprovement(gp(X, Y[:, :1]), Y[:, 0].max())


def q_log_nei(X, Y):
    return qLogNoisyExpectedImprovement(gp(X, Y[:, :1]), X, sampler(16))


def constrained(X, Y):
    first, constraints = GenericMCObjective(lambda Z, X=None: Z[..., 0]), [lambda Z: Z[..., 1]]
    return qLogExpectedImprovement(gp(X, Y), 0.0, sampler(16), first, constraints=constraints)


def q_log_nehvi(X, Y, kind=qLogNoisyExpectedHypervolumeImprovement):
    return kind(gp(X, Y), [-1.5, -1.5], X, sampler(4))


def jes(X, Y, estimate="LB"):
    optima = 1 - X[:3], Y[:3, :1].abs() + Y[:, 0].max()
    return qJointEntropySearch(gp(X, Y[:, :1]), *optima, estimation_type=estimate, num_samples=8)


def mes(X, Y):
    acqf = qMaxValueEntropy(gp(X, Y[:, :1]), 1 - X, 3, 2, 8, X_pending=0.5 * X[:1])
    acqf.posterior_max_values = Y[:2, :1].abs() + Y[:, 0].max()
    return acqf


def log_nei(X, Y):
    return LogNoisyExpectedImprovement(SingleTaskGP(X, Y[:, :1], 0.1 + 0 * Y[:, :1]), X, 3)


def own_kernel(X, Y):
    model = gp(X, Y[:, :1], covar_module=RQKernel())
    return LogExpectedImprovement(model, Y[:, 0].max())


def kronecker(X, Y):
    total = GenericMCObjective(lambda Z, X=None: Z.sum(-1))
    return qLogExpectedImprovement(KroneckerMultiTaskGP(X, Y), 0.0, sampler(16), total)


def thompson(X, Y):
    return PathwiseThompsonSampling(gp(X, Y), GenericMCObjective(lambda Z, X=None: Z.sum(-1)))


def integrated_variance(X, Y):
    return qNegIntegratedPosteriorVariance(gp(X, Y[:, :1]), starts(50, 3).to(X))


def perturbed(X, Y):
    perturbation = InputPerturbation(0.3 * X[:4] - 0.15, cube(3, X.dtype, X.device))
    model = gp(X, Y[:, :1], input_transform=perturbation)
    return qLogNoisyExpectedImprovement(
        model, X[:3], sampler(16), CVaR(0.5, 4), prune_baseline=False
    )


def appended(X, Y):
    model = gp(torch.cat([X, Y[:, 1:]], -1), Y[:, :1], input_transform=AppendFeatures(Y[:4, 1:]))
    return qSimpleRegret(model, sampler(16), VaR(0.6, 4))


def fidelities(X, Y, truncated=True):
    model = SingleTaskMultiFidelityGP(
        X, Y[:, :1], iteration_fidelity=1, data_fidelities=[2], linear_truncated=truncated
    )
    return LogExpectedImprovement(model, Y[:, 0].max())


def looking_ahead(function):
    return lambda X, Y: moved(look_ahead_set_up(2, function, benign=True).acqf, X.device)


def decoupled(X, Y):
    model = ModelListGP(*(gp(X, y) for y in Y.split(1, -1)))
    samplers, mask = ListSampler(sampler(2), sampler(2, 2)), X.new_tensor([[1, 0]]).bool()
    return qHypervolumeKnowledgeGradient(model, Y.amin(0), 2, 3, samplers, X_evaluation_mask=mask)


def from_the_zoo(model, function):
    """It has data of its own, and is built on the CPU."""
    return lambda X, Y: moved(random_set_up(5, model, function, benign=True).acqf, X.device)


def moved(acqf, device):
    """`Module.to` misses plain attributes, and GPyTorch's caches."""
    for module in acqf.to(device).modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, torch.Tensor):
                setattr(module, name, value.to(device))
        if hasattr(module, "prediction_strategy") and hasattr(module, "train_targets"):
            module.prediction_strategy = None
    return acqf


class Custom(qSimpleRegret):
    def forward(self, X):
        return super().forward(X) - X.square().sum((-1, -2))


# Calls, which return points or gradients, and values.
def optimized(acqf, bounds, options=None, **kwargs):
    return optimize(acqf, bounds, num_restarts=2, options=OPTIONS | (options or {}), **kwargs)


def under_linear(acqf, bounds):
    row = partial(linear, dtype=bounds.dtype, device=bounds.device)
    return optimized(
        acqf,
        bounds,
        inequality_constraints=[row([0, 1], [1.0, 1.0], 1.2)],
        equality_constraints=[row([1, 2], [1.0, -1.0], 0.1)],
    )


def under_nonlinear(acqf, bounds):
    ball = (lambda x: 0.1 - (x - bounds.mean(0)).square().sum(), True)
    return optimized(acqf, bounds, nonlinear_inequality_constraints=[ball])


def mixed(acqf, bounds):
    return optimize_acqf_mixed_decoupled(acqf, bounds, 2, 2, [{0: 0.0}, {0: 1.0}], 16, OPTIONS)


def alternating(acqf, bounds):
    budget = [linear([0, 1], [-1.0, -1.0], -1.2, bounds.dtype, bounds.device)]
    options = {"maxiter_init": 2, "maxiter_alternating": 2, "maxiter_continuous": 2, "seed": 0}
    return optimize_acqf_mixed_alternating_decoupled(
        acqf, bounds, {0: [0.0, 0.5, 1.0]}, None, options, 2, 16, 2, inequality_constraints=budget
    )


def rounded(acqf, bounds):
    budget = [linear([0, 1, 2], [-1.0] * 3, -1.9, bounds.dtype, bounds.device)]
    return optimized(acqf, bounds, inequality_constraints=budget, post_processing_func=torch.ceil)


def from_starts(acqf, bounds):
    X = starts(2, 1, 3).to(bounds.dtype).to(bounds.device)
    return gen_candidates_decoupled(X, acqf, *bounds, options=OPTIONS)


def with_added_starts(acqf, bounds):
    """The added starts themselves, whether they win or not."""
    with record(paths=True) as reports:
        optimized(acqf, bounds, q=2)
    added = bounds.new_tensor(np.stack([one.path[0] for one in reports[0].added_restarts]))
    return added, acqf(added).detach()


def accelerated(acqf, bounds):
    X = starts(4, 2, 3).to(bounds.dtype).to(bounds.device).requires_grad_()
    values = accelerate(acqf)(X)
    return *torch.autograd.grad(values.sum(), X), values


def optimal_samples(acqf, bounds):
    with patch():
        return get_optimal_samples(acqf.model, bounds, 2, 16, 2, objective=acqf.objective)


def from_a_list(acqf, bounds):
    rows = starts(30, 3).to(bounds.dtype).to(bounds.device)
    return optimize_acqf_discrete_decoupled(acqf, 3, rows, max_batch_size=8, X_avoid=rows[:2])


def sampled_maxima(acqf, bounds):
    rows = starts(400, 3).to(bounds.dtype).to(bounds.device)
    with patch(), mock.patch.object(posterior_samples, "_MAX_WHOLE", 0):
        picks = MaxPosteriorSampling(acqf.model)(rows, num_samples=3)
    return picks, picks.sum()


def other_gp(name):
    def make(X, Y):
        if name == "Kronecker":
            with_holes = Y.masked_fill(torch.eye(*Y.shape).bool().to(Y.device), torch.nan)
            model = LatentKroneckerGP(X, X[:2, :1], with_holes)
            return ExactMarginalLogLikelihood(model.likelihood, model)
        if name == "pairwise":
            model = PairwiseGP(X, torch.tensor([[0, 1], [2, 1], [3, 4], [5, 0]]).to(X.device))
            return PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model)
        labels = (Y[:, :1] > Y[:, 0].mean()).to(Y.dtype)
        model = SingleTaskVariationalGP(X, labels, BernoulliLikelihood(), inducing_points=X[:3])
        return VariationalELBO(model.likelihood, model.model, len(X))

    return make


def fitted_mll(mll, bounds):
    fit_gpytorch_mll_fused(mll, optimizer_kwargs={"options": {"maxiter": 3}})
    parameters = torch.cat([one.detach().flatten() for one in mll.parameters()])
    return parameters, parameters.sum()


def fitted(acqf, bounds):
    model = submodels(acqf.model)[0]
    return fitted_mll(ExactMarginalLogLikelihood(model.likelihood, model), bounds)


@dataclass(frozen=True)
class Case:
    function: Callable
    call: Callable = optimized
    evaluator: str = "fused"
    per_round: tuple[int, int] | None = None  # Transfers up and down. The call must take `options`.


joint = partial(optimized, q=2)
few_inner_starts = partial(optimized, options={"num_inner_restarts": 2, "raw_inner_samples": 8})

CASES = {
    "LogEI": Case(log_ei, per_round=(1, 1)),
    "qLogNEI": Case(q_log_nei, per_round=(1, 1)),
    "joint": Case(q_log_nei, joint, per_round=(1, 1)),
    "added starts": Case(q_log_nei, with_added_starts),
    "sequential": Case(q_log_nei, partial(joint, sequential=True)),
    "outcome constraint": Case(constrained, per_round=(1, 1)),
    "qLogNEHVI": Case(q_log_nehvi, per_round=(1, 1)),
    "joint qLogNEHVI": Case(q_log_nehvi, joint, per_round=(1, 1)),
    "qLogNEHVI of three": Case(q_log_nehvi, partial(optimized, q=3), per_round=(1, 1)),
    "linear constraints": Case(log_ei, under_linear),
    "nonlinear constraint": Case(log_ei, under_nonlinear),
    "scaling": Case(log_ei, partial(optimized, options={"scaling": "lengthscale"})),
    "lean": Case(lambda X, Y: Custom(gp(X, Y[:, :1]), sampler(16)), evaluator="lean"),
    "autograd": Case(log_ei, partial(optimized, options={"evaluator": "autograd"}), "autograd"),
    "Kronecker": Case(kronecker, evaluator="lean"),
    "no model": Case(lambda X, Y: bumpy(), evaluator="autograd", per_round=(1, 1)),
    **{
        f"{model}, {function}": Case(from_the_zoo(model, function), per_round=(1, 1))
        for model, function in [
            ("composite", "qUCB"),
            ("transformed", "qEI"),
            ("mixed", "qNEI"),
            ("indexed", "qPI"),
            ("output tasks", "qSR"),
            ("SAAS", "qLogEI"),
            ("variational", "qLogNEI"),
            ("pairwise", "qLogEI"),
            ("own forward", "qLogNEI"),
        ]
    },
    "qNEHVI": Case(
        partial(q_log_nehvi, kind=qNoisyExpectedHypervolumeImprovement), joint, per_round=(1, 1)
    ),
    "unknown parts": Case(from_the_zoo("unknown parts", "qSR")),
    "own kernel": Case(own_kernel),
    "fit, own kernel": Case(own_kernel, fitted),
    "knowledge gradient": Case(lambda X, Y: qKnowledgeGradient(gp(X, Y[:, :1]), 3)),
    "integrated variance": Case(integrated_variance, joint, "lean"),
    **{
        function: Case(looking_ahead(function), few_inner_starts, "lean")
        for function in ("qKG with an objective", "qHVKG", "own")
    },
    "decoupled qHVKG": Case(decoupled, few_inner_starts),
    "qMFKG": Case(looking_ahead("qMFKG"), few_inner_starts),
    "CVaR": Case(perturbed, per_round=(1, 1)),
    "appended features": Case(appended, per_round=(1, 1)),
    "truncated fidelities": Case(fidelities, per_round=(1, 1)),
    "decaying fidelities": Case(  # The kernel has a cusp at the fidelity 0.
        partial(fidelities, truncated=False),
        lambda acqf, bounds: optimized(acqf, 0.1 + 0.9 * bounds),
    ),
    "JES": Case(jes, joint, per_round=(1, 1)),
    "JES by MC": Case(partial(jes, estimate="MC"), evaluator="lean"),
    "MES, pending": Case(mes, per_round=(1, 1)),
    "LogNEI": Case(log_nei, evaluator="lean"),
    "Thompson sampling": Case(thompson, joint, per_round=(1, 1)),
    "optimal samples": Case(thompson, optimal_samples),
    "fixed feature": Case(
        lambda X, Y: FixedFeatureAcquisitionFunction(log_ei(X, Y), 3, [1], X[0, :1]),
        lambda acqf, bounds: optimized(acqf, bounds[:, :2]),
    ),
    "mixed": Case(q_log_nei, mixed),
    "alternating": Case(q_log_nei, alternating),
    "rounded": Case(log_ei, rounded),
    "fit": Case(q_log_nehvi, fitted),
    **{f"fit, {name}": Case(other_gp(name), fitted_mll) for name in OTHER_GPS},
    **{
        f"fit, {model}": Case(from_the_zoo(model, "qSR"), fitted)
        for model in ("composite", "mixed", "task column", "unknown parts")
    },
    "gen_candidates": Case(log_ei, from_starts),
    "accelerate": Case(q_log_nei, accelerated),
    "list": Case(q_log_nei, from_a_list),
    "list, outcome constraint": Case(constrained, from_a_list),
    "list, qLogNEHVI": Case(q_log_nehvi, from_a_list),
    "sampled maxima": Case(log_ei, sampled_maxima),
}
# Fused calls whose rounds call the user's modules, or whose work is large.
STAY_ON_DEVICE = [
    *("variational, qLogNEI", "own forward, qLogNEI", "unknown parts", "qMFKG", "CVaR"),
    *("appended features", "Thompson sampling", "optimal samples", "sampled maxima"),
    *("own kernel", "fit, own kernel", "fit, unknown parts"),
    *(f"fit, {name}" for name in OTHER_GPS),
]
WITHOUT_FLOAT64 = [
    *("LogEI", "sequential", "linear constraints", "nonlinear constraint", "scaling", "lean"),
    *("fit", "mixed", "alternating", "rounded", "gen_candidates", "accelerate"),
    *("list", "qLogNEHVI", "CVaR", "own kernel", "fit, own kernel", "optimal samples"),
    "fit, Kronecker",
]


class Moving(AcquisitionFunction):
    """It takes its points on the CPU, and moves them to its model."""

    def __init__(self, inner, device):
        super().__init__(inner.model)
        self.inner, self.device = inner, device

    def forward(self, X):
        return self.inner((X * torch.ones(3)).to(self.device)).cpu()


# Functions of an acquisition function on the device, bounds on the CPU, and the device.
MIXED_DEVICES = {
    "starts": lambda acqf, bounds, device: botorch.optim.optimize_acqf(
        acqf, bounds, 1, 2, batch_initial_conditions=starts(2, 1, 3).to(device)
    ),
    "a function that moves its points": lambda acqf, bounds, device: botorch.optim.optimize_acqf(
        Moving(acqf, device), bounds, 1, 2, 16
    ),
}

# What the device itself must refuse, given a float32 vector on it.
MISTAKES = {
    "a CPU operand": lambda x: x + torch.ones(2),
    "a CPU tensor in a list": lambda x: torch.cat([x, torch.ones(2)]),
    "a CPU tensor indexed": lambda x: torch.ones(2)[x.long()],
    "a CPU tensor in a function": lambda x: optimized(
        lambda X: (X * torch.ones(3)).sum((-1, -2)), cube(3, x.dtype, x.device)
    ),
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "float64 created": lambda x: torch.zeros(2, dtype=torch.float64, device=x.device),
    "float64 converted": lambda x: x.double(),
    "float64 uploaded": lambda x: torch.zeros(2, dtype=torch.float64).to(x.device),
    "float64 downloaded": lambda x: x.to("cpu", torch.float64),
}


def _problem(case, dtype, device):
    torch.manual_seed(0)
    return case.function(*data(n=8, m=2, dtype=dtype, device=device)), cube(3, dtype, device)


def _outcome(case, dtype, device):
    with record() as reports:
        tensors = case.call(*_problem(case, dtype, device))
    return {
        "numbers": [tensor.tolist() for tensor in tensors],
        "kinds": [[tensor.device.type, str(tensor.dtype)] for tensor in tensors],
        "evaluators": [report.evaluator for report in reports],
        "placements": [report.device for report in reports],
        "reasons": [report.fallback_reason for report in reports],
    }


def _per_round(case, dtype, device, transfers):
    """What a longer search adds to a shorter one. A call before them fills the model's caches."""
    problem, counts = _problem(case, dtype, device), []
    for iterations in (1, 1, 4):
        transfers.clear()
        # The final check then has as many points. That for mixed rows has one call or two.
        no_check = mock.patch.object(evaluation, "mixes_rows", return_value=False)
        with same_as_botorch(), no_check, record() as reports:
            case.call(*problem, options={"maxiter": iterations})
        counts.append([transfers["up"], transfers["down"], len(reports[0].batch_sizes)])
    up, down, rounds = np.subtract(counts[2], counts[1]).tolist()
    return [up / rounds, down / rounds]


def _attempt(function, *args):
    try:
        return {"result": function(*args)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}


@cache
def _device(precision):
    import emulated_device  # Only in a process of its own, which serves one precision.

    warnings.simplefilter("ignore")
    warnings.simplefilter("error", SearchWarning)
    return emulated_device.install(float64=precision == "float64"), emulated_device.transfers


def run_case(precision, name):
    case, dtype, (device, transfers) = CASES[name], getattr(torch, precision), _device(precision)
    found = {
        "cpu": _attempt(_outcome, case, dtype, "cpu"),
        "auto": _attempt(_outcome, case, dtype, device),
    }
    if precision == "float64":
        with mock.patch.dict(os.environ, BOTORCH_DBE_PLACEMENT=other_placement(name)):
            found["other"] = _attempt(_outcome, case, dtype, device)
    if precision == "float64" and case.per_round:
        with mock.patch.dict(os.environ, BOTORCH_DBE_PLACEMENT="device"):
            found["per round"] = _attempt(_per_round, case, dtype, device, transfers)
    return found


def other_placement(name):
    return "host" if name in STAY_ON_DEVICE or CASES[name].evaluator != "fused" else "device"


def run_mixed_devices(precision, name):
    """Ours and BoTorch's, where the arguments are not all on one device."""
    device, found = _device(precision)[0], []
    for context in (patch, nullcontext):
        acqf, bounds = _problem(Case(q_log_nei), torch.float64, device)
        torch.manual_seed(1)
        with context(), same_as_botorch(), record() as reports:
            X, value = MIXED_DEVICES[name](acqf, bounds.cpu(), device)
        found.append([X.device.type, X.tolist(), value.tolist(), [r.evaluator for r in reports]])
    return found


def run_command(precision, sabotage):
    """The exit status and the output of the command for a card, at a tiny size."""
    name, call = _device(precision)[0].type, Fused.on_device

    def wrong(self, X, gradient):
        values, gradients = call(self, X, gradient)
        return values + 1, gradients

    rows = {k: v for k, v in device_check._ROWS.items() if k == "LogEI" or not sabotage}
    with (
        mock.patch.object(device_check, "_ROWS", rows),
        mock.patch.object(device_check, "_SIZES", [device_check._WARM_UP]),
        mock.patch.object(Fused, "on_device", wrong if sabotage else call),
        redirect_stdout(io.StringIO()) as output,
    ):
        return main(["--device", name]), output.getvalue()


def run_mistake(precision, name):
    return _attempt(MISTAKES[name], torch.ones(2, device=_device(precision)[0])).get("error")


if __name__ == "__main__":
    precision, *names = sys.argv[1:]
    names = names or (CASES if precision == "float64" else WITHOUT_FLOAT64)
    print(json.dumps({name: run_case(precision, name) for name in names}, indent=1))
