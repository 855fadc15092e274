"""The table of what `patch()` replaces, and by what."""

from collections.abc import Callable
from inspect import getmodule
from typing import Any

from botorch.acquisition.acquisition import AcquisitionFunction
from torch.quasirandom import SobolEngine

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.box_decomposition import PARTITION_METHOD, with_our_cells
from botorch_dbe.adapters.pruning import with_quick_fronts
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.fitting.nuts import fit_fully_bayesian_model_nuts_fused
from botorch_dbe.optim.accelerate import accelerate
from botorch_dbe.optim.alternating import optimize_acqf_mixed_alternating_decoupled as alternate
from botorch_dbe.optim.discrete import optimize_acqf_discrete_decoupled
from botorch_dbe.optim.initializers import with_our_stages
from botorch_dbe.optim.max_posterior import sample_feasible_maxima, sample_maxima
from botorch_dbe.optim.mixed import optimize_acqf_mixed_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.optim.posterior_samples import optimize_posterior_samples
from botorch_dbe.patching.leave_one_out import with_transformed_features
from botorch_dbe.patching.predictions import with_marginals
from botorch_dbe.patching.sobol import with_quick_scramble
from botorch_dbe.patching.swap import Function, Swap


def _by(ours: Function) -> Callable[[Function], Function]:
    """If `ours` falls back, it calls BoTorch's function or method by its usual name."""
    return lambda original: ours


def _by_importer(owner: str, name: str, ours: Function, kind: str = "search") -> Swap:
    """For `ours` whose module has imported BoTorch's function, to fall back on."""
    return Swap(owner, name, _by(ours), kind, imported_by=getmodule(ours))


def _on_accelerate(original: Function) -> Function:
    """BoTorch's optimizer `original`, with its acquisition functions accelerated."""

    def optimizer(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs.keys() & {"acq_function", "acq_function_list"}:
            kwargs[name] = _accelerated(kwargs[name])
        return original(*map(_accelerated, args[:1]), *args[1:], **kwargs)

    return optimizer


def _accelerated(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return list(map(_accelerated, given))
    return accelerate(given) if isinstance(given, AcquisitionFunction) else given


_FIT, _OPTIMIZE = "botorch.fit", "botorch.optim.optimize"
_INITIALIZERS = "botorch.optim.initializers"
# The classes that define `posterior` for the models that we read.
_PREDICTING = (
    compat.GPyTorchModel,
    compat.BatchedMultiOutputGPyTorchModel,
    compat.ModelListGPyTorchModel,
    compat.MultiTaskGPyTorchModel,
    compat.AbstractFullyBayesianSingleTaskGP,
    compat.SaasFullyBayesianMultiTaskGP,
    compat.EnsembleMapSaasSingleTaskGP,
    compat.ApproximateGPyTorchModel,
    compat.PairwiseGP,
)
_AX_FOLDS = "ax.adapter.cross_validation"
# The owner is the name of the module that defines a function, or the class of a method.
SWAPS = [
    _by_importer(_FIT, "fit_gpytorch_mll", fit_gpytorch_mll_fused, "fit"),
    _by_importer(_FIT, "fit_fully_bayesian_model_nuts", fit_fully_bayesian_model_nuts_fused, "fit"),
    Swap(_OPTIMIZE, "optimize_acqf", _by(optimize_acqf_decoupled)),
    Swap(_OPTIMIZE, "optimize_acqf_mixed", _by(optimize_acqf_mixed_decoupled)),
    Swap(_OPTIMIZE, "optimize_acqf_cyclic", _on_accelerate),
    _by_importer(_OPTIMIZE, "optimize_acqf_discrete", optimize_acqf_discrete_decoupled),
    Swap(_OPTIMIZE, "optimize_acqf_discrete_local_search", _on_accelerate),
    Swap(_OPTIMIZE, "optimize_acqf_list", _on_accelerate),
    Swap("botorch.optim.optimize_homotopy", "optimize_acqf_homotopy", _on_accelerate),
    Swap(compat.FastPartitioning, PARTITION_METHOD, with_our_cells, kind=None),
    Swap("botorch.optim.optimize_mixed", "optimize_acqf_mixed_alternating", _by(alternate)),
    Swap(_INITIALIZERS, "gen_one_shot_kg_initial_conditions", with_our_stages, kind=None),
    Swap(_INITIALIZERS, "gen_one_shot_hvkg_initial_conditions", with_our_stages, kind=None),
    Swap("botorch.utils.sampling", "optimize_posterior_samples", _by(optimize_posterior_samples)),
    Swap(compat.MaxPosteriorSampling, "forward", _by(sample_maxima)),
    Swap(compat.ConstrainedMaxPosteriorSampling, "forward", _by(sample_feasible_maxima)),
    Swap("botorch.utils.multi_objective.pareto", "is_non_dominated", with_quick_fronts, kind=None),
    Swap(SobolEngine, "_scramble", with_quick_scramble, kind=None),
    *(Swap(owner, "posterior", with_marginals, kind=None) for owner in _PREDICTING),
    Swap(_AX_FOLDS, "_build_cv_results", with_transformed_features, kind=None, waits=True),
]
