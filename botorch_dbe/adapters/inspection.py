"""What the pipeline and the evaluators read from private parts of BoTorch's objects.

That includes the parts of its sampling of starts that we call, and the options that they read.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import compat


def is_logarithmic(function: object) -> bool:
    """Whether the function's values are logarithms."""
    return bool(getattr(function, "_log", False))


def copy_logarithmic(function: object, wrapper: object) -> None:
    """Marks `wrapper` as logarithmic if `function` is."""
    vars(wrapper)["_log"] = is_logarithmic(function)


def baseline_root(acqf: object) -> Tensor | None:
    """The cached root of the covariance at the function's baseline, if there is one."""
    return vars(acqf).get("_baseline_L")


def training_inputs(module: Any) -> Tensor | None:
    """Before any input transform. None if `module` has no such inputs."""
    if getattr(module, "_has_transformed_inputs", False):
        return module._original_train_inputs
    inputs = getattr(module, "train_inputs", None)
    return inputs[0] if isinstance(inputs, tuple | list) and inputs else None


@cache
def hypervolume_gradient_mixes_rows() -> bool:
    """Whether the hypervolume knowledge gradient gives a q-batch the fantasies of another."""
    rows = torch.arange(2.0, device="cpu")[:, None, None].expand(2, 3, 1)
    by_fantasy = compat._split_hvkg_fantasy_points(rows, 2, 1)[1]
    return by_fantasy.flatten().tolist() != [0.0, 1.0, 0.0, 1.0]


def shallow_copy(module: Any) -> Any:
    """A copy whose children and buffers can be replaced without a change to `module`."""
    copied = object.__new__(type(module))
    vars(copied).update(vars(module))
    for store in ("_modules", "_buffers", "_parameters"):
        vars(copied)[store] = dict(vars(module)[store])
    return copied


def around_best(acqf: Any, n: int, bounds: Tensor | None, options: dict[str, Any]) -> Tensor | None:
    """`n x d` perturbations of the best observed points, or None if BoTorch finds none."""
    return compat.sample_points_around_best(
        acq_function=acqf,
        n_discrete_points=n,
        sigma=options.get("sample_around_best_sigma", 1e-3),
        bounds=bounds,
        subset_sigma=options.get("sample_around_best_subset_sigma", 0.1),
        prob_perturb=options.get("sample_around_best_prob_perturb"),
    )


def drawn_by_value(values: Tensor, n: int, options: dict[str, Any]) -> Tensor:
    """`n` indices, drawn with replacement and in favour of high `values`."""
    return compat.boltzmann_sample(values, n, options.get("eta", 2.0), replacement=True)


def without_options_for_starts(options: dict[str, Any]) -> dict[str, Any]:
    """Those that BoTorch hands to a `gen_candidates`."""
    return {
        name: value for name, value in options.items() if name not in {*compat.INIT_OPTION_KEYS}
    }
