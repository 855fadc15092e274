"""The switch that makes searches and fits take BoTorch's starts and steps, and no others."""

import os
from typing import Self

_VARIABLE = "BOTORCH_DBE_SAME_AS_BOTORCH"
_active: set["SameAsBoTorch"] = set()


class SameAsBoTorch:
    """What `same_as_botorch()` returns. It ends with its `with` block, or with `undo()`."""

    def __enter__(self) -> Self:
        _active.add(self)
        return self

    def __exit__(self, *error: object) -> None:
        self.undo()

    def undo(self) -> None:
        """End this handle. The defaults return once all have ended. A repeat does nothing."""
        _active.discard(self)

    def __repr__(self) -> str:
        return f"<botorch_dbe same_as_botorch, {'on' if self in _active else 'undone'}>"


def same_as_botorch() -> SameAsBoTorch:
    """Take BoTorch's starts and steps and no others, in every thread of this process.

    Searches and fits stay fast, and give the answers of release 0.3 for a seed. Handles nest, and
    may end in any order. `BOTORCH_DBE_SAME_AS_BOTORCH=1` in the environment does the same for a
    script and its worker processes.

    Returns:
        A handle. It lasts until its `with` block ends or its `undo()` is called.

    Example:
        >>> import torch
        >>> from botorch.acquisition import LogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import optimize_acqf_decoupled, record, same_as_botorch
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = LogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> with same_as_botorch(), record() as reports:
        ...     result = optimize_acqf_decoupled(acqf, bounds, q=1, num_restarts=4, raw_samples=64)
        >>> len(reports[0].restarts), len(reports[0].added_restarts)
        (4, 0)
    """
    return SameAsBoTorch().__enter__()


def follows_botorch() -> bool:
    """Whether a handle or the environment variable is on."""
    value = os.environ.get(_VARIABLE, "")
    if value not in ("", "0", "1"):
        raise ValueError(f"`{_VARIABLE}` is {value!r}. Set it to 1 or 0, or unset it.")
    return bool(_active) or value == "1"
