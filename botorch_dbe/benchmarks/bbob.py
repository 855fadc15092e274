"""Bayesian optimization on BBOB functions, after Irie, Watanabe and Onishi (arXiv:2511.13625)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from statistics import fmean, median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim import optimize_acqf

from botorch_dbe.benchmarks.models import matern, unit_cube
from botorch_dbe.benchmarks.paper_searches import coupled, optimize_by, sequential
from botorch_dbe.benchmarks.problems import fit
from botorch_dbe.benchmarks.sweep import NEEDS_EXTRA, Workers, alone, sweep
from botorch_dbe.engine.report import record
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.runtime.same_as_botorch import same_as_botorch

FUNCTIONS = {"sphere": 1, "attractive-sector": 6, "step-ellipsoidal": 7, "rastrigin": 15}
CENTRED_SPHERE = "centred-sphere"  # Σ x², the paper's Sphere. BBOB shifts the optimum of its own.
INITIAL, _RESTARTS, _RAW = 10, 10, 512
_COUPLED = partial(
    optimize_acqf, gen_candidates=partial(gen_candidates_scipy, use_parallel_mode=False)
)
# The paper stops at a gradient of 1e-2. SciPy calls that `gtol`, and BoTorch's own solver `pgtol`.
_FUSED = {"gtol": 1e-2, "evaluator": "fused"}


class Method(NamedTuple):
    """An optimizer with its options, the fit that goes with it, and whether it makes a report."""

    optimizer: Any
    options: dict[str, Any]
    fit: Any = fit_gpytorch_mll
    reports: bool = False


_fused = partial(Method, options=_FUSED, fit=fit_gpytorch_mll_fused, reports=True)
METHODS = {
    "sequential": Method(_COUPLED, {"gtol": 1e-2, "batch_limit": 1, "init_batch_limit": _RAW}),
    "c-be": Method(_COUPLED, {"gtol": 1e-2}),
    "botorch": Method(optimize_acqf, {"pgtol": 1e-2}),
    "autograd": Method(optimize_acqf_decoupled, _FUSED | {"evaluator": "autograd"}, reports=True),
    "fused": _fused(optimize_acqf_decoupled),
    "fused-sequential": _fused(partial(optimize_by, sequential)),
    "fused-c-be": _fused(partial(optimize_by, coupled)),
}
DEFAULT_METHODS = ["sequential", "c-be", "botorch", "autograd", "fused"]
OPTUNA = "optuna"  # A method too, on request.
_MEASURES = "total s", "optimizer s", "iterations", "median iterations"


@dataclass(frozen=True)
class Run:
    """One optimization loop. Calling it returns the run itself and its measurements.

    Attributes:
        function: A key of `FUNCTIONS`, or `CENTRED_SPHERE`.
        d: The number of features.
        method: A key of `METHODS`, or `OPTUNA`.
        trials: The number of evaluations, with the initial ones.
        seed: The seed of the initial points and of the searches.
        scaling: The solver's units, as in our option. The authors' are "lengthscale".
    """

    function: str
    d: int
    method: str
    trials: int
    seed: int
    scaling: str = "unit"

    def __call__(self) -> tuple["Run", dict[str, float]]:
        problem = self._problem()
        loop = self._by_optuna if self.method == OPTUNA else self._by_botorch
        with alone(self.seed), same_as_botorch():  # The paper has ten restarts, and no more.
            X = torch.rand(INITIAL, self.d, dtype=torch.float64)
            began = perf_counter()
            result = loop(lambda x: float(problem(10 * np.asarray(x) - 5)), X)
            return self, result | {"total s": perf_counter() - began}

    def _problem(self) -> Callable[[np.ndarray], float]:
        """The function to minimize on [-5, 5]^d."""
        import cocoex

        if self.function == CENTRED_SPHERE:
            return lambda x: x @ x
        return cocoex.BareProblem("bbob", FUNCTIONS[self.function], self.d, 1)

    def _by_botorch(self, function: Callable[[Any], float], X: torch.Tensor) -> dict[str, float]:
        values = list(map(function, X))
        optimizing = 0.0
        iterations = []
        model = None
        for trial in range(INITIAL, self.trials):
            torch.manual_seed(1000 * self.seed + trial)
            Y = -X.new_tensor(values)[:, None]
            model = fit(X, Y, matern, model, METHODS[self.method].fit)
            acqf = LogExpectedImprovement(model, Y.max())
            fitted = perf_counter()
            x, count = self._suggest(acqf)
            optimizing += perf_counter() - fitted
            iterations.append(count)
            X = torch.cat([X, x])
            values.append(function(x[0]))
        return {
            "best value": min(values),
            "optimizer s": optimizing,
            **{key: median(one[key] for one in iterations) for key in iterations[0]},
        }

    def _by_optuna(self, function: Callable[[Any], float], X: torch.Tensor) -> dict[str, float]:
        """`GPSampler` with its defaults, after the same initial points."""
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        names = [f"x{j}" for j in range(self.d)]
        study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=self.seed))
        for x in X.tolist():
            study.enqueue_trial(dict(zip(names, x)))
        study.optimize(lambda t: function([t.suggest_float(n, 0, 1) for n in names]), self.trials)
        return {"best value": study.best_value}

    def _suggest(self, acqf: Any) -> tuple[torch.Tensor, dict[str, float]]:
        """A point, and the mean of the iterations that a restart took part in.

        Our optimizers also tell the median over the restarts, which is the paper's measure.
        """
        method = METHODS[self.method]
        options = {"maxiter": 200, **method.options}
        if self.scaling == "lengthscale":
            # Our option tightens `gtol` by this factor. The authors' holds in the new units.
            shortest = min(acqf.model.covar_module.lengthscale.min().item(), 1.0)
            options |= {"scaling": self.scaling, "gtol": options["gtol"] / shortest}
        steps: list[None] = []
        if not method.reports:
            options["callback"] = lambda x: steps.append(None)
        arguments = acqf, unit_cube(self.d), 1, _RESTARTS, _RAW, options
        with record() as reports:
            x, _ = method.optimizer(*arguments, retry_on_optimization_warning=False)
        if not method.reports:
            solvers = 1 if self.method == "c-be" else _RESTARTS
            return x.detach(), {"iterations": len(steps) / solvers}
        each = [restart.iterations for restart in reports[0].restarts]
        return x, {"iterations": fmean(each), "median iterations": median(each)}


def medians(all_runs: list[Run], folder: Path, workers: Workers) -> Iterator[dict[str, Any]]:
    """Makes the runs, and gives the medians over their seeds."""
    if not find_spec("cocoex"):
        raise SystemExit(NEEDS_EXTRA)
    ours = [name for name, method in METHODS.items() if method.reports]
    if any(run.scaling != "unit" and run.method not in ours for run in all_runs):
        raise SystemExit(f"--scaling is for our methods. Pass --methods from {', '.join(ours)}.")
    results = sweep(all_runs, folder, workers)
    for (function, d), group in groupby(results, lambda run: (run.function, run.d)):
        runs = list(group)
        best = min(results[run]["best value"] for run in runs)
        for method, alike in groupby(runs, lambda run: run.method):
            rows = [results[run] for run in alike]
            # A run of an earlier release has fewer measurements.
            shared = [key for key in rows[0] if all(key in row for row in rows)]
            middle = {key: median(row[key] for row in rows) for key in shared}
            found = middle.pop("best value")
            yield {
                "function": function,
                "D": d,
                "method": method,
                "best": found,
                "best, less overall best": found - best,
                **dict.fromkeys(_MEASURES) | middle,
            }
