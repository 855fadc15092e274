"""Refuses joint samples at more points than the memory can hold."""

from typing import Any

import linear_operator.settings
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.argument_checks import require_memory

_MATRICES = 4  # The least number of `q x q` matrices that a Monte Carlo function holds at one time.
MAX_JOINT = 10_000  # Points. Even where more fit, a search would take days.


def require_joint_posterior(argument: str, q: int, acqf: Any) -> None:
    """BoTorch's Monte Carlo functions factorize a GP's covariance at the q points."""
    sample_jointly: Any = (
        compat.SampleReducingMCAcquisitionFunction,
        compat.MultiObjectiveMCAcquisitionFunction,
        compat.qKnowledgeGradient,
    )
    if not isinstance(acqf, sample_jointly) or not _is_botorchs(type(acqf)):
        return
    like = _dense_like(acqf.model)
    if like is None:
        return
    size = _MATRICES * like.element_size() * q**2
    require_memory(argument, like.is_cpu * size)
    if q > MAX_JOINT:
        raise MemoryError(
            f"`{argument}` is too large: each evaluation at {q} points would need at least "
            f"{size / 1e9:,.1f} GB of memory. Ask for at most {MAX_JOINT} points."
        )


def require_covariances(argument: str, model: Any, points: int, count: float) -> None:
    """Raises a `MemoryError` if `model` needs `count` covariances at `points` that cannot fit."""
    like = _dense_like(model)
    if like is not None and like.is_cpu:
        require_memory(argument, int(count * like.element_size() * points**2))


def _dense_like(model: Any) -> Tensor | None:
    """A tensor of a GP in `model` that forms its whole covariance to sample. None if none does."""
    settings = linear_operator.settings
    if settings.ciq_samples.on() or settings.fast_computations.covar_root_decomposition.on():
        return None
    for gp in getattr(model, "models", [model]):
        is_variational = isinstance(gp, compat.SingleTaskVariationalGP)
        kernel: Any = getattr(gp.model if is_variational else gp, "covar_module", None)
        while type(kernel) is compat.ScaleKernel:
            kernel = kernel.base_kernel
        # A kernel of low rank, such as the linear one, brings a prediction strategy of its own.
        is_dense = isinstance(kernel, compat.Kernel) and (
            type(kernel).prediction_strategy is compat.Kernel.prediction_strategy
        )
        if is_dense and _is_botorchs(getattr(gp, "posterior", None)):
            return next(gp.parameters(), None)
    return None


def _is_botorchs(defined: Any) -> bool:
    return str(getattr(defined, "__module__", "")).startswith("botorch.")
