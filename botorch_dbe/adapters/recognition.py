"""Decides whether a closed form computes the same as one of the caller's objects.

It does if the object behaves as a class that we know, has no hooks or replaced methods, and runs
under GPyTorch's ordinary settings. Otherwise `Unsupported` gives the reason, which ends up in the
report, and a more general evaluator takes over.
"""

from collections.abc import Callable, Collection
from inspect import getattr_static
from typing import Any, TypeVar

import gpytorch.settings
from torch.nn import Module
from torch.nn.modules import module as torch_module

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.table import ATTRIBUTES
from botorch_dbe.errors import Unsupported

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
# What a subclass may define anew: Python's bookkeeping, and what no prediction or fit uses.
_HARMLESS = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__parameters__"),
    *("__abstractmethods__", "_abc_impl", "__firstlineno__", "__static_attributes__", "__repr__"),
    *("__init__", "construct_inputs", "load_state_dict", "_pyro_model_class", "__slotnames__"),
    *("_supports_batched_models", "_supports_cache_root", "_default_sample_shape"),
    *("subset_output", "extra_repr", "__str__", "__getstate__", "__setstate__", "__deepcopy__"),
}
MUST_BE_OFF = (
    compat.propagate_grads,
    compat.fantasize,
    gpytorch.settings.fast_computations.covar_root_decomposition,
    gpytorch.settings.fast_pred_samples,
    gpytorch.settings.prior_mode,
    gpytorch.settings.skip_posterior_variances,
)

T = TypeVar("T")


def describe_failure(name: str, error: Exception) -> str:
    """The report's words for a refusal or an error of the evaluator called `name`."""
    if isinstance(error, Unsupported):
        return str(error)
    if "inference tensor" in str(error).lower():
        raise error  # No fault of the evaluator's: the entry point mends it and calls again.
    if isinstance(error, AttributeError) and error.name in ATTRIBUTES.split():
        compat.tell_once(f"`{error.name}` is gone")
    return f"the {name} evaluator failed ({type(error).__name__}: {str(error)[:200]})"


def with_fallback(
    name: str, fast: Callable[[], T], slow: Callable[[str], T], raises: tuple[Any, ...] = ()
) -> T:
    """`fast()`, or `slow(reason)` if the evaluator `name` refuses, fails, or fails its check.

    If the fault is the user's, their own code raises it again. Errors in `raises` pass at once.
    """
    try:
        return fast()
    except raises:
        raise
    except Exception as error:
        reason = describe_failure(name, error)
    return slow(reason)  # Outside the handler, whose traceback holds on to the attempt's memory.


def alteration(module: Module) -> str | None:
    """How this instance behaves unlike its class, if it does."""
    kind, attributes = type(module), vars(module)
    if any(attributes.get(hooks) for hooks in _HOOKS):
        return f"{kind.__name__} has a hook"
    for name, value in attributes.items():
        if callable(value) and callable(getattr(kind, name, None)):
            return f"{kind.__name__}.{name} is replaced on the instance"
    return None


def learns(module: Module) -> bool:
    """Whether a fit would move any of its parameters."""
    return any(parameter.requires_grad for parameter in module.parameters())


def _behaves_as(kind: type, parent: type) -> bool:
    """Whether a subclass only builds its parent differently, or adds to it."""
    names = {name for one in kind.__mro__ if one not in parent.__mro__ for name in vars(one)}
    return all(
        getattr_static(kind, name) is getattr_static(parent, name, getattr_static(kind, name))
        for name in names - _HARMLESS
    )


def _parent_among(kind: type, kinds: Collection[type]) -> type | None:
    """The nearest class of `kinds` that `kind` is, or derives from and behaves as."""
    parent = next((one for one in kind.__mro__ if one in kinds), None)
    if parent is None or parent is kind:
        return parent
    return parent if _behaves_as(kind, parent) else None


def known_kind(module: Any, kinds: Collection[type]) -> type | None:
    """The one of `kinds` that `module` behaves as, if any."""
    kind = _parent_among(type(module), kinds)
    return None if kind is None or alteration(module) or compat.new_setting(module, kind) else kind


def recognise(module: Any, role: str, kinds: Collection[type]) -> type:
    """As `known_kind`, but raises `Unsupported`. `role` names the object in the message."""
    kind = _parent_among(type(module), kinds)
    if kind is None:
        raise Unsupported(f"no closed form for the {role} {type(module).__name__}")
    if reason := alteration(module) or compat.new_setting(module, kind):
        raise Unsupported(reason)
    return kind


def replaces_only_forward(model: Any, like: type) -> bool:
    """Whether, of all that the class `like` defines, the model's own classes replace `forward`."""
    own = {name for one in type(model).__mro__ if one not in like.__mro__ for name in vars(one)}
    replaced = own - _HARMLESS - {"forward", "num_outputs"}
    return not any(hasattr(like, name) for name in replaced) and not alteration(model)


def has_own_forward(model: Any) -> bool:
    """Whether it is an exact GP with one output and one input, of a class that the user wrote."""
    if not isinstance(model, compat.ExactGP) or not isinstance(model, compat.GPyTorchModel):
        return False
    inputs: Any = model.train_inputs or ()
    if type(model).forward is compat.SingleTaskGP.forward or len(inputs) != 1:
        return False
    return (
        replaces_only_forward(model, compat.SingleTaskGP) and getattr(model, "num_outputs", 1) == 1
    )


def is_plain_standardize(transform: Any) -> bool:
    """Whether an outcome transform is undone by its `means` and `stdvs`, for all outputs."""
    is_standardize = transform is not None and known_kind(transform, [compat.Standardize])
    return bool(is_standardize and transform._outputs is None and transform._is_trained)


def unusual_setting() -> str | None:
    """A global setting under which a posterior is not the one that we compute."""
    for flag in MUST_BE_OFF:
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
