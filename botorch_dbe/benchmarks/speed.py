"""The speed table: BoTorch's wall time over ours for the whole call, run alternately."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from statistics import median
from typing import Any

from botorch_dbe.benchmarks.ax_workloads import AX_WORKLOADS
from botorch_dbe.benchmarks.bayesian_workloads import BAYESIAN_WORKLOADS
from botorch_dbe.benchmarks.fit_workloads import FIT_WORKLOADS, OTHER_FIT_WORKLOADS
from botorch_dbe.benchmarks.framework_workloads import FRAMEWORK_WORKLOADS
from botorch_dbe.benchmarks.function_workloads import FUNCTION_WORKLOADS
from botorch_dbe.benchmarks.list_workloads import LIST_WORKLOADS
from botorch_dbe.benchmarks.lookahead_workloads import LOOKAHEAD_WORKLOADS
from botorch_dbe.benchmarks.measure import peak_megabytes, timed, timed_with_memory
from botorch_dbe.benchmarks.model_workloads import MODEL_WORKLOADS
from botorch_dbe.benchmarks.peers import peers_for
from botorch_dbe.benchmarks.workloads import WORKLOADS, Row

PATCHED_WORKLOADS = {**LOOKAHEAD_WORKLOADS, **FUNCTION_WORKLOADS, **MODEL_WORKLOADS}
ROWS: dict[str, Row] = {
    **FIT_WORKLOADS,
    **OTHER_FIT_WORKLOADS,
    **(AX_WORKLOADS if find_spec("ax") else {}),
    **FRAMEWORK_WORKLOADS,
    **WORKLOADS,
    **PATCHED_WORKLOADS,
    **LIST_WORKLOADS,
    **BAYESIAN_WORKLOADS,
}
# A row on which BoTorch takes longer than this stops after the least number of seeds.
_SLOW_SECONDS = 5.0
_MIN_SEEDS = 3


def speed(names: Sequence[str], seeds: int) -> Iterator[dict[str, Any]]:
    for name in names:
        yield _measure(ROWS[name], seeds) | {"timed": _part(name)}


def _part(name: str) -> str:
    if name in BAYESIAN_WORKLOADS:
        return "Fully Bayesian models"
    if name in LIST_WORKLOADS:
        return "Lists of candidates, under patch()"
    if name in PATCHED_WORKLOADS:
        return "Other functions, under patch()"
    if name in WORKLOADS:
        return "Optimizing the acquisition function"
    return "Fitting the model" if name.startswith("fit") else "From the data to the next candidate"


def _measure(row: Row, seeds: int) -> dict[str, Any]:
    peers = peers_for(row)
    slow_seeds = getattr(row, "slow_seeds", None)
    memory: dict[bool, float | None] = {}
    # Our side warms up first: the first call in a process pays for the lazy imports of both.
    row.prepare(True, seeds).run()
    if not slow_seeds:  # This also warms up the kernel that BoTorch compiles for hypervolumes.
        memory = {ours: peak_megabytes(row.prepare(ours, seeds).run) for ours in (False, True)}
    seconds: dict[Any, list[float]] = {side: [] for side in (False, True, *peers)}
    values: dict[bool, list[float]] = {False: [], True: []}
    for seed in range(min(seeds, slow_seeds or seeds)):
        if seed >= _MIN_SEEDS and median(seconds[False]) > _SLOW_SECONDS:
            break
        for ours in (False, True) if seed % 2 else (True, False):
            call = row.prepare(ours, seed)
            if ours in memory:
                elapsed, result = timed(call.run)
            else:
                elapsed, result, memory[ours] = timed_with_memory(call.run)
            seconds[ours].append(elapsed)
            values[ours].append(call.score(result))
        for name, peer in peers.items():
            seconds[name].append(timed(peer(row, seed))[0])
    ratios = {side: [a / b for a, b in zip(seconds[False], seconds[side])] for side in seconds}
    return {
        "workload": row.label,
        "seeds": len(seconds[True]),
        "BoTorch ms": 1e3 * median(seconds[False]),
        "our ms": 1e3 * median(seconds[True]),
        "ratio": median(ratios[True]),
        "range": [min(ratios[True]), max(ratios[True])],
        "BoTorch value": median(values[False]),
        "our value": median(values[True]),
        "BoTorch MB": memory[False],
        "our MB": memory[True],
        "peers": {name: median(ratios[name]) for name in peers},
    }
