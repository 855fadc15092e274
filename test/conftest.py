import gc
import os
import sys
import warnings

import pytest
import torch
from helpers import BEFORE_0_17, BEFORE_0_18, COUPLES
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from botorch_dbe.adapters import compat
from botorch_dbe.errors import SearchWarning

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    phases=[Phase.explicit, Phase.generate],  # Most inputs are seeds, which do not shrink.
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=500)
settings.load_profile("seeded")

# Tests run side by side on small tensors: threads would only compete.
torch.set_num_threads(1)
threadpool_limits(1)
os.environ["OMP_NUM_THREADS"] = "1"

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")

# Tests that compare with what a BoTorch may lack: {(whether this one does, what): test names}.
NEEDS_BOTORCH = {
    (BEFORE_0_18, "`return_acq_values`"): [
        "test_mixed.py::test_same_as_botorch[cpu-log_ei-1-arguments2]",
        "test_mixed.py::test_same_as_botorch[cuda-log_ei-1-arguments2]",
        "test_optimize.py::test_arguments[no values]",
        "test_optimize.py::test_signatures[optimize_acqf_decoupled-optimize_acqf]",
        "test_optimize.py::test_signatures[optimize_acqf_mixed_decoupled-optimize_acqf_mixed]",
    ],
    (BEFORE_0_18, "the usual shapes when all features are fixed"): [
        "test_optimize.py::test_all_fixed_batch",
        "test_optimize.py::test_arguments[all fixed]",
        "test_optimize.py::test_arguments[all fixed, all restarts]",
    ],
    (COUPLES, "a solver for each restart"): [
        "test_benchmarks.py::test_speed_as_json_table_and_chart",
        "test_changes.py::test_all_names_are_gone_at_once",
        "test_changes.py::test_functions_and_classes_gain_arguments_and_methods",
        "test_changes.py::test_names_are_renamed_or_gone",
        "test_native.py::test_a_sequential_batch_and_patch_make_their_cells_with_the_loops",
        *(
            f"test_entropy.py::test_whole_searches_end_where_botorchs_do[{name}]"
            for name in ("JES", "MES, pending", "LogNEI")
        ),
        "test_mixed.py::test_same_as_botorch[cpu-q_log_ei-2-arguments5]",
        *(
            f"test_optimize.py::test_arguments[{name}]"
            for name in ("tutorial", "eta", "fixed per restart")
        ),
        "test_optimize.py::test_nonnegative_functions_take_botorchs_starts",
        "test_optimize.py::test_sequential",
        "test_optimize.py::test_joint",
        "test_optimize.py::test_one_shot",
    ],
    (BEFORE_0_17, "an error for every unknown task"): [
        "test_choice.py::test_an_unknown_task_gets_botorchs_error"
    ],
    (BEFORE_0_17, "the points in a posterior transform"): [
        "test_batched_posterior.py::test_a_posterior_transform_gets_the_points_as_the_model_passes_them"
    ],
    (BEFORE_0_17, "NumPyro"): [
        "test_docs.py::test_examples[fit.md]",
        "test_patch.py::test_real_calls_through_wrappers_on_every_function",
        "test_patch.py::test_the_tally_counts_fully_bayesian_fits_and_their_fallback",
    ],
    (BEFORE_0_18, "the transforms that Ax 1.3 imports"): [
        "test_docs.py::test_examples[ax.md]",
        "test_docs.py::test_examples[noiseless.md]",
    ],
}


def pytest_collection_modifyitems(items):
    for (lacks, what), names in NEEDS_BOTORCH.items():
        if lacks:
            for item in items:
                if {f"{item.path.name}::{one}" for one in (item.name, item.originalname)} & {
                    *names
                }:
                    item.add_marker(pytest.mark.skip(f"this BoTorch lacks {what}"))


def pytest_collection_finish():
    """The collector need not search the half million objects of the imports again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _later_imports_are_frozen():
    """The same for a framework that a test imports."""
    before = len(sys.modules)
    yield
    if len(sys.modules) > before + 100:
        gc.collect()
        gc.freeze()


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return torch.device("cuda:0" if request.param == "cuda" else "cpu")


@pytest.fixture(autouse=True)
def _same_as_botorch(request, monkeypatch):
    """By the variable, so that it holds in the processes that a marked test starts too."""
    marked = request.node.get_closest_marker("same_as_botorch")
    monkeypatch.setenv("BOTORCH_DBE_SAME_AS_BOTORCH", "1" if marked else "0")


@pytest.fixture(autouse=True)
def _default_dtype():
    """BayBE and Xopt change it for the whole process, and with it later tests' random numbers."""
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def _seeded_and_strict(caplog):
    """A mismatch of evaluators, or a failed search, fails any test that does not expect it."""
    torch.manual_seed(0)
    compat.tell_once.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error", SearchWarning)
        yield
    # The guard would otherwise hide an attribute or a name of BoTorch's that we have misspelt.
    signs = "has changed", "the installed BoTorch or GPyTorch has no"
    messages = [one.message for one in caplog.get_records("call")]
    assert not [message for message in messages if any(sign in message for sign in signs)]
