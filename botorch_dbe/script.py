"""`python -m botorch_dbe script.py args…`: an unchanged script under `patch()`."""

import atexit
import builtins
import os
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

_USAGE = """\
usage: python -m botorch_dbe [script.py [argument ...]]

Runs the script as `python script.py argument ...` would, with BoTorch's optimizers and fit
switched to ours. At the end, stderr gets the calls, their time, and each reason for a slow path.
Without a script, it runs a short demonstration."""


def run(arguments: list[str]) -> int:
    """Run `arguments[0]` as this process's main program, and return its exit status.

    The patch stays on and the summary comes at exit, since the script's threads may outlast it.
    """
    name = arguments[0]
    if name in ("-h", "--help"):
        print(_USAGE)
        return 0
    try:
        source = Path(name).read_bytes()
    except OSError as error:
        problem = "there is no such option" if name.startswith("-") else error.strerror
        remedy = "Pass the path of a Python script first, or `--help`."
        print(f"botorch_dbe: cannot run {name!r}: {problem}. {remedy}", file=sys.stderr)
        return 2
    _patch_until_exit()
    return _execute(source, _become_main(arguments))


def _patch_until_exit() -> None:
    # Imported here, so that help and errors do not wait for torch to load.
    from botorch_dbe.patching import patch
    from botorch_dbe.patching.swap import observers
    from botorch_dbe.patching.tally import Tally

    tally, process = Tally(), os.getpid()
    observers.append(tally.observe)
    patch()

    @atexit.register
    def summarize() -> None:
        if os.getpid() == process:  # A forked child inherits this handler.
            for line in tally.lines():
                print(f"botorch_dbe: {line}", file=sys.__stderr__)


def _become_main(arguments: list[str]) -> ModuleType:
    path = str(Path(arguments[0]).absolute())
    main = ModuleType("__main__")
    loader = SourceFileLoader("__main__", path)
    vars(main).update(__file__=path, __cached__=None, __loader__=loader, __builtins__=builtins)
    sys.modules["__main__"] = main
    sys.argv[:] = arguments
    if not sys.flags.safe_path:
        sys.path[0] = str(Path(path).resolve().parent)
    return main


def _execute(source: bytes, main: ModuleType) -> int:
    try:
        exec(compile(source, str(main.__file__), "exec", dont_inherit=True), vars(main))
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except BaseException as error:
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        if isinstance(
            error, KeyboardInterrupt
        ):  # Python then ends by the signal, as shells expect.
            sys.excepthook = lambda *error: None
            raise
        return 1
    return 0
