"""A faster drop-in for BoTorch's `optimize_acqf` and `fit_gpytorch_mll`.

The names in `__all__`, here and in `botorch_dbe.ax` and `botorch_dbe.plots`, are the public API.
Every other module and name is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from botorch_dbe.pickled_names import register_aliases as _register_aliases

if TYPE_CHECKING:
    from botorch_dbe.engine.minimize import minimize_batched
    from botorch_dbe.engine.report import Report, record
    from botorch_dbe.engine.results import RestartResult, StopReason
    from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
    from botorch_dbe.fitting.nuts import fit_fully_bayesian_model_nuts_fused
    from botorch_dbe.optim.accelerate import accelerate
    from botorch_dbe.optim.alternating import optimize_acqf_mixed_alternating_decoupled
    from botorch_dbe.optim.discrete import optimize_acqf_discrete_decoupled
    from botorch_dbe.optim.gen_candidates import gen_candidates_decoupled
    from botorch_dbe.optim.mixed import optimize_acqf_mixed_decoupled
    from botorch_dbe.optim.optimize import optimize_acqf_decoupled
    from botorch_dbe.patching import patch
    from botorch_dbe.runtime.same_as_botorch import same_as_botorch

__all__ = [
    "Report",
    "RestartResult",
    "StopReason",
    "accelerate",
    "fit_fully_bayesian_model_nuts_fused",
    "fit_gpytorch_mll_fused",
    "gen_candidates_decoupled",
    "minimize_batched",
    "optimize_acqf_decoupled",
    "optimize_acqf_discrete_decoupled",
    "optimize_acqf_mixed_alternating_decoupled",
    "optimize_acqf_mixed_decoupled",
    "patch",
    "record",
    "same_as_botorch",
]

# Each name is imported on first use. So users of the engine alone do not wait for torch to load,
# and a program under the runner can set variables such as `OMP_NUM_THREADS` before NumPy loads.
_MODULES = {
    "Report": "engine.report",
    "RestartResult": "engine.results",
    "StopReason": "engine.results",
    "accelerate": "optim.accelerate",
    "fit_fully_bayesian_model_nuts_fused": "fitting.nuts",
    "fit_gpytorch_mll_fused": "fitting.fit",
    "gen_candidates_decoupled": "optim.gen_candidates",
    "minimize_batched": "engine.minimize",
    "optimize_acqf_decoupled": "optim.optimize",
    "optimize_acqf_discrete_decoupled": "optim.discrete",
    "optimize_acqf_mixed_alternating_decoupled": "optim.alternating",
    "optimize_acqf_mixed_decoupled": "optim.mixed",
    "patch": "patching",
    "record": "engine.report",
    "same_as_botorch": "runtime.same_as_botorch",
}

_register_aliases()


def load_ipython_extension(ipython: object) -> None:
    """IPython calls this for `%load_ext botorch_dbe`, which is `patch()` for a notebook."""
    from botorch_dbe.patching.switch import notebook_patch

    notebook_patch.__enter__()


def unload_ipython_extension(ipython: object) -> None:
    """IPython calls this for `%unload_ext botorch_dbe`: that patch ends, with its summary."""
    from botorch_dbe.patching.switch import notebook_patch

    notebook_patch.undo()
    print(notebook_patch.summary())


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
