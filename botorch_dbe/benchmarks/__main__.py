"""The command line of the benchmarks: the speed table, the studies and the sweeps."""

import json
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

import scipy
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from botorch_dbe.benchmarks import bayesian_study, bayesian_workloads, bbob, charts, studies, tables
from botorch_dbe.benchmarks.fit_study import likelihoods
from botorch_dbe.benchmarks.list_workloads import joint_values, plates
from botorch_dbe.benchmarks.missed_maxima import missed_maxima
from botorch_dbe.benchmarks.quality_problems import PROBLEMS
from botorch_dbe.benchmarks.speed import ROWS, speed
from botorch_dbe.benchmarks.sweep import Workers
from botorch_dbe.benchmarks.whole_runs import whole_runs

_STUDIES = {
    "growth": (studies.growth, 3),
    "scaling": (studies.scaling, 20),
    "likelihoods": (likelihoods, 208),
    "integers": (studies.integers, 20),
    "one-shot": (studies.one_shot, 30),
    "batches": (joint_values, 20),
    "plates": (plates, 7),
    "optima": (studies.optima, 20),
}
if bayesian_workloads.HAS_NUMPYRO:
    _STUDIES["posteriors"] = (bayesian_study.posteriors, 20)
    _STUDIES["nuts-memory"] = (bayesian_workloads.memory, 20)
_QUALITY = {
    "runs": (whole_runs, "Whole runs with the defaults against those under same_as_botorch()."),
    "searches": (missed_maxima, "How often searches along those runs miss the best known value."),
}
_CHARTS = {"speed": charts.waits, "bbob": charts.paper, "runs": charts.regrets}


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        "python -m botorch_dbe.benchmarks", description="Without a command: speed."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str | None, seeds: int) -> ArgumentParser:
        one = commands.add_parser(name, help=about, description=about)
        one.add_argument("--seeds", type=_count, default=seeds, help=f"default: {seeds}")
        one.add_argument("--json", action="store_true", help="print JSON in place of a table")
        if name in _CHARTS:
            one.add_argument(
                "--chart", type=Path, help="also draw the results into this image file"
            )
        return one

    timing = command("speed", "Time, value and memory beside BoTorch and the installed peers.", 7)
    timing.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    timing.add_argument("--threads", type=_count, help="limit BLAS and torch, on both sides")
    for name, (study, seeds) in _STUDIES.items():
        command(name, study.__doc__, seeds)
    paper = command("bbob", "The paper's benchmark. The defaults are its full protocol: days.", 20)
    paper.add_argument(
        "--functions",
        nargs="+",
        choices=[*bbob.FUNCTIONS, bbob.CENTRED_SPHERE],
        default=list(bbob.FUNCTIONS),
    )
    paper.add_argument(
        "--dims", nargs="+", type=int, choices=[2, 3, 5, 10, 20, 40], default=[5, 10, 20, 40]
    )
    paper.add_argument(
        "--methods", nargs="+", choices=[*bbob.METHODS, bbob.OPTUNA], default=bbob.DEFAULT_METHODS
    )
    paper.add_argument("--trials", type=_count, default=300, help="with the 10 random ones")
    paper.add_argument(
        "--scaling",
        choices=["unit", "lengthscale"],
        default="unit",
        help="the solver's units; the authors' are lengthscales",
    )
    _add_sweep_arguments(paper, "bbob-runs")
    for name, (_, about) in _QUALITY.items():
        quality = command(name, about, 10)
        quality.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
        quality.add_argument("--points", type=_count, default=40, help="after the initial ones")
        _add_sweep_arguments(quality, "quality-runs")
    return parser


def _add_sweep_arguments(parser: ArgumentParser, folder: str) -> None:
    parser.add_argument("--folder", type=Path, default=Path(folder), help="keeps finished runs")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; -1 for all cores")
    parser.add_argument("--backend", help="a joblib back end, or dask")
    parser.add_argument("--scheduler", help="a Dask scheduler's address, such as tcp://host:8786")


def _swept(given: Namespace) -> Iterable[dict[str, Any]]:
    where = given.folder, Workers(given.jobs, given.backend, given.scheduler)
    if given.command in _QUALITY:
        names = [name for name in PROBLEMS if name in given.problems]  # Grouped by kind.
        return _QUALITY[given.command][0](names, given.points, given.seeds, *where)
    if given.trials <= bbob.INITIAL:
        raise SystemExit(f"--trials counts {bbob.INITIAL} random ones. Pass a larger number.")
    chosen = given.functions, given.dims, given.methods, [given.trials], range(given.seeds)
    return bbob.medians([bbob.Run(*one) for one in product(*chosen, [given.scaling])], *where)


def _results(given: Namespace) -> Iterable[dict[str, Any]]:
    if hasattr(given, "folder"):
        return _swept(given)
    if given.command != "speed":
        return tqdm(_STUDIES[given.command][0](given.seeds), unit="row")
    if given.threads:
        threadpool_limits(given.threads)
        torch.set_num_threads(given.threads)
    if tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 18):
        print(
            "On SciPy 1.18 or later BoTorch 0.18 does not decouple its restarts, which flatters "
            "us. Install 'scipy<1.18' for a fair comparison.",
            file=sys.stderr,
        )
    return tqdm(speed(given.rows, given.seeds), total=len(given.rows), unit="row")


def main(arguments: list[str]) -> None:
    if not arguments or (arguments[0].startswith("-") and arguments[0] not in ("-h", "--help")):
        arguments = ["speed", *arguments]
    given = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = list(_results(given))
    print(json.dumps(rows, indent=1) if given.json else tables.markdown(rows))
    if getattr(given, "chart", None):
        _CHARTS[given.command](rows, given.chart)


if __name__ == "__main__":
    main(sys.argv[1:])
