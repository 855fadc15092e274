"""`python -m botorch_dbe --device NAME`: checks and times both placements beside BoTorch."""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple
from unittest import mock

import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dbe.engine.report import Report, record
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.gp.backend import PLACEMENT_VARIABLE, has_float64
from botorch_dbe.optim.discrete import optimize_acqf_discrete_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.patching.switch import patch


class Size(NamedTuple):
    observations: int
    rows: int = 1000  # Of a list.
    candidates: int = 500  # For Thompson sampling.
    restarts: int = 10
    samples: int = 128


_SIZES = Size(50), Size(2000, rows=10_000, candidates=4000)
_WARM_UP = Size(8, rows=16, candidates=400, restarts=1, samples=4)
_D = 6
_TIMEOUT = 15.0  # Seconds for one fit or search of BoTorch's.

# A call for BoTorch or for us. Its result gives, from our report, pairs of numbers that must agree.
Compare = Callable[[Report], tuple[Any, Any]]
Call = Callable[[], Compare]


class _Problem:
    """Noisy data with two outcomes on a device. Each method sets up one call, with a new model."""

    def __init__(self, size: Size, device: torch.device, dtype: torch.dtype) -> None:
        torch.manual_seed(0)
        n, self.size = size.observations, size
        points = torch.rand(n + size.rows + size.candidates, _D, dtype=dtype)
        Y = (3 * points[:n, :4]).sin().unflatten(1, (2, 2)).sum(-1) - points[:n, 4:].square()
        self.Y = (Y + 0.1 * torch.randn_like(Y)).to(device)
        self.X, self.rows, self.candidates = points.to(device).split([n, *size[1:3]])
        self.bounds = torch.stack([0 * self.X[0], 0 * self.X[0] + 1])
        self.baseline = self.X[self.Y.sum(-1).argsort()[-10:]]

    def _model(self, outcomes: int = 1) -> SingleTaskGP:
        model = SingleTaskGP(self.X, self.Y[:, :outcomes])
        model.likelihood.noise = self.X.new_tensor(0.03)
        return model

    def _noisy_improvement(self) -> Any:
        sampler = SobolQMCNormalSampler(torch.Size([self.size.samples]), seed=0)
        return qLogNoisyExpectedImprovement(self._model(), self.baseline, sampler)

    def _search(self, acqf: Any, q: int, ours: bool) -> Call:
        optimize: Any = optimize_acqf_decoupled
        if not ours:
            optimize = partial(optimize_acqf, timeout_sec=_TIMEOUT)
        restarts = self.size.restarts

        def call() -> Compare:
            options = {"maxiter": 10 * restarts}
            X = optimize(acqf, self.bounds, q, restarts, 25 * restarts, options)[0].cpu()
            return lambda report: (
                max(one.value for one in (*report.restarts, *report.added_restarts)),
                acqf(X.to(self.bounds)),
            )

        return call

    def fit(self, ours: bool) -> Call:
        model = self._model()
        mll = ExactMarginalLogLikelihood(model.likelihood, model)

        def compare(report: Report) -> tuple[Any, Any]:
            return report.restarts[-1].value, -mll.train()(model(self.X), model.train_targets)

        def call() -> Compare:
            if ours:
                fit_gpytorch_mll_fused(mll)
            else:
                fit_gpytorch_mll(mll, optimizer_kwargs={"timeout_sec": _TIMEOUT})
            return compare

        return call

    def log_ei(self, ours: bool) -> Call:
        return self._search(LogExpectedImprovement(self._model(), self.Y[:, 0].max()), 1, ours)

    def log_nei(self, ours: bool) -> Call:
        return self._search(self._noisy_improvement(), 1, ours)

    def hypervolume(self, ours: bool) -> Call:
        sampler = SobolQMCNormalSampler(torch.Size([self.size.samples // 4]), seed=0)
        acqf = qLogNoisyExpectedHypervolumeImprovement(
            self._model(2), self.Y.amin(0), self.baseline, sampler
        )
        return self._search(acqf, 3, ours)

    def from_list(self, ours: bool) -> Call:
        acqf = self._noisy_improvement()
        optimize: Any = optimize_acqf_discrete_decoupled if ours else optimize_acqf_discrete

        def call() -> Compare:
            first = optimize(acqf, 4, self.rows)[1][0].cpu()
            return lambda _: (first, torch.cat([*map(acqf, self.rows[:, None].split(1024))]).max())

        return call

    def thompson(self, ours: bool) -> Call:
        strategy = MaxPosteriorSampling(self._model())

        def picks() -> Tensor:
            torch.manual_seed(0)
            return strategy(self.candidates, 4, observation_noise=True).cpu()

        def call() -> Compare:
            with patch() if ours else nullcontext():
                found = picks()
            return lambda _: (found, picks())

        return call


_ROWS: dict[str, Callable[[_Problem, bool], Call]] = {
    "Fit": _Problem.fit,
    "LogEI": _Problem.log_ei,
    "qLogNEI": _Problem.log_nei,
    "qLogNEHVI, q = 3": _Problem.hypervolume,
    "4 from a list": _Problem.from_list,
    "Thompson sampling": _Problem.thompson,
}


def _timed(call: Call) -> tuple[float, Compare]:
    torch.manual_seed(0)
    began = perf_counter()
    compare = call()
    return perf_counter() - began, compare


def _ours(name: str, problem: _Problem, placement: str) -> tuple[float, str, str | None]:
    """The seconds, the type of the device on which the call ran, and what is wrong if anything."""
    call = _ROWS[name](problem, True)
    with mock.patch.dict(os.environ, {PLACEMENT_VARIABLE: placement}), record() as reports:
        seconds, compare = _timed(call)
    report, is_float64 = reports[-1], problem.X.dtype == torch.float64
    # On a device, and below float64, the model is meant to draw Thompson's samples itself.
    by_model = _ROWS[name] is _Problem.thompson and not (is_float64 and placement == "host")
    if report.evaluator != "fused" and not by_model:
        return seconds, report.device, f"no fast path: {report.fallback_reason}"
    with torch.no_grad():
        found, true = (torch.as_tensor(one).cpu().double() for one in compare(report))
    tolerance = 1e-5 if is_float64 else 1e-2
    agrees = torch.allclose(found, true, rtol=tolerance, atol=tolerance)
    fault = None if agrees else f"we have {found.tolist()} for the object's own {true.tolist()}"
    return seconds, report.device, fault


def _row(name: str, problem: _Problem) -> tuple[str, list[str]]:
    """The line of the table, and the faults."""
    cells, faults = [f"{_timed(_ROWS[name](problem, False))[0]:9.3f}"], []
    for placement in ("host", "device", "auto"):
        if placement == "device" and not has_float64(problem.X.device):
            cells.append(f"{'-':>9}")
            continue
        seconds, place, fault = _ours(name, problem, placement)
        chosen = "host" if place == "cpu" else "device"
        cells.append(f"{chosen:>9}" if placement == "auto" else f"{seconds:9.3f}")
        if fault:
            faults.append(f"{name}, n = {len(problem.X)}, placement {placement}: {fault}")
    verdict = "no" if faults else "yes"
    return f"{name:20}{len(problem.X):6}{''.join(cells)}{verdict:>9}", faults


def check_device(name: str) -> int:
    """Prints the table. The status is 1 for a wrong value or a lost fast path, 2 for no device."""
    try:
        device = torch.ones(1, device=name).device
        torch.ones(1, device=device).item()
    except Exception as error:  # Each kind of device has its own.
        print(
            f"botorch_dbe: torch {torch.__version__} cannot use the device {name!r}: "
            f"{str(error).splitlines()[0]}\nPass one such as cuda, cuda:1 or mps, and install a "
            "build of torch that supports it.",
            file=sys.stderr,
        )
        return 2
    dtype = torch.float64 if has_float64(device) else torch.float32
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{card}, {dtype}. Seconds for one call, with n observations in {_D} dimensions.")
    print(f"BoTorch's fits and searches stop after {_TIMEOUT:.0f} s.")
    columns = "BoTorch", "host", "device", "chosen", "agrees"
    print(f"{'':20}{'n':>6}" + "".join(f"{column:>9}" for column in columns))
    faults: list[str] = []
    with warnings.catch_warnings(action="ignore"):
        for row in list(_ROWS)[:2]:  # Loading the device's libraries must count for no side.
            _row(row, _Problem(_WARM_UP, device, dtype))
        for size in _SIZES:
            problem = _Problem(size, device, dtype)
            for row in _ROWS:
                line, found = _row(row, problem)
                print(line, flush=True)
                faults += found
    print("\n".join(faults) or "Every call took its fast path, and agrees with BoTorch's objects.")
    return int(bool(faults))
