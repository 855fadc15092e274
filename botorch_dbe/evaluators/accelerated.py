"""The `AcquisitionFunction` that `accelerate` returns.

It lets any of BoTorch's optimizers use the fast evaluators, by calling it like any other function.
"""

from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.acquisition_info import read_info
from botorch_dbe.adapters.inspection import copy_logarithmic
from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.adapters.recognition import describe_failure
from botorch_dbe.engine.report import publish
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import objection, value_scale
from botorch_dbe.evaluators.choice import choose, report_on
from botorch_dbe.evaluators.fingerprint import Fingerprint
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.lean.evaluator import Lean
from botorch_dbe.gp.backend import HOST, as_array
from botorch_dbe.runtime.blas_threads import single_blas_thread
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_CHECKED_POINTS = 8


def unwrap(acqf: Any) -> Any:
    """The caller's own function, if `acqf` came from `accelerate`, and otherwise `acqf`."""
    return acqf.original if isinstance(acqf, Accelerated) else acqf


class Accelerated(AcquisitionFunction):
    """Computes what `original` does, and reads and sets its attributes there."""

    _chosen: tuple[Any, Any]  # The `_conditions` under which an evaluator was chosen, and that.

    def __init__(self, original: AcquisitionFunction) -> None:
        Module.__init__(self)
        self._modules["original"] = original
        vars(self)["_chosen"] = None, None
        copy_logarithmic(original, self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_modules" not in vars(self):
            raise AttributeError(name)
        original = self._modules["original"]
        return original if name == "original" else getattr(original, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self.original, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """BoTorch and Ax choose their starts and options by `isinstance`."""
        return type(self.original)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Accelerated, (self.original,)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.original.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        if not isinstance(X, Tensor) or X.ndim < 2 or not X.numel():
            return self.original(X)
        with single_blas_thread:
            with gpytorch_lock():
                evaluator = self._evaluator(X.reshape(-1, *X.shape[-2:]))
                if type(evaluator) is Autograd:
                    return called(self.original, X)
            try:
                values = self._fast(evaluator, X)
                if values.isfinite().all():
                    return values
                reason = f"the {evaluator.name} evaluator is not finite where the function is"
            except Exception as error:
                reason = describe_failure(evaluator.name, error)
                values = None
            with gpytorch_lock():
                true = called(self.original, X)
        if values is None or (true.isfinite() & ~values.isfinite()).any():
            self._adopt(Autograd(self.original, X.dtype, X.device, reason), X)
        return true

    def _fast(self, evaluator: Autograd | Fused, X: Tensor) -> Tensor:
        if not isinstance(evaluator, Fused):
            with gpytorch_lock():
                return called(evaluator.function, X)
        points = X.reshape(-1, *X.shape[-2:])
        gradient = X.requires_grad and torch.is_grad_enabled()
        values = _ClosedForm.apply(points, evaluator, self.original, gradient)
        return values.view(X.shape[:-2] or 1)

    def _evaluator(self, X: Tensor) -> Autograd | Fused:
        """The cached evaluator, or a new one if the function or the kind of points has changed."""
        conditions, evaluator = self._chosen
        if conditions == self._conditions(X):
            return evaluator
        with torch.inference_mode(False):
            evaluator = _checked_evaluator(self.original, X.detach())
            return self._adopt(evaluator, X)

    def _adopt(self, evaluator: Autograd | Fused, X: Tensor) -> Autograd | Fused:
        """Report `evaluator`, and cache it for points like X."""
        publish(report_on(evaluator))
        self._chosen = self._conditions(X), evaluator
        return evaluator

    def _conditions(self, X: Tensor) -> tuple[Any, ...]:
        """An evaluator may be used again while the kind of points and the function are the same."""
        place = HOST
        if not X.is_cpu:  # The raw samples may be worth the device where a search is not.
            info = read_info(self.original, X.shape[-1], X.dtype, X.device)
            place = info.backend(X.shape[:-1].numel()).device
        return X.shape[-2:], X.dtype, X.device, place, Fingerprint(self.original)


def _checked_evaluator(acqf: Any, X: Tensor) -> Autograd | Fused:
    """The fastest evaluator that applies if it agrees with `acqf` at X, and otherwise autograd."""
    autograd = Autograd(acqf, X.dtype, X.device, rows_apart=False)  # A view computes as acqf does.
    info = read_info(acqf, X.shape[-1], X.dtype, X.device)
    xp, X = info.backend(X.shape[:-1].numel()), X[:_CHECKED_POINTS]
    if info.dtype != X.dtype:
        return replace(autograd, reason="the points and the model differ in dtype")
    try:
        with torch.no_grad():
            true = called(acqf, X)
    except Exception:  # As with a batched model, or a `best_f` for each t-batch.
        return replace(autograd, reason="the function takes only the whole batch, in its own shape")
    if true.shape != X.shape[:1]:
        return replace(autograd, reason="the function does not give one value per q-batch")
    points, values = as_array(X), as_array(true)
    fast = choose(autograd, points, xp=xp, called=True, one_call=False)
    if not isinstance(fast, Fused | Lean):
        return fast
    mismatch = objection(fast, autograd, points, values, None, value_scale(acqf, values))
    return fast if mismatch is None else replace(autograd, reason=mismatch.reason)


class _ClosedForm(torch.autograd.Function):
    """A fused evaluator as one node of the caller's autograd graph."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, fused: Fused, original: Any, gradient: bool) -> Tensor:
        xp = fused.xp
        chunks = X.split(fused.chunk_size(None))
        values, gradients = zip(*(fused.on_device(xp.from_torch(one), gradient) for one in chunks))
        if gradient:
            ctx.original = original
            ctx.save_for_backward(X, xp.for_model(xp.concatenate(gradients)).to(X))
        return xp.for_model(xp.concatenate(values)).to(X.dtype)

    @staticmethod
    def backward(ctx: Any, by_values: Tensor) -> tuple[Tensor, None, None, None]:
        X, gradients = ctx.saved_tensors
        # Only the function itself has a second derivative.
        create_graph = torch.is_grad_enabled()
        if not create_graph and gradients.isfinite().all():
            return by_values[:, None, None] * gradients, None, None, None
        with gpytorch_lock(), torch.enable_grad():
            X = X if create_graph else X.detach().requires_grad_()
            (by_X,) = torch.autograd.grad(ctx.original(X), X, by_values, create_graph=create_graph)
        return by_X, None, None, None
