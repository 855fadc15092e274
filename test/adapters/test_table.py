"""The table describes the installed libraries, and has every private name of theirs that we use."""

import ast
import re
from functools import cache
from pathlib import Path

import botorch
import gpytorch
import linear_operator
import pytest
import torch
from helpers import BEFORE_0_18

import botorch_dbe
from botorch_dbe.adapters import compat, table

NAMES = [
    *(name for names in table.CLASSES.values() for name in names),
    *" ".join(table.OTHERS.values()).split(),
    *table.ALIASES,
]
OUR_OWN = {"_constraint", "_replace", "_to"}  # They have these too, by chance.


@pytest.mark.skipif(BEFORE_0_18, reason="older releases lack some names")
def test_every_name_exists():
    assert not [name for name in NAMES if compat.is_missing(getattr(compat, name))]


def test_no_constructor_has_gained_an_argument():
    """If one has, read what it does. Then handle it or refuse it, and add it to the table."""
    classes = [getattr(compat, name) for names in table.CLASSES.values() for name in names]
    assert not {kind: new for kind in classes if (new := compat.new_arguments(kind))}


@cache
def sources(package):
    files = sorted(Path(package.__file__).parent.rglob("*.py"))
    return {path: path.read_text() for path in files if "benchmarks" not in path.parts}


def private_names_that_we_use(paths):
    """Attributes of other objects than `self`, and strings, that those libraries have as names."""
    found = set()
    for path in paths:
        for node in ast.walk(ast.parse(sources(botorch_dbe)[path])):
            if isinstance(node, ast.ImportFrom):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                found.add(node.attr)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                found.add(node.value)
    libraries = (botorch, gpytorch, linear_operator)
    text = " ".join(source for one in libraries for source in sources(one).values())
    theirs = set(re.findall(r"(?:\.|def |\")(_[a-zA-Z]\w*)", text))
    theirs |= {name for name in NAMES if name.startswith("_")}
    return found & theirs - set(dir(torch.nn.Module())) - set(dir(torch.Tensor)) - OUR_OWN


@pytest.mark.skipif(BEFORE_0_18, reason="older releases lack some names")
def test_the_table_has_every_private_attribute():
    paths = set(sources(botorch_dbe)) - {Path(table.__file__)}
    assert private_names_that_we_use(paths) - set(NAMES) == set(table.ATTRIBUTES.split())


def test_only_the_adapters_use_private_names():
    paths = [path for path in sources(botorch_dbe) if "adapters" not in path.parts]
    assert not private_names_that_we_use(paths)


def test_every_name_is_used():
    text = " ".join(s for path, s in sources(botorch_dbe).items() if path != Path(table.__file__))
    assert not set(NAMES) - set(re.findall(r"\w+", text))
