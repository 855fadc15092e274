"""The package as pip installs it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from botorch_dbe.native import loops

ROOT = Path(__file__).parents[1]
PIP = (sys.executable, "-m", "pip")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")


def run(*command, **kwargs):
    done = subprocess.run(command, capture_output=True, text=True, **kwargs)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr * ("-v" in command)


def distribution(source, folder, environment):
    """What to hand to `pip install`."""
    project, ignored = folder / "project", shutil.ignore_patterns("__pycache__", "*.so", "*.pyd")
    shutil.copytree(ROOT / "botorch_dbe", project / "botorch_dbe", ignore=ignored)
    for name in ("setup.cfg", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    if source == "sdist":  # Unpacked, so that it also stands for a checkout.
        run(sys.executable, "setup.py", "sdist", "--dist-dir", folder, cwd=project)
        shutil.unpack_archive(next(folder.glob("*.tar.gz")), folder / "unpacked")
        return next((folder / "unpacked").iterdir())
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        run("git", *arguments, cwd=project)
    return f"git+{project.as_uri()}"


@pytest.mark.parametrize("source, compiler", [("sdist", True), ("git", False)])
def test_the_demo_runs_from_an_installation(source, compiler, tmp_path):
    if compiler and loops is None:
        pytest.skip("this machine has not built the loops")
    missing = {} if compiler else dict.fromkeys(["CC", "CXX"], str(tmp_path / "no-compiler"))
    site, environment = tmp_path / "site", os.environ | missing | {"PYTHONPATH": ""}
    what = distribution(source, tmp_path, environment)
    log = run(*PIP, "install", "-v", *OFFLINE, "--target", site, what, env=environment)
    assert (site / "botorch_dbe" / "py.typed").exists()

    output = run(sys.executable, "-m", "botorch_dbe", cwd=site, env=environment)
    assert f"runs on {'compiled loops' if compiler else 'array code'}" in output
    theirs, ours = re.findall(r" s +(-?\d+\.\d+) +(-?\d+\.\d+)$", output, re.MULTILINE)
    assert list(map(float, ours)) == pytest.approx(list(map(float, theirs)), abs=2e-3)
    if compiler:
        assert "module.cpp" in log and not re.search(r"\.(h|cpp):\d+:\d+: warning", log)
        # Python that starts in the checkout imports that, so it needs the loops too.
        code = "from botorch_dbe.native import loops; print(loops.__file__)"
        found = run(
            sys.executable, "-c", code, cwd=what, env=os.environ | {"PYTHONPATH": str(site)}
        )
        assert Path(found.strip()).is_relative_to(what)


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
    assert run(sys.executable, "-c", code).split() == ["2.0", "True", "True"]
