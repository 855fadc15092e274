"""Ax with unordered choices: missed maxima along our runs, and whole runs beside Ax's own.

python studies/categories.py missed --seeds 2
python studies/categories.py runs --seeds 10
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from time import process_time
from typing import Any
from unittest import mock

import numpy as np
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from botorch.test_functions import Ackley, Branin, Hartmann, Rosenbrock
from sklearn.datasets import load_diabetes
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler
from sklearn.svm import SVR

from botorch_dbe import optimize_acqf_mixed_decoupled
from botorch_dbe.ax import DecoupledAcquisition, decoupled_generation_strategy

LEVELS = "abcdefgh"
_TIE = 1e-3


@dataclass(frozen=True)
class Problem:
    """A `loss` of floats in [0, 1], integers from 0 up to a limit, and the choices' indices."""

    floats: int
    integers: tuple[int, ...]
    choices: tuple[int, ...]
    loss: Callable[[np.ndarray, np.ndarray, np.ndarray], float]

    def parameters(self) -> list[Any]:
        return [
            *(RangeParameterConfig(f"x{i}", (0.0, 1.0), "float") for i in range(self.floats)),
            *(RangeParameterConfig(f"n{i}", (0, n), "int") for i, n in enumerate(self.integers)),
            *(
                ChoiceParameterConfig(f"c{i}", list(LEVELS[:n]), "str", is_ordered=False)
                for i, n in enumerate(self.choices)
            ),
        ]

    def __call__(self, point: dict[str, Any]) -> float:
        x, n, c = ([v for k, v in sorted(point.items()) if k[0] == kind] for kind in "xnc")
        return float(self.loss(np.array(x), np.array(n), np.array([*map(LEVELS.index, c)])))


def shifted(
    function: Any, integers: tuple[int, ...], choices: tuple[int, ...], cost: float
) -> Problem:
    """Each level shifts the inputs, and adds up to `cost`. The last inputs are the integers."""
    rng, d = np.random.default_rng(0), function.dim
    shifts = [0.15 * rng.uniform(-1, 1, (n, d)) for n in choices]
    costs = [cost * rng.permutation(n) / n for n in choices]
    lower, upper = function.bounds.numpy()

    def loss(x: np.ndarray, n: np.ndarray, c: np.ndarray) -> float:
        u = np.r_[x, n / np.array(integers)] + sum(one[i] for one, i in zip(shifts, c))
        value = function(torch.from_numpy(lower + (upper - lower) * u.clip(0, 1)))
        return value.item() + sum(one[i] for one, i in zip(costs, c))

    return Problem(d - len(integers), integers, choices, loss)


def support_vectors(x: np.ndarray, _: np.ndarray, c: np.ndarray) -> float:
    """The cross-validated error of scikit-learn's SVR on its diabetes data."""
    scaler = (StandardScaler, MinMaxScaler, RobustScaler)[c[0]]()
    kernel = ("rbf", "poly", "sigmoid")[c[1]]
    C, gamma, epsilon = 10 ** (np.array([-1, -3, -1]) + np.array([4, 3, 3]) * x)
    model = make_pipeline(
        scaler, SVR(kernel=kernel, C=C, gamma=gamma, epsilon=epsilon, max_iter=20_000)
    )
    return np.log(
        -cross_val_score(model, *diabetes(), cv=3, scoring="neg_mean_squared_error").mean()
    )


@cache
def diabetes() -> Any:
    return load_diabetes(return_X_y=True)


TUNING = {
    "tuning-ackley": shifted(Ackley(3, bounds=[(-3, 5)] * 3), (), (4, 4), 2.0),
    "tuning-hartmann": shifted(Hartmann(6), (3, 3), (4, 3), 0.5),
}
REPORTED = {
    "branin": shifted(Branin(), (), (4, 4), 10.0),
    "hartmann-3": shifted(Hartmann(3), (), (5,), 1.0),
    "hartmann-4": shifted(Hartmann(4), (4,), (3, 3), 0.5),
    "rosenbrock": shifted(Rosenbrock(4, bounds=[(-1, 2)] * 4), (4, 4), (4,), 20.0),
    "ackley": shifted(Ackley(2, bounds=[(-2, 4)] * 2), (), (3, 3, 4), 1.5),
    "svr": Problem(3, (), (3, 3), support_vectors),
}


def run(problem: Problem, seed: int, trials: int, ours: bool) -> float:
    """The least loss. Both sides share their first 8 trials."""
    client = Client(random_seed=seed)
    client.configure_experiment(problem.parameters())
    client.configure_optimization("-loss")
    settings: Any = {"initialization_budget": 8, "initialization_random_seed": seed}
    if ours:
        client.set_generation_strategy(decoupled_generation_strategy(**settings))
    else:
        client.configure_generation_strategy(**settings)
    losses = []
    for _ in range(trials):
        ((index, point),) = client.get_next_trials(1).items()
        losses.append(problem(point))
        client.complete_trial(index, {"loss": losses[-1]})
    return min(losses)


def gaps(problem: Problem, seed: int, trials: int) -> list[float]:
    """For each trial, how far its log value is below the best of a search of every combination."""
    found, optimize = [], DecoupledAcquisition.optimize

    def compared(self: Any, n: int, search_space_digest: Any, **kwargs: Any) -> Any:
        result, space = optimize(self, n, search_space_digest, **kwargs), search_space_digest
        options = [[{j: v} for v in values] for j, values in space.discrete_choices.items()]
        for i in range(len(problem.choices)):
            group = [j for j, name in enumerate(space.feature_names) if name.startswith(f"c{i}")]
            options.append([{j: float(j == on) for j in group} for on in group])
        levels = [{j: v for part in one for j, v in part.items()} for one in product(*options)]
        bounds = torch.tensor(space.bounds, dtype=self.dtype).T
        restarts = max(200 // len(levels), 2)
        with torch.random.fork_rng():
            _, best = optimize_acqf_mixed_decoupled(
                self.acqf, bounds, 1, restarts, levels, 16 * restarts
            )
        found.append(float(best - result[1].sum()))
        return result

    with mock.patch.object(DecoupledAcquisition, "optimize", compared):
        run(problem, seed, trials, True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["missed", "runs"])
    parser.add_argument("--problems", nargs="+", default=list(REPORTED), choices=TUNING | REPORTED)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--trials", type=int, default=24)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in given.problems:
        problem, seeds, began = (TUNING | REPORTED)[name], range(given.seeds), process_time()
        if given.study == "missed":
            found = np.concatenate([gaps(problem, seed, given.trials) for seed in seeds])
            row = f"{(found > 0.1).sum()} of {len(found)} over 0.1, the worst {found.max():.2f}"
        else:
            theirs, ours = (
                [run(problem, s, given.trials, side) for s in seeds] for side in (False, True)
            )
            gains = np.subtract(theirs, ours)
            wins, losses = (gains > _TIE).sum(), (gains < -_TIE).sum()
            row = f"{wins} wins, {len(gains) - wins - losses} ties, {losses} losses"
            row += f"; median {np.median(theirs):.4g} for Ax, {np.median(ours):.4g} for us"
        print(f"{name}: {row} ({process_time() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
