"""New processes that have not imported our package, but need not wait for BoTorch's import."""

import io
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout

METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"


def warm_context():
    """The first call in a process starts the server, from which all later ones are forked."""
    context = multiprocessing.get_context(METHOD)
    if METHOD == "forkserver":
        from multiprocessing import forkserver

        slow = ["botorch.fit", "botorch.optim", "torch.fx.experimental.symbolic_shapes"]
        context.set_forkserver_preload(slow)
        forkserver.ensure_running()
    return context


def fresh_process(**variables):
    """A pool of one process, with the present environment and these further variables."""
    return ProcessPoolExecutor(1, warm_context(), _set, (dict(os.environ) | variables,))


def printed_by(code, **variables):
    """What the code prints to either stream."""
    with fresh_process(**variables) as process:
        return process.submit(_run, code).result()


def _set(environment):
    os.environ.clear()
    os.environ.update(environment)


def _run(code):
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
        exec(code, {})
    return output.getvalue()
