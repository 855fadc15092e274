"""Runs programs on a BoTorch whose source is edited in memory, each case in a child process.

Each line on stdin is a list of cases in JSON. It answers with a line that has the outcome of each
program in each.
"""

import gc
import json
import logging
import os
import re
import sys
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path

import scipy.optimize
import scipy.stats  # noqa: F401  The children share what is slow to import.
import torch
import torch.fx.experimental.symbolic_shapes

EDITED = re.compile(r"[/\\](botorch|gpytorch|linear_operator)[/\\]")


def edit_sources(edits):
    """Each edit is a pattern for the file, a pattern for its text, and the replacement."""
    get_code, used = SourceFileLoader.get_code, set()

    def edited(loader, name):
        if not EDITED.search(loader.path):
            return get_code(loader, name)
        source = original = Path(loader.path).read_text()
        for i, (file, pattern, replacement) in enumerate(edits):
            if re.search(file, loader.path) and re.search(pattern, source):
                source = re.sub(pattern, replacement, source)
                used.add(i)
        return (
            get_code(loader, name) if source == original else compile(source, loader.path, "exec")
        )

    SourceFileLoader.get_code = edited
    return used


def hide(names):
    """As if these names of the table had moved to other modules, where programs still find them."""
    compat = import_module("botorch_dbe.adapters.compat")
    for name in names:
        compat._PLACES[name] = "botorch.elsewhere", name


def run(case):
    used = edit_sources(case.get("edits", []))
    warnings.simplefilter("ignore")
    told, handler = [], logging.Handler()
    handler.emit = lambda record: told.append(record.getMessage())
    logging.getLogger("botorch_dbe").addHandler(handler)
    hide(case.get("hidden", []))
    programs = import_module("programs")
    outcomes = {name: programs.outcome(name) for name in case.get("programs") or programs.USUAL}
    unused = [edit for i, edit in enumerate(case.get("edits", [])) if i not in used]
    assert not unused, f"{unused} matched nothing"
    return {"programs": outcomes, "told": told}


def in_a_child(case):
    read, write = os.pipe()
    if not os.fork():
        os.dup2(2, 1)  # What a program prints must not pass for an answer.
        try:
            result = run(case)
        except BaseException:
            result = {"error": traceback.format_exc()}
        with os.fdopen(write, "w") as pipe:
            json.dump(result, pipe)
        os._exit(0)
    os.close(write)
    with os.fdopen(read) as pipe:
        result = json.load(pipe)
    os.wait()
    return result


if __name__ == "__main__":
    torch.set_num_threads(1)
    with suppress(ImportError):
        import_module("numpyro")
    gc.freeze()
    sys.path.insert(0, str(Path(__file__).parents[1]))
    for line in sys.stdin:
        print(json.dumps([in_a_child(case) for case in json.loads(line)]), flush=True)
