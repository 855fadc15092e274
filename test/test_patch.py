"""`patch()` and the script runner, on BoTorch alone."""

import inspect
import os
import pickle
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module

import botorch
import pytest
import torch
from botorch import optim
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf as alias
from botorch.optim.optimize import optimize_acqf_list
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from botorch_dbe import fit_gpytorch_mll_fused, patch, record, script
from botorch_dbe.patching import swap, table
from botorch_dbe.patching.tally import Tally

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
SIZES = {"bounds": BOUNDS, "num_restarts": 2, "raw_samples": 16}


def gp():
    X = torch.rand(8, 2, dtype=torch.float64)
    return SingleTaskGP(X, -(X - 0.6).square().sum(-1, keepdim=True))


def paths(call):
    with record() as reports:
        call()
    return [(report.kind, report.evaluator) for report in reports]


def is_on(optimizer=alias):
    acqf = LogExpectedImprovement(gp().eval(), best_f=0.0)
    return bool(paths(lambda: optimizer(acqf, q=1, options={"maxiter": 1}, **SIZES)))


def state():
    functions = [getattr(one.owner, one.name) for one in table.SWAPS]
    return [(f, f.__code__, f.__defaults__, f.__kwdefaults__, dict(vars(f))) for f in functions]


def test_every_reference_follows():
    held = partial(alias)
    with patch():
        taken = optim.optimize_acqf
        assert is_on(alias) and is_on(held) and is_on(taken)
    assert not (is_on(alias) or is_on(held) or is_on(taken))


def test_a_module_imported_while_it_is_on(tmp_path, monkeypatch):
    (tmp_path / "late_module.py").write_text("from botorch.optim import optimize_acqf as best")
    monkeypatch.syspath_prepend(tmp_path)
    with patch():
        best = import_module("late_module").best
        del sys.modules["late_module"]
        assert is_on(best)
    assert not is_on(best)


def test_patches_nest_in_any_order_and_leave_nothing():
    before = state()
    first, second = patch(), patch()
    first.undo()
    first.undo()
    assert is_on()
    with pytest.raises(KeyError), patch():
        raise KeyError
    assert is_on()
    second.undo()
    assert state() == before and not is_on()
    with first:
        assert is_on()
    assert state() == before


def test_signatures_and_pickles_are_botorchs():
    def seen():
        return inspect.signature(alias), inspect.getsource(alias), pickle.dumps(partial(alias))

    before = seen()
    with patch():
        assert seen() == before


def test_other_threads_follow():
    with patch(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(is_on).result()


def test_the_fit():
    model = gp()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with patch():
        assert paths(lambda: botorch.fit_gpytorch_mll(mll)) == [("fit", "fused")]
    assert not model.training


@pytest.mark.parametrize("fit", [fit_gpytorch_mll, fit_gpytorch_mll_fused])
def test_a_fallback_reaches_botorch_also_for_the_members_of_a_list(fit):
    def run(fit):
        model, fitted = ModelListGP(gp(), gp()), []

        def optimizer(mll, **kwargs):
            fitted.append(mll.model)
            return optim.fit.fit_gpytorch_mll_scipy(mll, options={"maxiter": 1})

        mll = SumMarginalLogLikelihood(model.likelihood, model)
        found = paths(lambda: fit(mll, optimizer=optimizer))
        assert fitted == list(model.models)
        return found

    expected = run(fit_gpytorch_mll_fused)
    with patch():
        assert run(fit) == expected
    assert set(expected) == {("fit", "autograd")}


def homotopy(acqf):
    schedule = optim.FixedHomotopySchedule([-0.1, 0.0])
    steps = optim.Homotopy([optim.HomotopyParameter(acqf.best_f, schedule)])
    return optim.optimize_acqf_homotopy(acqf, q=1, homotopy=steps, **SIZES)


GRID = torch.linspace(0, 1, 5, dtype=torch.float64)
OPTIMIZERS = {
    "mixed": lambda f: optim.optimize_acqf_mixed(
        f, q=2, fixed_features_list=[{0: 0.0}, {0: 0.5}], **SIZES
    ),
    "cyclic": lambda f: optim.optimize_acqf_cyclic(f, q=2, cyclic_options={"maxiter": 1}, **SIZES),
    "discrete": lambda f: optim.optimize_acqf_discrete(
        acq_function=f, q=2, choices=torch.cartesian_prod(GRID, GRID)
    ),
    "local search": lambda f: optim.optimize_acqf_discrete_local_search(
        f, [GRID, GRID], q=1, num_restarts=2, raw_samples=8
    ),
    "list": lambda f: optimize_acqf_list(acq_function_list=[f, f], **SIZES),
    "homotopy": homotopy,
    "alternating": lambda f: optim.optimize_acqf_mixed_alternating(
        f, discrete_dims={0: [0.0, 1.0]}, **SIZES
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_other_optimizers(name):
    model = gp().eval()

    def value():
        torch.manual_seed(1)
        acqf = qLogExpectedImprovement(model, best_f=0.0)
        X, _ = OPTIMIZERS[name](acqf)
        acqf.set_X_pending(None)
        return acqf(X).item()

    theirs = value()
    with patch(), record() as reports:
        assert value() > theirs - 0.1
    assert {report.evaluator for report in reports} == {"fused"}


def test_a_plain_function_passes_through():
    with patch():
        X, _ = optim.optimize_acqf_discrete(lambda X: X.sum((1, 2)), 1, BOUNDS)
    assert X.tolist() == [[1.0, 1.0]]


def test_botorchs_starts_may_call_the_optimizer_inside_ours():
    acqf = qKnowledgeGradient(gp().eval(), num_fantasies=2)
    with patch(), record() as reports:
        X, _ = alias(acqf, q=1, options={"num_inner_restarts": 2, "raw_inner_samples": 8}, **SIZES)
    assert X.shape == (1, 2) and {report.evaluator for report in reports} == {"fused"}


@pytest.mark.parametrize("inherited", [False, True])
def test_a_method_is_one_more_entry(inherited):
    class Parent:
        def name(self, end):
            return f"theirs{end}"

    class Child(Parent):
        pass

    owner = Child if inherited else Parent
    before = dict(vars(owner))
    with swap.Swap(owner, "name", table._by(lambda self, end: f"ours{end}")).applied():
        assert Child().name("!") == "ours!"
    assert Child().name("!") == "theirs!" and dict(vars(owner)) == before


def test_the_tally_counts_outer_calls_and_names_slow_paths(monkeypatch):
    tally, acqf = Tally(), qLogExpectedImprovement(gp().eval(), best_f=0.0)
    assert "neither" in tally.lines()[0]
    monkeypatch.setattr(swap, "observers", [tally.observe])
    with patch():
        optimize_acqf_list([acqf, acqf], **SIZES)
        assert tally.lines()[1:] == ["no call took a slow path"]
        with record() as reports:
            for _ in range(2):
                alias(lambda X: X.sum((1, 2)), q=1, **SIZES)
    total, slow = tally.lines()
    assert re.match(r"0 fits in 0.00 s and 3 searches in ", total)
    assert slow == f"2 searches used the autograd evaluator: {reports[0].fallback_reason}"


SCRIPT = """
import pickle, sys, threading
import neighbour, torch
from botorch.optim import optimize_acqf

class Own: pass

def search():
    threading.main_thread().join()
    optimize_acqf(lambda X: X.sum((1, 2)), torch.tensor([[0.0], [1.0]]), 1, 2, 4)

print(__name__, __file__, __spec__, sys.argv, sys.path[0], pickle.loads(pickle.dumps(Own)))
threading.Thread(target=search).start()
sys.exit(3)
"""


def python(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=cwd)


def test_a_script_runs_as_under_python(tmp_path):
    folder = tmp_path.resolve() / "folder"
    folder.mkdir()
    (folder / "neighbour.py").touch()
    (folder / "job.py").write_text(SCRIPT)
    arguments = ["folder/job.py", "--help", "two words"]
    done = python("-m", "botorch_dbe", *arguments, cwd=tmp_path)
    assert done.returncode == 3, done.stderr
    own = "<class '__main__.Own'>"
    assert done.stdout == f"__main__ {folder / 'job.py'} None {arguments} {folder} {own}\n"
    total, slow = done.stderr.splitlines()[-2:]
    assert total.startswith("botorch_dbe: 0 fits in 0.00 s and 1 search in ")
    assert slow.startswith("botorch_dbe: 1 search used the autograd evaluator: ")


# The runner without the patch, which would load torch for each of these.
BARE = """
import sys
from botorch_dbe import script
script._patch_until_exit = lambda: None
sys.exit(script.run(sys.argv[1:]))
"""
ENDINGS = {
    "pass": 0,
    "raise SystemExit('a message')": 1,
    "def f():\n    1 / 0\nf()": 1,
    "def f(:": 1,
    "raise KeyboardInterrupt": -signal.SIGINT,
}


@pytest.mark.skipif(os.name != "posix", reason="the status after Ctrl-C is that of POSIX")
@pytest.mark.parametrize("source", ENDINGS)
def test_a_script_ends_as_under_python(source, tmp_path):
    (tmp_path / "job.py").write_text(source + "\n")
    ours, plain = python("-c", BARE, "job.py", cwd=tmp_path), python("job.py", cwd=tmp_path)
    assert ours.returncode == plain.returncode == ENDINGS[source]
    assert ours.stderr == plain.stderr


@pytest.mark.parametrize("name", ["missing.py", "--fast", "."])
def test_what_is_no_script(name, capsys):
    assert script.run([name]) == 2
    assert re.search(f"cannot run {name!r}.*Pass the path", capsys.readouterr().err)


def test_help(capsys):
    assert script.run(["--help"]) == 0
    assert capsys.readouterr().out.startswith("usage: python -m botorch_dbe")
