"""The table of what `patch()` replaces in BoTorch, and by what."""

from collections.abc import Callable
from inspect import getmodule, signature
from typing import Any

from botorch import fit
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.optim import initializers, optimize, optimize_homotopy, optimize_mixed
from botorch.utils import sampling
from botorch.utils.multi_objective.box_decompositions.box_decomposition import FastPartitioning
from torch.quasirandom import SobolEngine

from botorch_dbe.acquisition.hypervolume.box_decomposition import partition_space
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.fitting.nuts import fit_fully_bayesian_model_nuts_fused
from botorch_dbe.optim.accelerate import accelerate
from botorch_dbe.optim.alternating import optimize_acqf_mixed_alternating_decoupled as alternate
from botorch_dbe.optim.initializers import with_our_stages
from botorch_dbe.optim.mixed import optimize_acqf_mixed_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.optim.posterior_samples import optimize_posterior_samples
from botorch_dbe.patching.sobol import with_quick_scramble
from botorch_dbe.patching.swap import Function, Swap


def _by(ours: Function) -> Callable[[Function], Function]:
    """If `ours` falls back, it calls BoTorch's function or method by its usual name."""
    return lambda original: ours


def _on_accelerate(original: Function) -> Function:
    """BoTorch's optimizer `original`, with its acquisition functions accelerated."""

    def optimizer(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs.keys() & {"acq_function", "acq_function_list"}:
            kwargs[name] = _accelerated(kwargs[name])
        return original(*map(_accelerated, args[:1]), *args[1:], **kwargs)

    return optimizer


def _with_our_cells(original: Function) -> Function:
    """Our box decomposition, which can fall back on BoTorch's method `original`."""

    def partition(partitioning: Any) -> Any:
        return partition_space(partitioning, original)

    return partition


def _on_one_active_set(original: Function) -> Function:
    """Our `optimize_posterior_samples`, unless a call has arguments that only BoTorch's takes."""
    ours = list(signature(optimize_posterior_samples).parameters)
    its_own = signature(original)

    def optimizer(*args: Any, **kwargs: Any) -> Any:
        bound = its_own.bind(*args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments
        unknown = [name for name in given if name not in ours and given[name] is not None]
        if not unknown:
            return optimize_posterior_samples(**{k: v for k, v in given.items() if k in ours})
        reason = f"only BoTorch's `optimize_posterior_samples` takes `{unknown[0]}`"
        publish(Report(evaluator="autograd", fallback_reason=reason))
        return original(*args, **kwargs)

    return optimizer


def _accelerated(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return list(map(_accelerated, given))
    return accelerate(given) if isinstance(given, AcquisitionFunction) else given


# The owner is the module that defines a function, or the class of a method.
SWAPS = [
    Swap(
        fit,
        "fit_gpytorch_mll",
        _by(fit_gpytorch_mll_fused),
        kind="fit",
        imported_by=getmodule(fit_gpytorch_mll_fused),
    ),
    Swap(
        fit,
        "fit_fully_bayesian_model_nuts",
        _by(fit_fully_bayesian_model_nuts_fused),
        kind="fit",
        imported_by=getmodule(fit_fully_bayesian_model_nuts_fused),
    ),
    Swap(optimize, "optimize_acqf", _by(optimize_acqf_decoupled)),
    Swap(optimize, "optimize_acqf_mixed", _by(optimize_acqf_mixed_decoupled)),
    Swap(optimize, "optimize_acqf_cyclic", _on_accelerate),
    Swap(optimize, "optimize_acqf_discrete", _on_accelerate),
    Swap(optimize, "optimize_acqf_discrete_local_search", _on_accelerate),
    Swap(optimize, "optimize_acqf_list", _on_accelerate),
    Swap(optimize_homotopy, "optimize_acqf_homotopy", _on_accelerate),
    Swap(FastPartitioning, "_partition_space", _with_our_cells, kind=None),
    Swap(optimize_mixed, "optimize_acqf_mixed_alternating", _by(alternate)),
    Swap(initializers, "gen_one_shot_kg_initial_conditions", with_our_stages, kind=None),
    Swap(initializers, "gen_one_shot_hvkg_initial_conditions", with_our_stages, kind=None),
    Swap(sampling, "optimize_posterior_samples", _on_one_active_set),
    Swap(SobolEngine, "_scramble", with_quick_scramble, kind=None),
]
