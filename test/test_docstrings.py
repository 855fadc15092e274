"""`help()` is enough to call each public name: every argument is described, and examples run."""

import doctest
import inspect
import re
from importlib import import_module

import matplotlib
import pytest
from matplotlib import pyplot

MODULES = [import_module(name) for name in ("botorch_dbe", "botorch_dbe.ax", "botorch_dbe.plots")]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
FUNCTIONS = [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])]


def section(name, title):
    """The indented lines under `title:` in the docstring of `name`."""
    found = re.search(rf"^{title}:\n((?: .*\n|\n)+)", inspect.getdoc(PUBLIC[name]) + "\n", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_described_in_order(name):
    described = re.findall(r"^    \**(\w+): \S", section(name, "Args"), re.M)
    assert described == list(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_result_is_described(name):
    assert section(name, "(?:Returns|Yields)").strip()


@pytest.mark.parametrize("name", PUBLIC)
def test_there_is_an_example_that_runs_by_itself(name, tmp_path, monkeypatch):
    assert ">>>" in section(name, "Example")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failures = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=failures.append)
    pyplot.close("all")
    assert not result.failed, "".join(failures)
