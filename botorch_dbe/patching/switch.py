"""`patch()` and its handle. BoTorch's functions are redirected as long as any patch is on."""

from contextlib import ExitStack
from threading import RLock
from typing import Self

from botorch_dbe.patching.swap import Swap

_lock = RLock()
_active: set["Patch"] = set()
_applied = ExitStack()


class Patch:
    """What `patch()` returns. It ends with its `with` block, or with `undo()`."""

    def __enter__(self) -> Self:
        # This loads torch. Under the runner that starts another patch, so it comes before the lock.
        from botorch_dbe.patching.table import SWAPS

        with _lock:
            if not _active:
                _apply(SWAPS)
            _active.add(self)
        return self

    def __exit__(self, *error: object) -> None:
        self.undo()

    def undo(self) -> None:
        """End this patch. BoTorch is itself again once all have ended. A repeat does nothing."""
        with _lock:
            _active.discard(self)
            if not _active:
                _applied.close()

    def __repr__(self) -> str:
        return f"<botorch_dbe patch, {'on' if self in _active else 'undone'}>"


# The patch that `%load_ext botorch_dbe` turns on.
notebook_patch = Patch()


def patch() -> Patch:
    """Switch BoTorch's optimizers and fits to ours, in every thread of this process.

    It takes effect at once, before or after a framework is imported. Optimizers that we do not
    replace run on `accelerate`. Patches nest, and may end in any order.

    Returns:
        A handle. The patch lasts until the handle's `with` block ends or its `undo()` is called.

    Example:
        >>> import torch
        >>> from botorch.fit import fit_gpytorch_mll
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> from botorch_dbe import patch, record
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(dim=-1, keepdim=True))
        >>> with patch(), record() as reports:
        ...     mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> reports[0].evaluator
        'fused'
    """
    return Patch().__enter__()


def _apply(swaps: list[Swap]) -> None:
    """Apply all of `swaps`, or none if one fails."""
    with ExitStack() as stack:
        for swap in swaps:
            stack.enter_context(swap.applied())
        _applied.push(stack.pop_all())
