"""The parts of BoTorch's sampling of starts that we call, and the options that they read."""

from typing import Any

from torch import Tensor

from botorch_dbe.adapters import compat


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
