"""Whole runs in Ax: `noiseless=True` beside Ax's default strategy, with paired seeds.

python studies/noiseless.py --cache runs
python studies/noiseless.py --cache runs --lower-floor
python studies/noiseless.py --cache runs --tuning --seeds 2
"""

import argparse
import json
import logging
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import cocoex
import numpy as np
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from botorch.test_functions import synthetic
from sklearn.datasets import load_diabetes, load_wine
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler
from sklearn.svm import SVR

from botorch_dbe import patch
from botorch_dbe.ax import decoupled_generation_strategy

TRIALS = 50
SIDES = "ax", "noiseless"


@dataclass(frozen=True)
class Problem:
    """`outcomes` maps a point to its loss, and then to its constraints, which hold at 0 or below.

    A point has a float for each of the `bounds`, and then the index of each of the `choices`.
    Without an `optimum`, the least loss of any run stands in for it.
    """

    bounds: list[tuple[float, float]]
    outcomes: Callable[[np.ndarray], Any]
    optimum: float | None
    choices: tuple[int, ...] = ()
    noise: float = 0.0
    batch: int = 1

    def __call__(self, x: Any) -> list[float]:
        return np.atleast_1d(self.outcomes(np.array(x, dtype=float))).tolist()

    def random_points(self, rng: np.random.Generator) -> np.ndarray:
        floats = rng.uniform(*np.transpose(self.bounds), (TRIALS, len(self.bounds)))
        return np.column_stack([floats, *(rng.integers(n, size=TRIALS) for n in self.choices)])

    def parameters(self) -> list[Any]:
        floats = [RangeParameterConfig(f"x{j}", one, "float") for j, one in enumerate(self.bounds)]
        return floats + [
            ChoiceParameterConfig(f"c{j}", [*map(str, range(n))], "str", is_ordered=False)
            for j, n in enumerate(self.choices)
        ]


def bbob(number: int, d: int) -> Problem:
    function = cocoex.BareProblem("bbob", number, d, 1)
    return Problem([(-5.0, 5.0)] * d, function, function.best_value())


def from_botorch(function: Any, shift: float = 0.0) -> Problem:
    """`shift` cuts that share off the lower end of each range, to move a central optimum."""

    def outcomes(x: np.ndarray) -> Any:
        X = torch.from_numpy(x)[None]
        X[:, function.discrete_inds] = X[:, function.discrete_inds].round()
        slack = getattr(function, "evaluate_slack_true", lambda X: X[:, :0])(X)
        return torch.cat([function.evaluate_true(X), -slack[0]]).numpy()

    bounds = [(low + shift * (high - low), high) for low, high in function.bounds.T.tolist()]
    return Problem(bounds, outcomes, function.optimal_value)


@cache
def data(load: Any) -> Any:
    return load(return_X_y=True)


def error(load: Any, *steps: Any) -> float:
    """A pipeline's mean squared error in cross-validation."""
    X, y = data(load)
    order = np.random.default_rng(0).permutation(len(y))
    model, scoring = make_pipeline(*steps), "neg_mean_squared_error"
    return -cross_val_score(model, X[order], y[order], cv=3, scoring=scoring).mean()


def support_vectors(x: np.ndarray) -> float:
    """SVR on the diabetes data, by the logarithms of C, gamma and epsilon, and by two choices."""
    C, gamma, epsilon = 10 ** x[:3]
    scaler, kernel = x[3:].astype(int) if len(x) > 3 else (0, 0)
    model = SVR(
        kernel=("rbf", "poly", "sigmoid")[kernel], C=C, gamma=gamma, epsilon=epsilon, max_iter=20000
    )
    return error(load_diabetes, (StandardScaler, MinMaxScaler, RobustScaler)[scaler](), model)


def ridge(x: np.ndarray) -> float:
    model = KernelRidge(kernel="rbf", alpha=10 ** x[0], gamma=10 ** x[1])
    return error(load_wine, StandardScaler(), model)


def truss(x: np.ndarray) -> list[float]:
    """The three-bar truss."""
    a, b = x
    area = 2**0.5 * a * a + 2 * a * b
    stresses = (2**0.5 * a + b) / area, b / area, 1 / (a + 2**0.5 * b)
    return [100 * (8**0.5 * a + b), *(2 * one - 2 for one in stresses)]


def cantilever(x: np.ndarray) -> list[float]:
    return [0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3 - 1]


def g06(x: np.ndarray) -> list[float]:
    """This and the next three are from the constrained problems of CEC 2006."""
    a, b = x
    loss = (a - 10) ** 3 + (b - 20) ** 3
    return [loss, 100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def g08(x: np.ndarray) -> list[float]:
    a, b = x
    loss = -(np.sin(2 * np.pi * a) ** 3) * np.sin(2 * np.pi * b) / (a**3 * (a + b))
    return [loss, a * a - b + 1, 1 - a + (b - 4) ** 2]


def g09(x: np.ndarray) -> list[float]:
    a, b, c, d, e, f, g = x
    loss = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f * f
    return [
        loss + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a * a + 3 * b**4 + c + 4 * d * d + 5 * e - 127,
        7 * a + 3 * b + 10 * c * c + d - e - 282,
        23 * a + b * b + 6 * f * f - 8 * g - 196,
        4 * a * a + b * b - 3 * a * b + 2 * c * c + 5 * f - 11 * g,
    ]


def g10(x: np.ndarray) -> list[float]:
    a, b, c, d, e, f, g, h = x
    return [
        a + b + c,
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * (d - g),
        1250000 - 2500 * e + c * (e - h),
    ]


def gardner(x: np.ndarray) -> list[float]:
    """Two small feasible islands."""
    return [np.sin(x[0]) + x[1], np.sin(x[0]) * np.sin(x[1]) + 0.95]


_SVR = [(-1.0, 3.0), (-3.0, 0.0), (-1.0, 2.0)]
_BRANIN, _HARTMANN = from_botorch(synthetic.Branin()), from_botorch(synthetic.Hartmann(6))
_ACKLEY = from_botorch(synthetic.Ackley(5), 0.25)
# Runs end below the `optimal_value` that BoTorch gives for these two. The beam's is from SLSQP.
_BEAM = replace(from_botorch(synthetic.WeldedBeamSO()), optimum=1.587077)
_VESSEL = replace(from_botorch(synthetic.PressureVessel()), optimum=None)
_CANTILEVER = Problem([(1.0, 30.0)] * 5, cantilever, 1.339956)
_G10 = [(100.0, 1e4), (1e3, 1e4), (1e3, 1e4), *[(10.0, 1e3)] * 5]

# The recipe was tuned on these alone.
TUNING = {
    "No constraints": {
        "bbob-2-4": bbob(2, 4),
        "bbob-8-3": bbob(8, 3),
        "bbob-14-6": bbob(14, 6),
        "bbob-17-4": bbob(17, 4),
        "bbob-21-3": bbob(21, 3),
        "hartmann-3": from_botorch(synthetic.Hartmann(3)),
        "camel": from_botorch(synthetic.SixHumpCamel(), 0.1),
        "ridge": Problem([(-6.0, 2.0), (-5.0, 1.0)], ridge, None),
    },
    "Outcome constraints": {
        "truss": Problem([(0.01, 1.0)] * 2, truss, 263.895843),
        "cantilever": _CANTILEVER,
        "g06": Problem([(13.0, 100.0), (0.0, 100.0)], g06, -6961.813876),
        "g08": Problem([(0.5, 10.0)] * 2, g08, -0.095825),
        "g09": Problem([(-10.0, 8.0)] * 7, g09, 680.630057),
        "g10": Problem(_G10, g10, 7049.248021),
        "gardner": Problem([(0.0, 6.0)] * 2, gardner, 0.253236),
    },
    "Batches of 5": {
        "bbob-8-3-batches": replace(bbob(8, 3), batch=5),
        "cantilever-batches": replace(_CANTILEVER, batch=5),
    },
}
REPORTED = {
    "No constraints": {
        "sphere-5": bbob(1, 5),
        "attractive-sector-5": bbob(6, 5),
        "step-ellipsoidal-5": bbob(7, 5),
        "rastrigin-5": bbob(15, 5),
        "attractive-sector-10": bbob(6, 10),
        "branin-2": _BRANIN,
        "hartmann-6": _HARTMANN,
        "rosenbrock-4": from_botorch(synthetic.Rosenbrock(4)),
        "ackley-5": _ACKLEY,
        "levy-6": from_botorch(synthetic.Levy(6), 0.25),
        "shekel-4": from_botorch(synthetic.Shekel()),
        "styblinski-tang-4": from_botorch(synthetic.StyblinskiTang(4)),
        "svr-3": Problem(_SVR, support_vectors, None),
        "svr-choices-5": Problem(_SVR, support_vectors, None, choices=(3, 3)),
    },
    "Outcome constraints": {
        "welded-beam-4": _BEAM,
        "pressure-vessel-4": _VESSEL,
        "spring-3": from_botorch(synthetic.TensionCompressionString()),
        "speed-reducer-7": from_botorch(synthetic.SpeedReducer()),
        "gramacy-2": from_botorch(synthetic.ConstrainedGramacy()),
        "hartmann-constrained-6": from_botorch(synthetic.ConstrainedHartmann()),
    },
    "Batches of 5": {
        "branin-batches-2": replace(_BRANIN, batch=5),
        "hartmann-batches-6": replace(_HARTMANN, batch=5),
        "welded-beam-batches-4": replace(_BEAM, batch=5),
    },
    "Noise": {
        "branin-noisy-2": replace(_BRANIN, noise=5.0),
        "hartmann-noisy-6": replace(_HARTMANN, noise=0.2),
        "ackley-noisy-5": replace(_ACKLEY, noise=1.0),
    },
}


def run(problem: Problem, side: str, seed: int) -> list[list[float]]:
    """Each trial's outcomes without noise. Ax's two sides share their first five trials."""
    rng = np.random.default_rng(seed)
    if side == "random":
        return [problem(x) for x in problem.random_points(rng)]
    parameters = problem.parameters()
    constraints = len(problem(problem.random_points(rng)[0])) - 1
    names = ["loss", *(f"g{j}" for j in range(constraints))]
    torch.manual_seed(seed)
    client = Client(random_seed=seed)
    client.configure_experiment(parameters)
    client.configure_optimization("-loss", [f"{name} <= 0" for name in names[1:]])
    if side == "ax":
        client.configure_generation_strategy(initialization_random_seed=seed)
    else:
        strategy = decoupled_generation_strategy(noiseless=True, initialization_random_seed=seed)
        client.set_generation_strategy(strategy)
    rows: list[list[float]] = []
    with patch() if side == "ax" else nullcontext():
        while len(rows) < TRIALS:
            for index, point in client.get_next_trials(problem.batch).items():
                rows.append(problem([point[one.name] for one in parameters]))
                seen = rows[-1] + problem.noise * rng.standard_normal(len(names))
                client.complete_trial(index, dict(zip(names, seen.tolist())))
    return rows[:TRIALS]


def cached_run(folder: Path, name: str, problem: Problem, side: str, seed: int) -> np.ndarray:
    file = folder / side / f"{name}.{seed}.json"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(run(problem, side, seed)))
    return np.array(json.loads(file.read_text()))


def regrets(
    problem: Problem, runs: dict[str, np.ndarray], lower_floor: bool
) -> dict[str, np.ndarray]:
    """For each side, `seeds x trials x outcomes` -> `seeds x trials` regrets so far.

    Until a trial is feasible, the loss is the worst that any run saw. The floor is a thousandth of
    random search's median regret; with `lower_floor`, that of its runs with a feasible trial.
    """
    worst = max(Y[..., 0].max() for Y in runs.values())
    best = {
        side: np.minimum.accumulate(np.where(feasible(Y), Y[..., 0], worst), axis=1)
        for side, Y in runs.items()
    }
    optimum = min(map(np.min, best.values())) if problem.optimum is None else problem.optimum
    by_chance, found = best["random"][:, -1], feasible(runs["random"]).any(-1)
    floor = 1e-3 * np.median(
        (by_chance[found] if lower_floor and found.any() else by_chance) - optimum
    )
    return {side: np.maximum(one - optimum, floor) for side, one in best.items()}


def feasible(Y: np.ndarray) -> np.ndarray:
    return (Y[..., 1:] <= 0).all(-1)


def compare(problem: Problem, runs: dict[str, np.ndarray], lower_floor: bool) -> dict[str, Any]:
    """Logarithms of the regret. The shares are curves over the trials, over Ax's final regret."""
    theirs, ours = (np.log(regrets(problem, runs, lower_floor)[side]) for side in SIDES)
    return {
        "finals": [theirs[:, -1].mean(), ours[:, -1].mean()],
        "shares": np.stack([theirs, ours]) - theirs[:, -1:],
        "infeasible": [(~feasible(runs[side]).any(-1)).sum() for side in SIDES],
    }


def row(name: str, results: list[dict[str, Any]]) -> str:
    """One problem, or several, as geometric means. A difference under 1% is a tie."""
    shares = np.concatenate([one["shares"] for one in results], axis=1)
    final, reached = shares[1, :, -1], shares.mean(1) <= 1e-9
    finals = np.exp(results[0]["finals"])
    cells = [
        name,
        *(f"{one:.3g}" if len(results) == 1 else "" for one in finals),
        f"{np.exp(final.mean()):.2f} ({final.std(ddof=1) / len(final) ** 0.5:.2f})",
        f"{(final < -0.01).sum()}–{(final > 0.01).sum()}",
        ", ".join(str(one.argmax() + 1) if one.any() else "–" for one in reached),
        "{}, {}".format(*np.sum([one["infeasible"] for one in results], axis=0)),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, required=True, help="a folder for finished runs")
    parser.add_argument("--tuning", action="store_true", help="run the problems for tuning")
    parser.add_argument("--lower-floor", action="store_true", help="see `regrets`")
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    groups = TUNING if given.tuning else REPORTED
    problems = {name: one for group in groups.values() for name, one in group.items()}
    runs: dict[str, Any] = {name: {side: [] for side in ("random", *SIDES)} for name in problems}
    for seed in range(given.seeds):
        for name, problem in problems.items():
            for side, done in runs[name].items():
                done.append(cached_run(given.cache, name, problem, side, seed))
    print(
        "| Problem | Ax | Ours | Share | Wins–losses | Trials | Infeasible |\n" + "|---" * 7 + "|"
    )
    for title, group in groups.items():
        results = {
            name: compare(
                problem, {k: np.array(Y) for k, Y in runs[name].items()}, given.lower_floor
            )
            for name, problem in group.items()
        }
        print(row(f"**{title}**", list(results.values())))
        for name, result in results.items():
            print(row(name, [result]))


if __name__ == "__main__":
    main()
