"""The runner for unchanged programs, and the patch in worker processes."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from botorch_dbe.patching import runner

pytestmark = pytest.mark.slow

NO_CALLS = "botorch_dbe: this program called neither BoTorch's fit nor its optimizers\n"


def python(*arguments, cwd, **variables):
    command, env = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, timeout=600)


SELF_PORTRAIT = """
import atexit, pickle, sys

class Own: pass

print(sorted(globals()), __name__, __file__, __package__, __spec__ and __spec__.name)
print(sys.argv, sys.path, "numpy" in sys.modules)
atexit.register(lambda: print(pickle.loads(pickle.dumps(Own))))
sys.exit(3)
"""


@pytest.mark.parametrize("program", ["folder/job.py", "-m folder.job", "-mfolder", "-m missing"])
def test_a_program_runs_as_under_python(program, tmp_path):
    (tmp_path / "folder").mkdir()
    for name in ("job.py", "__main__.py"):
        (tmp_path / "folder" / name).write_text(SELF_PORTRAIT)
    arguments = [*program.split(), "--help", "two words", "-m"]
    ours = python("-m", "botorch_dbe", *arguments, cwd=tmp_path)
    plain = python(*arguments, cwd=tmp_path)
    assert ours.returncode == plain.returncode == (1 if "missing" in program else 3)
    assert (ours.stdout, ours.stderr) == (plain.stdout, plain.stderr + NO_CALLS)


ENDINGS = {
    "pass": 0,
    "raise SystemExit('a message')": 1,
    "def f():\n    1 / 0\nf()": 1,
    "def f(:": 1,
    "raise KeyboardInterrupt": -signal.SIGINT,
}


@pytest.mark.skipif(os.name != "posix", reason="the status after Ctrl-C is that of POSIX")
@pytest.mark.parametrize("source", ENDINGS)
@pytest.mark.parametrize("program", [["job.py"], ["-m", "job"]], ids=["script", "module"])
def test_a_program_ends_as_under_python(program, source, tmp_path):
    (tmp_path / "job.py").write_text(source + "\n")
    ours = python("-m", "botorch_dbe", *program, cwd=tmp_path)
    plain = python(*program, cwd=tmp_path)
    assert ours.returncode == plain.returncode == ENDINGS[source]
    assert ours.stderr == plain.stderr + NO_CALLS


@pytest.mark.parametrize("name", ["missing.py", "--fast", ".", "-m"])
def test_what_is_no_script(name, capsys):
    assert runner.run([name]) == 2
    assert re.search(f"cannot run {name!r}.*Pass the path", capsys.readouterr().err)


def test_help(capsys):
    assert runner.run(["--help"]) == 0
    assert capsys.readouterr().out.startswith("usage: python -m botorch_dbe")


EXPERIMENT = """
import sys

def search(_=None):
    import torch
    from botorch.optim import optimize_acqf
    from botorch_dbe import record

    with record() as reports:
        optimize_acqf(lambda X: X.sum((1, 2)), torch.tensor([[0.0], [1.0]]), 1, 2, 4)
    return len(reports) == 1

def has_torch():
    return "torch" in sys.modules
"""

WORKERS = """
import multiprocessing, subprocess, sys, threading, time
from concurrent.futures import ProcessPoolExecutor
from joblib import Parallel, delayed

if ":" in multiprocessing.current_process().name:  # A worker's worker.
    from botorch.optim import optimize_acqf  # As in most scripts, before the worker gets its task.

def nested():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(has_torch).result()
        assert pool.submit(search).result()

def ours_first():
    from botorch_dbe import optimize_acqf_decoupled
    return search()

def own_patch_first():
    import botorch_dbe
    botorch_dbe.patch().undo()
    return search()

def after(wait, *args):
    wait(*args)
    assert search()

if __name__ == "__main__":
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        assert not pool.apply(has_torch)
        assert pool.apply(ours_first)
    assert Parallel(2)([delayed(own_patch_first)()]) == [True]
    parent = multiprocessing.get_context("spawn").Process(target=nested)
    parent.start()
    parent.join()
    other = "import sys; assert not {'botorch_dbe', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", other], check=True)

    assert search()
    fork = multiprocessing.get_context("fork")
    with fork.Pool(1) as pool:
        assert pool.map(search, range(2)) == [True, True]
    # Neither of these is joined.
    fork.Process(target=after, args=(time.sleep, 0.5)).start()
    threading.Thread(target=after, args=(threading.main_thread().join,)).start()
"""


@pytest.mark.skipif(os.name != "posix", reason="it forks")
def test_workers_run_patched_and_are_counted(tmp_path):
    (tmp_path / "job.py").write_text(EXPERIMENT + WORKERS)
    with TemporaryDirectory() as temporary:  # Under `tmp_path`, a socket's path is too long.
        done = python("-m", "botorch_dbe", "job.py", cwd=tmp_path, TMPDIR=temporary)
        assert not list(Path(temporary).glob("botorch_dbe*"))
    assert done.returncode == 0, done.stderr
    total, workers, slow = re.findall("^botorch_dbe: (.*)", done.stderr, re.MULTILINE)
    assert total.startswith("0 fits in 0.00 s and 8 searches in "), done.stderr
    assert workers.startswith("that includes 6 calls in 5 worker processes")
    assert slow.startswith("8 searches used the autograd evaluator: ")


DOCUMENTED = """
import botorch_dbe, joblib
from distributed import Client, LocalCluster

def stay_local(event, args):
    if event in ("socket.connect", "socket.bind") and isinstance(args[1], tuple):
        assert args[1][0] == "127.0.0.1", args

sys.addaudithook(stay_local)

if __name__ == "__main__":
    with {joblib}:
        assert joblib.Parallel(2)([joblib.delayed(search)()]) == [True]
    local = dict(host="127.0.0.1", dashboard_address=None, threads_per_worker=1)
    any_port = dict(dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=1, scheduler_kwargs=any_port, **local) as cluster:
        with Client(cluster) as client:
            assert not client.submit(search, pure=False).result()
            {dask}
            assert client.submit(search, pure=False).result()
"""


def test_the_documented_lines_for_joblib_and_dask(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "frameworks.md").read_text()
    joblib = re.search(r"\| joblib.*`with (.*?): ", page)[1]
    dask = re.search(r"\| Dask.*`(.*)`", page)[1]
    (tmp_path / "job.py").write_text(EXPERIMENT + DOCUMENTED.format(joblib=joblib, dask=dask))
    done = python("job.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
