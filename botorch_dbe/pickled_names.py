"""The modules that users' pickles name, for functions and classes that now live elsewhere.

A pickle holds a function or a class by its module's name. So a saved `functools.partial` of an
optimizer, or a saved result of `accelerate`, opens only if that module can still be imported.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# By the name in a pickle: the module and the name of today, both within this package.
_MOVED = {
    "acceleration.accelerate": "optim.accelerate.accelerate",
    "acceleration._Accelerated": "evaluators.accelerated.Accelerated",
    "alternating.optimize_acqf_mixed_alternating_decoupled": (
        "optim.alternating.optimize_acqf_mixed_alternating_decoupled"
    ),
    "candidates.gen_candidates_decoupled": "optim.gen_candidates.gen_candidates_decoupled",
    "fit.fit_gpytorch_mll_fused": "fitting.fit.fit_gpytorch_mll_fused",
    "fit.fit_once": "fitting.fit.fit_once",
    "mixed.optimize_acqf_mixed_decoupled": "optim.mixed.optimize_acqf_mixed_decoupled",
    "optimize.optimize_acqf_decoupled": "optim.optimize.optimize_acqf_decoupled",
}


class _Alias(ModuleType):
    """It imports nothing until one of its names is asked for."""

    def __getattr__(self, name: str) -> Any:
        package, _, module = self.__name__.rpartition(".")
        if f"{module}.{name}" not in _MOVED:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        new_module, _, new_name = _MOVED[f"{module}.{name}"].rpartition(".")
        return getattr(import_module(f"{package}.{new_module}"), new_name)


def register_aliases() -> None:
    for moved in _MOVED:
        name = f"{__package__}.{moved.partition('.')[0]}"
        sys.modules.setdefault(name, _Alias(name))
