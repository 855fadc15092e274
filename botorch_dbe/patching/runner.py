"""`python -m botorch_dbe script.py` and `-m module`: an unchanged program under `patch()`."""

import atexit
import builtins
import os
import runpy
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.machinery import SourceFileLoader
from pathlib import Path
from time import perf_counter
from types import ModuleType

from botorch_dbe.patching.swap import observers
from botorch_dbe.patching.switch import patch_for_good
from botorch_dbe.patching.tally import Summary, Tally
from botorch_dbe.patching.workers import start_workers_with

_USAGE = """\
usage: python -m botorch_dbe [(script.py | -m module) [argument ...]]
       python -m botorch_dbe --device NAME

Runs the script or module as `python` would, with BoTorch's optimizers and fit switched to ours,
also in its worker processes. At the end, stderr gets the calls, their share of the run, and each
reason for a slow path. Without arguments, it runs a short demonstration. With --device, it checks
and times us beside BoTorch on a device such as cuda or mps."""


def run(arguments: list[str]) -> int:
    """Run the script or module that `arguments` name as the main program, and return its status.

    The patch stays on and the summary comes at exit, since the program's threads may outlast it.
    """
    first, *rest = arguments
    if first in ("-h", "--help"):
        print(_USAGE)
        return 0
    if first.startswith("-m"):
        named = rest if first == "-m" else [first[2:], *rest]  # Python takes `-mmodule` too.
        return _run_module(*named) if named else _refuse(first, "the module's name is missing")
    return _run_script(first, rest)


def _refuse(name: str, problem: str) -> int:
    remedy = "Pass the path of a Python script first, `-m` and a module, or `--help`."
    print(f"botorch_dbe: cannot run {name!r}: {problem}. {remedy}", file=sys.stderr)
    return 2


def _run_module(name: str, *arguments: str) -> int:
    _new_main()
    sys.argv[:] = ["-m", *arguments]
    # `python -m` calls this. The public `run_module` would put `__main__` back when it returns,
    # while the module's threads and exit handlers may still need it.
    return _execute(runpy._run_module_as_main, name)  # type: ignore[attr-defined]


def _run_script(name: str, arguments: list[str]) -> int:
    path = Path(name).absolute()
    try:
        source = path.read_bytes()
    except OSError as error:
        problem = "there is no such option" if name.startswith("-") else str(error.strerror)
        return _refuse(name, problem)
    namespace = vars(_new_main())
    loader = SourceFileLoader("__main__", str(path))
    namespace.update(__file__=str(path), __loader__=loader)
    if sys.version_info < (3, 15):
        namespace["__cached__"] = None
    sys.argv[:] = [name, *arguments]
    if not sys.flags.safe_path:
        if Path(sys.path[0]) == Path(__file__).parents[2]:
            sys.path.append(sys.path[0])  # We may not be installed, and workers must find us.
        sys.path[0] = str(path.resolve().parent)
    return _execute(lambda: exec(compile(source, path, "exec", dont_inherit=True), namespace))


def _new_main() -> ModuleType:
    main = ModuleType("__main__")
    vars(main)["__builtins__"] = builtins
    if sys.version_info < (3, 14):
        main.__annotations__ = {}
    sys.modules["__main__"] = main
    return main


def _patch_until_exit() -> None:
    tally = Tally(Path(tempfile.mkdtemp(prefix="botorch_dbe-")))
    process = os.getpid()
    began = perf_counter()

    # Handlers run last to first, so this follows the one in which `multiprocessing` joins workers.
    @atexit.register
    def summarize() -> None:
        if os.getpid() != process:  # A forked child inherits this handler.
            return
        lines = tally.lines(perf_counter() - began)
        shutil.rmtree(tally.folder, ignore_errors=True)
        print(Summary.of(lines), file=sys.__stderr__)

    _patch_and_count(tally)
    start_workers_with("runner", partial(_patch_and_count, tally))


def _patch_and_count(tally: Tally) -> None:
    if tally.observe not in observers:
        observers.append(tally.observe)
        patch_for_good()


def _execute(program: Callable[..., object], *arguments: str) -> int:
    """Call `program` under the patch, and end as Python would."""
    _patch_until_exit()
    try:
        program(*arguments)
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except BaseException as error:
        frames = error.__traceback__
        while frames is not None and frames.tb_frame.f_globals is globals():
            frames = frames.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        if isinstance(error, KeyboardInterrupt):
            # Python then ends by the signal, as shells expect.
            sys.excepthook = lambda *error: None
            raise
        return 1
    return 0
