"""What a fast evaluator may stand in for: exact types, unaltered, under ordinary settings."""

from collections.abc import Collection
from typing import Any

import botorch.settings
import gpytorch.settings
from botorch.models.model import Model
from botorch.models.utils.assorted import fantasize
from torch.nn import Module
from torch.nn.modules import module as torch_module

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_MUST_BE_OFF = (
    botorch.settings.propagate_grads,
    fantasize,
    gpytorch.settings.fast_computations.covar_root_decomposition,
    gpytorch.settings.fast_pred_samples,
    gpytorch.settings.prior_mode,
    gpytorch.settings.skip_posterior_variances,
)


class Unsupported(Exception):
    """The reason why an evaluator does not apply."""


def describe_failure(name: str, error: Exception) -> str:
    if "inference tensor" in str(error).lower():
        raise error  # No fault of the evaluator's: the entry point mends it and calls again.
    return f"the {name} evaluator failed ({type(error).__name__}: {str(error)[:200]})"


def alteration(module: Module) -> str | None:
    """How this instance behaves unlike its class, if it does."""
    kind, attributes = type(module), vars(module)
    if any(attributes.get(hooks) for hooks in _HOOKS):
        return f"{kind.__name__} has a hook"
    for name, value in attributes.items():
        if callable(value) and callable(getattr(kind, name, None)):
            return f"{kind.__name__}.{name} is replaced on the instance"
    return None


def recognise(module: Any, role: str, kinds: Collection[type]) -> None:
    if type(module) not in kinds:
        raise Unsupported(f"no closed form for the {role} {type(module).__name__}")
    if reason := alteration(module):
        raise Unsupported(reason)


def require_sound_roots(acqf: Any) -> None:
    """Where a baseline has no Cholesky root, BoTorch caches one from its eigenvectors.

    Its update then fails, and it samples jointly from a matrix that is singular to round-off.
    Only the function's own arithmetic repeats those samples.
    """
    root = vars(acqf).get("_baseline_L")
    if root is not None and (root.triu(1).any() or not (root.diagonal(0, -2, -1) > 0).all()):
        raise Unsupported("the baseline's covariance is singular")
    for child in acqf.children():
        if not isinstance(child, Model):
            require_sound_roots(child)


def unusual_setting() -> str | None:
    """A global setting under which a posterior is not the one that we compute."""
    for flag in _MUST_BE_OFF:
        if flag.on():
            return f"the setting {flag.__name__} is on"
    # BoTorch turns this one on inside `posterior`, unless the user has set it.
    if gpytorch.settings.fast_pred_var._state is False:
        return "the setting fast_pred_var is off"
    if gpytorch.settings.observation_nan_policy.value() != "ignore":
        return "the setting observation_nan_policy is changed"
    if any(getattr(torch_module, "_global" + hooks) for hooks in _HOOKS):
        return "a global module hook is registered"
    return None
