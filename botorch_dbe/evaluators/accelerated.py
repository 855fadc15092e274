"""The `AcquisitionFunction` that `accelerate` returns.

It lets any of BoTorch's optimizers use the fast evaluators, by calling it like any other function.
It reuses its evaluator only for as long as the function's `Fingerprint` stays the same.
"""

from functools import partial
from typing import Any

import gpytorch
import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.acquisition_info import read_info
from botorch_dbe.adapters.inspection import copy_logarithmic
from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.adapters.recognition import unusual_setting, with_fallback
from botorch_dbe.engine.report import publish
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import Mismatch, check_values, value_scale
from botorch_dbe.evaluators.choice import attempt, choose, report_on
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.evaluators.lean.evaluator import Lean
from botorch_dbe.gp.backend import HOST, as_array
from botorch_dbe.runtime.blas_threads import single_blas_thread
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

# Up to this size a tensor is compared by value: a write through `.data` leaves no other trace.
_SMALL = 4096
_PLAIN = (bool, int, float, str, type(None))
_SETTINGS = (
    gpytorch.settings.min_variance,
    gpytorch.settings.cholesky_jitter,
    gpytorch.settings.variational_cholesky_jitter,
)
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
            fast = partial(self._finite, evaluator, X)
            return with_fallback(evaluator.name, fast, partial(self._by_original, X))

    def _by_original(self, X: Tensor, reason: str) -> Tensor:
        with gpytorch_lock():
            values = called(self.original, X)
        self._adopt(Autograd(self.original, X.dtype, X.device, reason), X)
        return values

    def _finite(self, evaluator: Autograd | Fused, X: Tensor) -> Tensor:
        """Where a value is not finite, the function's own must not be either."""
        if isinstance(evaluator, Fused):
            points = X.reshape(-1, *X.shape[-2:])
            gradient = X.requires_grad and torch.is_grad_enabled()
            values = _ClosedForm.apply(points, evaluator, self.original, gradient)
            values = values.view(X.shape[:-2] or 1)
        else:
            with gpytorch_lock():
                values = called(evaluator.function, X)
        if values.isfinite().all():
            return values
        with gpytorch_lock():
            true = called(self.original, X)
        if (true.isfinite() & ~values.isfinite()).any():
            raise Mismatch(f"the {evaluator.name} evaluator is not finite where the function is")
        return true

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
        return autograd.because("the points and the model differ in dtype")
    try:
        with torch.no_grad():
            true = called(acqf, X)
    except Exception:  # As with a batched model, or a `best_f` for each t-batch.
        return autograd.because("the function takes only the whole batch, in its own shape")
    if true.shape != X.shape[:1]:
        return autograd.because("the function does not give one value per q-batch")
    points, values = as_array(X), as_array(true)
    fast = choose(autograd, points, xp=xp, called=True, one_call=False)

    def checked() -> Autograd | Fused:
        if isinstance(fast, Fused | Lean):
            check_values(fast, autograd, points, values, None, value_scale(acqf, values))
        return fast

    return attempt(fast.name, autograd, checked)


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


class Fingerprint:
    """Equal to another if the module's attributes and GPyTorch's settings are the same."""

    def __init__(self, module: Module) -> None:
        self._marks: list[Any] = [unusual_setting()]
        self._marks += [s.value(dtype) for s in _SETTINGS for dtype in (torch.float, torch.double)]
        self._alive: dict[int, Any] = {}  # So that no identity in the marks can be reused.
        self._add(module)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._marks == other._marks

    def _add(self, value: Any) -> None:
        marks = self._marks
        if isinstance(value, _PLAIN):
            marks.append(value)
            return
        marks.append(id(value))
        if id(value) in self._alive:
            return
        self._alive[id(value)] = value
        if isinstance(value, Tensor):
            marks.append(_tensor_mark(value))
        elif isinstance(value, Module | dict):
            attributes = vars(value) if isinstance(value, Module) else value
            for item in attributes.values():
                if item is not None and not (isinstance(item, dict | set) and not item):
                    self._add(item)
        elif isinstance(value, list | tuple):
            for item in value:
                self._add(item)


def _tensor_mark(tensor: Tensor) -> Any:
    if tensor.is_cpu and tensor.numel() <= _SMALL and tensor.dtype is not torch.bfloat16:
        return tensor.numpy(force=True).tobytes()
    version = None if tensor.is_inference() else tensor._version
    return tensor.data_ptr(), tensor.shape, version
