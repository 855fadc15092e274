"""The package as pip installs it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from sysconfig import get_config_var

import pytest
from fresh import printed_by
from packaging.requirements import Requirement

from botorch_dbe.demo import demo
from botorch_dbe.native import loops

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
FOLDERS = ("botorch_dbe", "docs", "notebooks", "test")
FILES = (
    "setup.cfg",
    "setup.py",
    "pyproject.toml",
    "MANIFEST.in",
    "README.md",
    "LICENSE",
    "CITATION.cff",
)
PIP = (sys.executable, "-m", "pip")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")


def run(*command, **kwargs):
    done = subprocess.run(command, capture_output=True, text=True, **kwargs)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr * ("-v" in command)


def files(folder):
    found = [path for name in FOLDERS for path in (folder / name).rglob("*") if path.is_file()]
    return {path.relative_to(folder) for path in [*found, *folder.glob("*.*")]}


def distribution(source, folder, environment):
    """What to hand to `pip install`."""
    project, ignored = (
        folder / "project",
        shutil.ignore_patterns("__pycache__", ".*", "*.so", "*.pyd"),
    )
    for name in FOLDERS:
        shutil.copytree(ROOT / name, project / name, ignore=ignored)
    for name in FILES:
        shutil.copy(ROOT / name, project)
    if source == "sdist":  # Unpacked, so that it also stands for a checkout.
        run(sys.executable, "setup.py", "sdist", "--dist-dir", folder, cwd=project)
        shutil.unpack_archive(next(folder.glob("*.tar.gz")), folder / "unpacked")
        unpacked = next((folder / "unpacked").iterdir())
        assert files(project) <= files(unpacked)  # All that the tests need.
        return unpacked
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        run("git", *arguments, cwd=project)
    return f"git+{project.as_uri()}"


def unoptimized(folder):
    """The compilers with a last flag `-O0`. Every other test runs on the optimized build."""
    if os.name != "posix":
        return {}
    script = folder / "unoptimized"
    script.write_text('#!/bin/sh\nexec "$@" -O0\n')
    script.chmod(0o755)
    names = "CC", "CXX"
    return {name: f"{script} {os.environ.get(name, get_config_var(name))}" for name in names}


def gains(output):
    """Those in the demo's table."""
    rows = re.findall(r"^ +\d .* (-?\d+\.\d+) +(-?\d+\.\d+)$", output, re.MULTILINE)
    return [float(ours) - float(theirs) for theirs, ours in rows]


def test_the_demo_shows_higher_maxima(capsys, monkeypatch):
    monkeypatch.setattr("botorch_dbe.demo._SEEDS", 2)
    demo()
    found = gains(capsys.readouterr().out)
    assert len(found) == 2 and min(found) > -5e-3 and max(found) > 0.1


SHORT_DEMO = """
import runpy, botorch_dbe.demo as demo
demo._SEEDS, demo._OBSERVATIONS = 1, 14
runpy.run_module("botorch_dbe", run_name="__main__")
"""


@pytest.mark.parametrize("source, compiler", [("sdist", True), ("git", False)])
def test_the_demo_runs_from_an_installation(source, compiler, tmp_path):
    if compiler and loops is None:
        pytest.skip("this machine has not built the loops")
    missing = dict.fromkeys(["CC", "CXX"], str(tmp_path / "no-compiler"))
    compilers = unoptimized(tmp_path) if compiler else missing
    site, environment = tmp_path / "site", os.environ | compilers | {"PYTHONPATH": ""}
    what = distribution(source, tmp_path, environment)
    log = run(*PIP, "install", "-v", *OFFLINE, "--target", site, what, env=environment)
    assert (site / "botorch_dbe" / "py.typed").exists()

    output = run(sys.executable, "-c", SHORT_DEMO, cwd=site, env=environment)
    assert f"runs on {'compiled loops' if compiler else 'array code'}" in output
    (gain,) = gains(output)
    assert gain > -5e-3
    if compiler:
        assert "Tag: cp311-abi3-" in next(site.glob("*.dist-info/WHEEL")).read_text()
        assert "module.cpp" in log and not re.search(r"\.(h|cpp):\d+:\d+: warning", log)
        # Python that starts in the checkout imports that, so it needs the loops too.
        code = "from botorch_dbe.native import loops; print(loops.__file__)"
        found = run(
            sys.executable, "-c", code, cwd=what, env=os.environ | {"PYTHONPATH": str(site)}
        )
        assert Path(found.strip()).is_relative_to(what)


@pytest.mark.parametrize("setting, notices", [("", 1), ("off", 0)])
def test_missing_loops_are_named_once_and_not_before_they_are_needed(setting, notices):
    code = """
import sys, warnings
sys.modules["botorch_dbe.native._loops"] = None
from botorch.optim import optimize_acqf
from helpers import cube, log_ei
from botorch_dbe import gen_candidates_decoupled, optimize_acqf_decoupled
optimize_acqf_decoupled(log_ei(), cube(3), 1, 2, 4, {"evaluator": "autograd"})
print("Now they are needed")
warnings.simplefilter("error", UserWarning)
optimize_acqf(log_ei(), cube(3), 1, 2, 4, gen_candidates=gen_candidates_decoupled)
print("And again")
optimize_acqf_decoupled(log_ei(), cube(3), 1, 2, 4)
"""
    output = printed_by(code, BOTORCH_DBE_LOOPS=setting)
    parts = re.split("Now they are needed|And again", output)
    assert [part.count("botorch_dbe runs on array code") for part in parts] == [0, notices, 0]
    assert ("loops are missing" in output and "pip install" in output) == bool(notices)


def test_the_citation_has_the_packages_version():
    version = re.search(r"^version = (.*)", (ROOT / "setup.cfg").read_text(), re.MULTILINE)[1]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_metadata_allows_only_a_torch_that_botorch_can_be_imported_with():
    line = re.search(r"^ +(torch\W.*)", (ROOT / "setup.cfg").read_text(), re.MULTILINE)[1]
    versions = ["2.5.0", "2.13.0", "2.15.1", "2.16.0", "2.17.0"]
    assert list(Requirement(line).specifier.filter(versions)) == versions[:3]


def test_without_the_extras():
    code = """
import sys
sys.modules.update(ax=None, matplotlib=None, cocoex=None)
import torch
from botorch_dbe import optimize_acqf_decoupled
bounds = torch.tensor([[0.0], [2.0]])
print(optimize_acqf_decoupled(lambda X: X[:, 0, 0], bounds, 1, 2, 4)[1].item())
for extra in ("ax", "plots"):
    try:
        __import__(f"botorch_dbe.{extra}")
    except ImportError as error:
        print(f"botorch_dbe[{extra}]" in str(error))
"""
    assert printed_by(code).split() == ["2.0", "True", "True"]
