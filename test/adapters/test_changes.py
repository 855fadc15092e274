"""Whatever a later BoTorch changes, a program gets BoTorch's answer, and its user is told once.

`EVERY_NAME=1` takes away each of the table's names in turn, which takes many minutes.
"""

# ruff: noqa: E501  The edits read best on one line each.
import json
import os
import sys
from pathlib import Path
from subprocess import PIPE, Popen

import numpy as np
import pytest
from helpers import BEFORE_0_18
from test_table import NAMES

from botorch_dbe.adapters import table

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        BEFORE_0_18 or not hasattr(os, "fork"), reason="needs fork and BoTorch 0.18"
    ),
]


@pytest.fixture(scope="module")
def outcomes():
    """Runs cases. One process forks them all, so that torch is imported once."""
    command = [sys.executable, Path(__file__).with_name("changed_botorch.py")]
    environment = os.environ | {"BOTORCH_DBE_SAME_AS_BOTORCH": "1"}
    with Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment) as process:

        def run(*cases):
            print(json.dumps(cases), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def assert_botorchs_answers(result):
    """Returns the evaluators of each program."""
    assert "error" not in result, result["error"]
    for name, found in result["programs"].items():
        for side in ("theirs", "ours"):
            assert isinstance(found[side], list), f"{name}, {side}: {found[side]}"
        assert len(found["ours"]) == len(found["theirs"]), name
        np.testing.assert_allclose(found["ours"], found["theirs"], atol=1e-4, err_msg=name)
    assert len(set(result["told"])) == len(result["told"])
    return {name: found["evaluators"] for name, found in result["programs"].items()}


def renamed(*names):
    return [["", rf"(?<!\w){name}\b(?! import)", f"{name}_renamed"] for name in names]


def test_functions_and_classes_gain_arguments_and_methods(outcomes):
    edits = [
        ["optim.optimize.py", r"(def optimize_acqf\((?s:.*?)num_restarts: int,)", r"\1 halved=False,"],
        ["optim.optimize.py", r"(    return) (_optimize_acqf\(\S*opt_acqf_inputs\))", r"\1 [x / (1 + halved) for x in \2]"],
        ["optimize_mixed.py", r"(\n    return_acq_values: bool = True,)(?:\s+retry_on.*)?(\n\) -> tuple)", r"\1 retry_on_optimization_warning=True,\2"],
        ["analytic.py", r"(class LogExpectedImprovement\((?s:.*?)maximize: bool = True,)((?s:.*?)self.maximize = maximize)", r"\1 offset=0.0,\2; self.offset = offset"],
        ["analytic.py", r"(class LogExpectedImprovement\((?s:.*?)self.best_f), self.maximize", r"\1 + self.offset, self.maximize"],
        ["gp_regression_fidelity.py", r"(class SingleTaskMultiFidelityGP(?s:.*?)\n)(    @classmethod)", r"\1    def subset_output(self, idcs): ...\n\2"],
    ]  # fmt: skip
    expected = {
        "halved": ["autograd"],
        "halved, directly": ["autograd"],
        "not halved, directly": ["fused"],
        "by position": ["fused"],
        "alternating": ["fused"],
        "offset": ["lean"],
        "no offset": ["fused"],
        "fidelity": ["fused"],
    }
    (result,) = outcomes({"edits": edits, "programs": list(expected)})
    assert assert_botorchs_answers(result) == expected
    (halved, offset) = result["told"]
    assert "takes `halved`" in halved and "new argument `offset`" in offset


def test_the_functions_for_lists_change(outcomes):
    halved = [
        ["optim.optimize.py", r"(def optimize_acqf_discrete\((?s:.*?)choices: Tensor,)", r"\1 halved=False,"],
        ["optim.optimize.py", r"return candidates, best_acq_values", r"return candidates / (1 + halved), best_acq_values"],
    ]  # fmt: skip
    expected = {"discrete": ["fused"], "halved list": ["autograd"], "feasible maxima": ["autograd"]}
    edits = [*halved, *renamed("_convert_samples_to_scores")]
    (result,) = outcomes({"edits": edits, "programs": list(expected)})
    assert assert_botorchs_answers(result) == expected


def test_names_are_renamed_or_gone(outcomes):
    private = (
        "_X_baseline",
        "_neg_pareto_Y",
        "CLAMP_LB",
        "_SingleTaskVariationalGP",
        "qLowerConfidenceBound",
    )
    swapped = "_partition_space", "optimize_acqf_cyclic"
    results = outcomes(
        {
            "edits": renamed(*private),
            "programs": ["LogEI", "in turn", "hypervolume", "entropy", "variational"],
        },
        {"edits": renamed(*swapped), "programs": ["LogEI", "hypervolume", "fit"]},
    )
    first, second = map(assert_botorchs_answers, results)
    assert (first["LogEI"], first["in turn"], first["entropy"]) == (
        ["fused"],
        ["autograd"],
        ["lean"],
    )
    assert set(map(tuple, second.values())) == {("fused",)}
    for names, result in zip((private, swapped), results):
        assert all(name in " ".join(result["told"]) for name in set(names) - {"_neg_pareto_Y"})


def test_all_names_are_gone_at_once(outcomes):
    others = sorted(set(NAMES) - set(table.ESSENTIAL.split()))
    for result in outcomes(
        {"hidden": others}, {"hidden": NAMES, "programs": ["knowledge gradient"]}
    ):
        assert_botorchs_answers(result)


def test_a_function_that_is_minus_infinity_at_every_raw_sample(outcomes):
    goes_on = ["initializers.py", r"torch.any\(Ystd == 0\)", "not (Ystd > 0).all()"]
    installed, later = outcomes(
        *({"edits": edits, "programs": ["nowhere finite"]} for edits in ([], [goes_on]))
    )
    found = installed["programs"]["nowhere finite"]
    assert isinstance(found["ours"], str) == isinstance(found["theirs"], str)
    assert assert_botorchs_answers(later) == {"nowhere finite": ["autograd"]}


@pytest.mark.skipif(not os.environ.get("EVERY_NAME"), reason="set EVERY_NAME=1")
@pytest.mark.parametrize("part", range(8))
def test_each_name_in_turn(outcomes, part):
    cases = {name: {"edits": renamed(name)} for name in table.ATTRIBUTES.split()}
    cases |= {name: {"hidden": [name]} for name in NAMES}
    names, failures = list(cases)[part::8], {}
    for name, result in zip(names, outcomes(*(cases[name] for name in names))):
        try:
            assert_botorchs_answers(result)
        except AssertionError as error:
            failures[name] = str(error)[:40] + str(error)[-400:]
    assert not failures, json.dumps(failures, indent=1)
