"""The installed package, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **kwargs):
    done = subprocess.run(command, capture_output=True, text=True, **kwargs)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installation(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(
        ROOT / "botorch_dbe", project / "botorch_dbe", ignore=lambda *_: ["__pycache__"]
    )
    for name in ("setup.cfg", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, project)
        (what,) = tmp_path.glob("*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
            run("git", *arguments, cwd=project)
        what = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, what)
    assert (site / "botorch_dbe" / "py.typed").exists()

    output = run(sys.executable, "-m", "botorch_dbe", cwd=site, env=os.environ | {"PYTHONPATH": ""})
    theirs, ours = map(float, re.findall(r" s +(\d+\.\d+)$", output, re.MULTILINE))
    assert ours == pytest.approx(theirs, abs=0.01)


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
