"""The drop-in for `botorch.fit.fit_gpytorch_mll`.

BoTorch's own function still runs the retries and the rollback. We pass it our optimizer, and call
it again without ours if that cannot fit the model.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from time import perf_counter
from typing import Any

import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.fit import fit_gpytorch_mll

from botorch_dbe.adapters.compat import (
    ModelListGP,
    SumMarginalLogLikelihood,
    fit_gpytorch_mll_scipy,
)
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.likelihood.reading import kind_of_loss
from botorch_dbe.adapters.likelihood.side_effects import require_plain_gradients, require_repeatable
from botorch_dbe.adapters.module_state import restored_on_error
from botorch_dbe.adapters.recognition import known_kind, with_fallback
from botorch_dbe.engine.report import Report, publish, reporting_only_to
from botorch_dbe.errors import NotALikelihoodError, SearchWarning, Unsupported, warn
from botorch_dbe.fitting.model_fit import WrongLoss
from botorch_dbe.fitting.optimizer import FusedOptimizer
from botorch_dbe.runtime.gpytorch_lock import modules_of
from botorch_dbe.runtime.grad_mode import with_gradients


@replaces(fit_gpytorch_mll, "fit")
def fit_gpytorch_mll_fused(
    mll: Any,
    closure: Callable[[], Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    """Fit a model's hyperparameters in place. It replaces BoTorch's `fit_gpytorch_mll`.

    It minimizes the same loss from the same start, with BoTorch's retries and rollback, but in the
    logarithms of positive hyperparameters. A fit that starts far from the data's scale, or explains
    nothing, is tried from a few other starts. What has no closed form goes to BoTorch's own fit,
    and `record()` tells why.

    Args:
        mll: The marginal log likelihood of the model.
        closure: A function that returns a loss and its gradients, to use in place of `mll`'s.
            BoTorch then fits.
        optimizer: An optimizer to use in place of L-BFGS-B. BoTorch then fits.
        closure_kwargs: Keywords for `closure`. BoTorch then fits.
        optimizer_kwargs: L-BFGS-B's `options`, and `timeout_sec`. With others, BoTorch fits.
        **kwargs: Keywords for BoTorch's retries, such as `max_attempts`.

    Returns:
        `mll`, in eval mode if the fit has succeeded.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> from botorch_dbe import fit_gpytorch_mll_fused
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(dim=-1, keepdim=True))
        >>> mll = fit_gpytorch_mll_fused(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.training
        False
    """
    if not hasattr(mll, "model"):
        raise NotALikelihoodError(
            f"`mll` is a {type(mll).__name__}. Pass a marginal log likelihood, such as "
            "`ExactMarginalLogLikelihood(model.likelihood, model)`."
        )
    if vars(mll.model).get("custom_fit") is fit_once:
        del mll.model.custom_fit
    began = perf_counter()
    given = optimizer_kwargs or {}
    has_closure = closure or closure_kwargs or kwargs.get("data_loader") is not None
    refusal = _unsupported_argument(has_closure, optimizer, given)
    ours, reasons = FusedOptimizer(), [refusal] if refusal else []
    if not refusal:
        ours.limit(given)

    def by_botorch(one: Any, optimizer: Any = optimizer) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            return fit_gpytorch_mll(
                one, closure, optimizer, closure_kwargs, optimizer_kwargs, **kwargs
            )

    def noted(slow: Callable[[], Any], reason: str) -> Any:
        reasons.append(reason)
        return slow()

    def fit(one: Any) -> Any:
        if _pursues_relevance(one.model):
            return by_botorch(one, attempt)
        retried = partial(fit_gpytorch_mll, one, optimizer=ours, **kwargs)  # It rolls back.
        fused = partial(_fused, one, ours, given, retried)
        return with_fallback(
            "fused", fused, partial(noted, partial(by_botorch, one)), (SearchWarning,)
        )

    def attempt(one: Any, closure: None = None, **inner: Any) -> Any:
        """Ours or BoTorch's, for a routine that makes many fits with options of its own."""

        def fused() -> Any:
            with restored_on_error(one):
                return _fused(one, ours, inner, partial(ours, one))

        slow = partial(fit_gpytorch_mll_scipy, one, **inner)
        return with_fallback("fused", fused, partial(noted, slow), (SearchWarning,))

    try:
        if refusal:
            return by_botorch(mll)
        if not _is_model_list(mll):
            return fit(mll)
        mll.train()
        if given.get("timeout_sec") is None:  # Otherwise each member has the whole time to itself.
            _solve_together(ours, mll.mlls)
        members = [fit(one) for one in mll.mlls]
        return mll if any(one.training for one in members) else mll.eval()
    finally:
        publish(_report(mll, ours, reasons, perf_counter() - began))


def fitting_for_ax() -> AbstractContextManager[None]:
    """Only `record(ax_fits=True)` sees these fits: programs count on one report for each search."""
    return reporting_only_to(lambda recorder: recorder.ax_fits)


def fit_once(mll: Any, **kwargs: Any) -> Any:
    """A model's `custom_fit` hook, which sends BoTorch's next fit to ours and is then removed."""
    with fitting_for_ax():
        return fit_gpytorch_mll_fused(mll, **kwargs)


def _unsupported_argument(closure: Any, optimizer: Any, given: dict[str, Any]) -> str | None:
    """Why the arguments leave the fit to BoTorch, or None. `given` is `optimizer_kwargs`."""
    if closure:
        return "the fit has a closure or a data loader of its own"
    if optimizer not in (None, fit_gpytorch_mll_scipy):
        return "the fit has an optimizer of its own"
    supported = {"options", "timeout_sec"}
    if given.get("method") == "L-BFGS-B":
        supported.add("method")
    for name, value in given.items():
        if name not in supported and value is not None:
            return f"`optimizer_kwargs` has {name!r}"
    return None


def _require_plain(mll: Any) -> None:
    """Raise `Unsupported` unless we know the loss, and no hook or side effect changes it."""
    kind_of_loss(mll)
    hooks = (
        (mll.model, "custom_fit"),
        (mll.model, "compute_custom_loss"),
        (mll, "compute_custom_loss"),
    )
    for owner, name in hooks:
        if hasattr(owner, name):
            raise Unsupported(f"{type(owner).__name__} has a `{name}`")
    require_plain_gradients(mll)
    with_gradients(lambda: require_repeatable(mll))


def _pursues_relevance(model: Any) -> bool:
    """Whether its `custom_fit` is BoTorch's search for outliers, which takes an `optimizer`."""
    routine = getattr(getattr(model, "custom_fit", None), "__func__", None)
    return getattr(routine, "__qualname__", None) == "RobustRelevancePursuitMixin.custom_fit"


def _is_model_list(mll: Any) -> bool:
    summed = known_kind(mll, [SumMarginalLogLikelihood]) and isinstance(mll.model, ModelListGP)
    return bool(summed) and not hasattr(mll.model, "custom_fit")


def _solve_together(ours: FusedOptimizer, mlls: Any) -> None:
    """Run the first attempts of a model list's members as one batch.

    Members that share a parameter are left alone: BoTorch starts each from the result of the last.
    """
    parameters = [id(one) for mll in mlls for one in mll.parameters() if one.requires_grad]
    if len(set(parameters)) < len(parameters):
        return
    with suppress(Exception):  # Each member's own fit then meets the cause, and reports it.
        for mll in mlls:
            _require_plain(mll)
        with_gradients(lambda: ours.prepare(mlls))


def _fused(mll: Any, ours: FusedOptimizer, limits: dict[str, Any], fit: Callable[[], Any]) -> Any:
    """Runs our `fit` of `mll`, if we know its loss. A wrong loss gets a warning."""
    _require_plain(mll)
    ours.limit(limits)
    try:
        return with_gradients(fit)
    except WrongLoss as error:
        warn(f"At the fitted parameters {error}. Fitting again with BoTorch.", SearchWarning)
        raise
    except ModelFittingError:
        raise Unsupported("every attempt of the fused fit failed") from None


def _report(mll: Any, ours: FusedOptimizer, reasons: list[str], seconds: float) -> Report:
    devices = [one.device.type for module in modules_of(mll) for one in module.parameters(False)]
    placement = {"device": devices[0]} if reasons and devices else {} if reasons else ours.placement
    return Report(
        kind="fit",
        evaluator="autograd" if reasons else "fused",
        fallback_reason="; ".join(dict.fromkeys(reasons)) or None,
        batch_sizes=ours.batch_sizes,
        timings={"fit": seconds},
        restarts=ours.results,
        rescue_gain=sum(ours.rescue_gains) if ours.rescue_gains and not reasons else None,
        **placement,
    )
