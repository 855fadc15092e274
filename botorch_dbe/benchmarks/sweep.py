"""A sweep of runs, on one machine or on a Dask cluster. It resumes where it was stopped.

A run is a frozen dataclass with a `seed`. Calling it returns the run itself and its measurements.
"""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, fields
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from typing import Any

import torch
from tqdm import tqdm

from botorch_dbe.runtime.blas_threads import single_blas_thread

NEEDS_EXTRA = "This needs the extra `benchmarks`: `botorch_dbe[benchmarks]`."
Finished = Iterator[tuple[Any, Any]]
# Runs seed torch's global generator, so those on the threads of one worker must take turns.
_ONE_RUN = Lock()


@dataclass(frozen=True)
class Workers:
    """Where the runs take place.

    Attributes:
        jobs: The number of runs at a time on this machine, as joblib's `n_jobs`.
        backend: "dask", one of joblib's back ends, or None for joblib's default.
        scheduler: The address of a Dask scheduler. Its workers then make the runs.
    """

    jobs: int = 1
    backend: str | None = None
    scheduler: str | None = None

    def finish(self, runs: list[Any]) -> Finished:
        """Each run with its measurements, in the order in which they end."""
        if self.scheduler and self.backend not in (None, "dask"):
            raise SystemExit(f"--scheduler is for Dask. Leave out `--backend {self.backend}`.")
        if not runs:
            return iter(())
        return (
            self._by_dask(runs)
            if self.scheduler or self.backend == "dask"
            else self._by_joblib(runs)
        )

    def _by_joblib(self, runs: list[Any]) -> Finished:
        from joblib import Parallel, delayed

        parallel = Parallel(self.jobs, backend=self.backend, return_as="generator_unordered")
        yield from parallel(delayed(run.__call__)() for run in runs)

    def _by_dask(self, runs: list[Any]) -> Finished:
        """Without joblib, which would make the runs itself while the cluster has one worker."""
        if not find_spec("distributed"):
            raise SystemExit("This needs Dask: install `dask[distributed]`.")
        from distributed import as_completed

        with self._client() as client:
            # If a worker dies, the scheduler gives its run to another.
            futures = [client.submit(run.__call__, pure=False) for run in runs]
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
                future.release()  # Or its worker's death would have it computed again.

    def _client(self) -> AbstractContextManager[Any]:
        """Of the given scheduler, or the caller's own or configured one, or of a new cluster."""
        from dask import config
        from distributed import Client, default_client
        from joblib import effective_n_jobs

        if not self.scheduler:
            with suppress(ValueError):
                return nullcontext(default_client())
        address = self.scheduler or config.get("scheduler-address", None)
        if not address:
            count = effective_n_jobs(self.jobs)
            return Client(n_workers=count, threads_per_worker=1, dashboard_address=None)
        try:
            return Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SystemExit(
                f"--scheduler {address} cannot be reached: {error}. Pass the address that "
                "`dask scheduler` printed."
            ) from error


def sweep(runs: Sequence[Any], folder: Path, workers: Workers) -> dict[Any, Any]:
    """The measurements of each run. Runs that are in `folder` already are not made again."""
    if not find_spec("joblib"):
        raise SystemExit(NEEDS_EXTRA)
    paths = {run: folder / _file_name(run) for run in runs}
    folder.mkdir(parents=True, exist_ok=True)
    missing = sorted((run for run in runs if not paths[run].exists()), key=lambda run: run.seed)
    done = len(runs) - len(missing)
    # Results are written here, not by the workers, which may not share this file system.
    for run, result in tqdm(workers.finish(missing), total=len(runs), initial=done, unit="run"):
        partial_file = paths[run].with_suffix(".part")
        partial_file.write_text(json.dumps(result))
        partial_file.replace(paths[run])
    return {run: json.loads(path.read_text()) for run, path in paths.items()}


def _file_name(run: Any) -> str:
    """A field that has its default is left out, so that a new one keeps older runs valid."""
    values = [(getattr(run, one.name), one.default) for one in fields(run) if one.compare]
    return "_".join(str(value) for value, default in values if value != default) + ".json"


@contextmanager
def alone(seed: int) -> Iterator[None]:
    """Around a run: no other run in this process, one BLAS thread, no warnings, and the seed."""
    with _ONE_RUN, warnings.catch_warnings(), single_blas_thread:
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)
        yield
