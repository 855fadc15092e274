"""Lists of candidates: the speed table's rows, and studies of a batch's value and time."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from math import prod
from statistics import median
from typing import Any

import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling, MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import botorch_dbe
from botorch_dbe.benchmarks.measure import peak_megabytes, timed
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.studies import tally
from botorch_dbe.benchmarks.workloads import Call, Row

_JUDGING_SAMPLES = 8192
_F64 = torch.float64


def screen(levels: tuple[int, ...], seed: int) -> tuple[Tensor, Tensor]:
    """All combinations of five factors' levels, with 60 descriptors, and two noisy outcomes."""
    generator = torch.Generator().manual_seed(seed)
    widths = (30, 14, 14, 1, 1)
    tables = [torch.rand(*shape, dtype=_F64, generator=generator) for shape in zip(levels, widths)]
    combinations = torch.cartesian_prod(*map(torch.arange, levels))
    rows = torch.cat([table[column] for table, column in zip(tables, combinations.T)], -1)
    hidden = torch.sin((rows - 0.5) @ torch.randn(60, 8, dtype=_F64, generator=generator) / 2)
    Y = hidden @ torch.randn(8, 2, dtype=_F64, generator=generator)
    return rows, Y + 0.2 * torch.randn(Y.shape, dtype=_F64, generator=generator)


def _fit(X: Tensor, Y: Tensor, **keywords: Any) -> SingleTaskGP:
    model = SingleTaskGP(X, Y, **keywords)
    botorch_dbe.fit_gpytorch_mll_fused(ExactMarginalLogLikelihood(model.likelihood, model))
    return without_caches(model)


@dataclass(frozen=True)
class _Problem:
    """A batch to be picked from a screen.

    Attributes:
        rows: The `N x d` rows that have not been observed.
        function: Makes the acquisition function anew.
        judge: The joint values of `q x d` batches, unsmoothed, by new samples that they share.
    """

    rows: Tensor
    function: Callable[[], Any]
    judge: Callable[..., list[float]]


def _problem(name: str, levels: tuple[int, ...], n: int, seed: int) -> _Problem:
    torch.manual_seed(seed)
    rows, Y = screen(levels, seed)
    order = torch.randperm(len(rows))
    X, Y = rows[order[:n]], Y[order[:n], : 1 if name in ("qLogEI", "qLogNEI") else 2]
    model, reference, limit = _fit(X, Y), Y.median(0).values, Y[:, -1].median()
    make: Callable[[], Any]
    score: Callable[[Tensor], Tensor]  # Of `S x points x m` samples, for each sample.
    if name == "qLogNEHVI":
        make = partial(
            qLogNoisyExpectedHypervolumeImprovement, model, reference, X, prune_baseline=True
        )
        score = partial(_area, reference)
    elif name == "qLogEI":
        make, score = partial(qLogExpectedImprovement, model, Y.max()), _best
    elif name == "qLogNEI":
        make, score = partial(qLogNoisyExpectedImprovement, model, X), _best
    else:
        first = LinearMCObjective(torch.tensor([1.0, 0.0], dtype=_F64))
        given: Any = {"objective": first, "constraints": [lambda Z: Z[..., 1] - limit]}
        make = partial(qLogNoisyExpectedImprovement, model, X, **given)

        def score(Z: Tensor) -> Tensor:
            return Z[..., 0].where(Z[..., 1] <= limit, Y[:, 0].min()).amax(-1)

    @torch.no_grad()
    def judge(*batches: Tensor) -> list[float]:
        torch.manual_seed(seed + 1)
        picked, places = torch.cat(batches).unique(dim=0, return_inverse=True)
        samples = model.posterior(torch.cat([X, picked])).rsample(torch.Size([_JUDGING_SAMPLES]))
        seen, new = samples[:, :n], samples[:, n:]
        if name == "qLogEI":  # It improves on the best observation, and not on its posterior.
            seen = torch.full_like(seen, float(Y.max()))
        joined = (torch.cat([seen, new[:, own]], 1) for own in places.chunk(len(batches)))
        return [float((score(one) - score(seen)).mean()) for one in joined]

    return _Problem(rows[order[n:]], make, judge)


def _best(samples: Tensor) -> Tensor:
    return samples[..., 0].amax(-1)


def _area(reference: Tensor, samples: Tensor) -> Tensor:
    """The hypervolume in two objectives, as a sum of strips from right to left."""
    above = (samples - reference).clamp_min(0.0)
    widths, order = above[..., 0].sort(descending=True)
    heights = above[..., 1].gather(-1, order).cummax(-1).values
    return (widths * heights.diff(prepend=torch.zeros_like(heights[:, :1]))).sum(-1)


def _picks(problem: _Problem, q: int, seed: int) -> Tensor:
    torch.manual_seed(seed)
    pick = botorch_dbe.optimize_acqf_discrete_decoupled
    return pick(problem.function(), q, problem.rows, return_acq_values=False)[0]


def joint_values(seeds: int) -> Iterator[dict[str, Any]]:
    """A batch from a list against BoTorch's picks, by its joint value under 8,192 new samples."""
    sizes = {"qLogEI": 24, "qLogNEI": 24, "qLogNEI, a constraint": 12, "qLogNEHVI": 8}
    for name, q in sizes.items():
        pairs = []
        for seed in range(seeds):
            problem = _problem(name, (8, 4, 3, 3, 2), 40, seed)
            picks = _picks(problem, q, seed)
            with botorch_dbe.same_as_botorch():  # BoTorch's picks, in less than its time.
                pairs.append(problem.judge(picks, _picks(problem, q, seed)))
        gains = [ours / theirs - 1 for ours, theirs in pairs]
        yield {
            "function": f"{name}, q = {q}",
            "our value": median(ours for ours, _ in pairs),
            "BoTorch value": median(theirs for _, theirs in pairs),
            **tally(gains),
            "median gain": median(gains),
            "least gain": min(gains),
        }


def _plate(q: int, seed: int, levels: tuple[int, ...] = (12, 4, 4, 3, 3), **keywords: Any) -> Call:
    problem = _problem("qLogEI", levels, 96, seed)
    rows = screen(levels, seed)[0]  # The observed ones too, as in BayBE.

    def run() -> Tensor:
        return optimize_acqf_discrete(problem.function(), q, rows, **keywords)[0]

    return Call(run, lambda picks: problem.judge(picks)[0])


def plates(seeds: int) -> Iterator[dict[str, Any]]:
    """Our time and memory for a batch by qLogEI, at more picks and more rows."""

    def run(q: int, seed: int, **keywords: Any) -> Callable[[], Any]:
        return PatchedWorkload("", partial(_plate, q, **keywords)).prepare(True, seed).run

    run(2, 0)()  # To warm up.
    usual, longer, longest = (12, 4, 4, 3, 3), (120, 4, 4, 3, 3), (120, 40, 4, 3, 3)
    for q, levels in ((24, usual), (96, usual), (240, usual), (24, longer), (24, longest)):
        row: dict[str, Any] = {"picks": q, "rows": prod(levels)}
        for name, values in (("our ms", True), ("ms without values", False)):
            calls = (run(q, seed, levels=levels, return_acq_values=values) for seed in range(seeds))
            row[name] = 1e3 * median(timed(call)[0] for call in calls)
        yield row | {"our MB": peak_megabytes(run(q, 0, levels=levels))}


def _fingerprints(seed: int, count: int = 4000, bits: int = 2048) -> Call:
    from bofire.kernels.fingerprint_kernels.tanimoto_kernel import TanimotoKernel

    rows = (torch.rand(count, bits) < 50 / bits).to(_F64)
    Y = rows[:100] @ torch.randn(bits, 1, dtype=_F64)
    model = _fit(rows[:100], Y, covar_module=ScaleKernel(TanimotoKernel()))
    acqf = qLogExpectedImprovement(model, Y.max())
    # At BoTorch's default of 2,048 rows at a time, its copies of the inputs take several gigabytes.
    run = partial(optimize_acqf_discrete, acqf, 1, rows, max_batch_size=256)
    return Call(run, lambda result: float(result[1]))


def _thompson(constraints: int, seed: int, count: int = 4000) -> Call:
    X = torch.rand(200, 20, dtype=_F64)
    Y = torch.sin((X - 0.5) @ torch.randn(20, 1 + constraints, dtype=_F64))
    model, *others = (_fit(X, y) for y in Y.split(1, -1))
    sampling = MaxPosteriorSampling(model, replacement=False)
    if constraints:
        sampling = ConstrainedMaxPosteriorSampling(model, ModelListGP(*others), replacement=False)
    candidates = torch.rand(count, 20, dtype=_F64)
    run = torch.no_grad()(lambda: sampling(candidates, num_samples=4))
    return Call(run, torch.no_grad()(lambda picks: float(model.posterior(picks).mean.mean())))


@cache
def _search_space(levels: tuple[int, ...]) -> Any:
    from baybe.parameters import NumericalDiscreteParameter
    from baybe.searchspace import SearchSpace

    axes = [torch.linspace(0, 1, count).tolist() for count in levels]
    return SearchSpace.from_product(
        [NumericalDiscreteParameter(f"x{j}", values) for j, values in enumerate(axes)]
    )


def _measured(points: Any) -> Any:
    """BayBE's lookup: the table of outcomes for a table of points."""
    x = torch.tensor(points.filter(regex=r"^x\d").to_numpy(float))
    y = torch.sin(4 * x).sum(-1) - 3 * (x[:, 0] - x[:, -1]) ** 2
    return points.assign(y=y.numpy())[["y"]]


def campaign(levels: tuple[int, ...], n: int, seed: int) -> Any:
    """A BayBE campaign on a grid with these numbers of levels, with n measurements."""
    from baybe import Campaign
    from baybe.targets import NumericalTarget

    made = Campaign(_search_space(levels), NumericalTarget("y").to_objective())
    points = made.searchspace.discrete.exp_rep.sample(n, random_state=seed)
    made.add_measurements(points.join(_measured(points)))
    return made


def _recommendation(seed: int, levels: tuple[int, ...] = (10,) * 5) -> Call:
    ready = campaign(levels, 96, seed)
    return Call(lambda: ready.recommend(5), lambda picks: float(_measured(picks)["y"].max()))


@dataclass(frozen=True)
class _Simulation:
    """BayBE's `simulate_scenarios`, with the start of its worker processes.

    Attributes:
        runs: The number of simulated campaigns.
        rounds: The batches of 8 rows in each.
    """

    runs: int = 4
    rounds: int = 6

    label = "BayBE's simulate_scenarios, with patch(workers=True)"
    slow_seeds = 1

    def prepare(self, ours: bool, seed: int) -> Call:
        from baybe.simulation import simulate_scenarios
        from joblib.externals.loky import get_reusable_executor

        scenarios = {"default": campaign((12, 4, 4, 3, 3), 16, seed)}
        sizes: Any = {"n_doe_iterations": self.rounds, "n_mc_iterations": self.runs}

        def run() -> Any:
            try:
                with botorch_dbe.patch(workers=True) if ours else nullcontext():
                    return simulate_scenarios(
                        scenarios, _measured, batch_size=8, random_seed=seed, **sizes
                    )
            finally:
                get_reusable_executor().shutdown()  # Or the other side would get these workers.

        return Call(
            run, lambda table: float(table.groupby("Random_Seed")["y_CumBest"].max().mean())
        )


_THOMPSON = "MaxPosteriorSampling, 4 of 4,000 candidates"
# Each with the packages that it needs.
_ROWS: dict[str, tuple[Row, str]] = {
    "list-24": (PatchedWorkload("qLogEI, 24 of 1,728 rows", partial(_plate, 24), 1), ""),
    "list-baybe": (PatchedWorkload("BayBE, 5 of 100,000 rows", _recommendation, 1), "baybe"),
    "list-tanimoto": (
        PatchedWorkload("A Tanimoto kernel, the best of 4,000 fingerprints", _fingerprints, 3),
        "bofire",
    ),
    "list-thompson": (PatchedWorkload(_THOMPSON, partial(_thompson, 0)), ""),
    "list-thompson-constrained": (
        PatchedWorkload(f"Constrained{_THOMPSON}", partial(_thompson, 2), 3),
        "",
    ),
    "list-simulation": (_Simulation(), "baybe xyzpy"),
}
LIST_WORKLOADS = {
    name: row for name, (row, needs) in _ROWS.items() if all(map(find_spec, needs.split()))
}
