"""Bayesian optimization on BBOB functions, after Irie, Watanabe and Onishi (arXiv:2511.13625)."""

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from itertools import groupby, product
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim import optimize_acqf
from tqdm import tqdm

from botorch_dbe.benchmarks.models import matern, unit_cube
from botorch_dbe.benchmarks.problems import fit
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.runtime.blas_threads import single_blas_thread

FUNCTIONS = {"sphere": 1, "attractive-sector": 6, "step-ellipsoidal": 7, "rastrigin": 15}
INITIAL, _RESTARTS, _RAW = 10, 10, 512
_COUPLED = partial(
    optimize_acqf, gen_candidates=partial(gen_candidates_scipy, use_parallel_mode=False)
)
# The paper stops at a gradient of 1e-2. SciPy calls that `gtol`, and BoTorch's own solver `pgtol`.
METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "sequential": (_COUPLED, {"gtol": 1e-2, "batch_limit": 1, "init_batch_limit": _RAW}),
    "c-be": (_COUPLED, {"gtol": 1e-2}),
    "botorch": (optimize_acqf, {"pgtol": 1e-2}),
    "autograd": (optimize_acqf_decoupled, {"gtol": 1e-2, "evaluator": "autograd"}),
    "fused": (optimize_acqf_decoupled, {"gtol": 1e-2, "evaluator": "fused"}),
}
OPTUNA = "optuna"  # A method too, on request.


@dataclass(frozen=True)
class Run:
    """One optimization loop. Calling it returns the run itself and its measurements.

    Attributes:
        function: A key of `FUNCTIONS`.
        d: The number of features.
        method: A key of `METHODS`, or `OPTUNA`.
        trials: The number of evaluations, with the initial ones.
        seed: The seed of the initial points and of the searches.
    """

    function: str
    d: int
    method: str
    trials: int
    seed: int

    def path(self, folder: Path) -> Path:
        return folder / ("_".join(map(str, astuple(self))) + ".json")

    def __call__(self) -> tuple["Run", dict[str, float]]:
        import cocoex

        problem = cocoex.BareProblem("bbob", FUNCTIONS[self.function], self.d, 1)
        X = torch.rand(INITIAL, self.d, dtype=torch.float64, generator=torch.manual_seed(self.seed))
        loop = self._by_optuna if self.method == OPTUNA else self._by_botorch
        began = perf_counter()
        with warnings.catch_warnings(), single_blas_thread:
            warnings.simplefilter("ignore")
            result = loop(lambda x: float(problem(10 * np.asarray(x) - 5)), X)
        return self, result | {"total s": perf_counter() - began}

    def _by_botorch(self, function: Callable[[Any], float], X: torch.Tensor) -> dict[str, float]:
        by = fit_gpytorch_mll_fused if self.method == "fused" else fit_gpytorch_mll
        values = list(map(function, X))
        optimizing = 0.0
        iterations = []
        model = None
        for trial in range(INITIAL, self.trials):
            torch.manual_seed(1000 * self.seed + trial)
            Y = -X.new_tensor(values)[:, None]
            model = fit(X, Y, matern, model, by)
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
            "iterations": median(iterations),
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

    def _suggest(self, acqf: Any) -> tuple[torch.Tensor, float]:
        """A point, and the mean number of iterations that a restart took part in."""
        optimizer, options = METHODS[self.method]
        steps: list[Any] = []
        options = {"maxiter": 200, "callback": lambda x: steps.append(None), **options}
        x, _ = optimizer(
            acqf,
            unit_cube(self.d),
            1,
            _RESTARTS,
            _RAW,
            options,
            retry_on_optimization_warning=False,
        )
        return x.detach(), len(steps) / (1 if self.method == "c-be" else _RESTARTS)


def sweep(
    functions: Sequence[str],
    dims: Sequence[int],
    methods: Sequence[str],
    trials: int,
    seeds: int,
    folder: Path,
    jobs: int,
    backend: str | None = None,
) -> Iterator[dict[str, Any]]:
    """Medians over seeds. Runs that are in `folder` already are not made again."""
    try:
        import cocoex  # noqa: F401
        from joblib import Parallel, delayed
    except ImportError as error:
        raise SystemExit("This needs the extra `benchmarks`: `botorch_dbe[benchmarks]`.") from error
    runs = [Run(*one) for one in product(functions, dims, methods, [trials], range(seeds))]
    folder.mkdir(parents=True, exist_ok=True)
    missing = sorted((run for run in runs if not run.path(folder).exists()), key=lambda r: r.seed)
    # Results are written here, not by the workers, which may not share this file system.
    parallel = Parallel(jobs, backend=backend, return_as="generator_unordered")
    finished = parallel(delayed(run.__call__)() for run in missing)
    for run, result in tqdm(
        finished, total=len(runs), initial=len(runs) - len(missing), unit="run"
    ):
        partial_file = run.path(folder).with_suffix(".part")
        partial_file.write_text(json.dumps(result))
        partial_file.replace(run.path(folder))
    return _summary({run: json.loads(run.path(folder).read_text()) for run in runs})


def _summary(results: dict[Run, dict[str, float]]) -> Iterator[dict[str, Any]]:
    for (function, d), group in groupby(results, lambda run: (run.function, run.d)):
        runs = list(group)
        best = min(results[run]["best value"] for run in runs)
        for method, alike in groupby(runs, lambda run: run.method):
            rows = [results[run] for run in alike]
            medians = {key: median(row[key] for row in rows) for key in rows[0]}
            found = medians.pop("best value")
            yield {
                "function": function,
                "D": d,
                "method": method,
                "best": found,
                "best, less overall best": found - best,
                **dict.fromkeys(("total s", "optimizer s", "iterations")) | medians,
            }
