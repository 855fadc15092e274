"""The speed table: BoTorch's wall time over ours for the whole call, run alternately."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from statistics import median
from typing import Any

from botorch_dbe.benchmarks.ax_workloads import AX_WORKLOADS
from botorch_dbe.benchmarks.fit_workloads import FIT_WORKLOADS
from botorch_dbe.benchmarks.framework_workloads import FRAMEWORK_WORKLOADS
from botorch_dbe.benchmarks.measure import peak_megabytes, timed
from botorch_dbe.benchmarks.peers import peers_for
from botorch_dbe.benchmarks.workloads import WORKLOADS, Row

ROWS: dict[str, Row] = {
    **FIT_WORKLOADS,
    **(AX_WORKLOADS if find_spec("ax") else {}),
    **FRAMEWORK_WORKLOADS,
    **WORKLOADS,
}
# A row on which BoTorch takes longer than this stops after the least number of seeds.
_SLOW_SECONDS = 5.0
_LEAST_SEEDS = 3


def speed(names: Sequence[str], seeds: int) -> Iterator[dict[str, Any]]:
    for index, name in enumerate(names):
        imports = name in ("ax", "qlognehvi", *FRAMEWORK_WORKLOADS)
        measured = _measure(ROWS[name], seeds, warm_up=index == 0 or imports)
        yield measured | {"timed": _part(name)}


def _part(name: str) -> str:
    if name in WORKLOADS:
        return "Optimizing the acquisition function"
    return "Fitting the model" if name.startswith("fit") else "From the data to the next candidate"


def _measure(row: Row, seeds: int, warm_up: bool) -> dict[str, Any]:
    peers = peers_for(row)
    # Lazy imports, and the kernel that BoTorch compiles for hypervolumes, are paid for here.
    for ours in (False, True) if warm_up else ():
        row.prepare(ours, seeds).run()
    memory = [peak_megabytes(row.prepare(ours, seeds).run) for ours in (False, True)]
    seconds: dict[Any, list[float]] = {side: [] for side in (False, True, *peers)}
    values: dict[bool, list[float]] = {False: [], True: []}
    for seed in range(seeds):
        if seed >= _LEAST_SEEDS and median(seconds[False]) > _SLOW_SECONDS:
            break
        for ours in (False, True) if seed % 2 else (True, False):
            call = row.prepare(ours, seed)
            elapsed, result = timed(call.run)
            seconds[ours].append(elapsed)
            values[ours].append(call.score(result))
        for name, peer in peers.items():
            seconds[name].append(timed(peer(row, seed))[0])  # type: ignore[arg-type]
    ratios = {side: [a / b for a, b in zip(seconds[False], seconds[side])] for side in seconds}
    return {
        "workload": row.label,
        "seeds": len(seconds[True]),
        "BoTorch ms": 1e3 * median(seconds[False]),
        "our ms": 1e3 * median(seconds[True]),
        "ratio": median(ratios[True]),
        "range": [min(ratios[True]), max(ratios[True])],
        "floor": row.floor,
        "BoTorch value": median(values[False]),
        "our value": median(values[True]),
        "BoTorch MB": memory[0],
        "our MB": memory[1],
        "peers": {name: median(ratios[name]) for name in peers},
    }
