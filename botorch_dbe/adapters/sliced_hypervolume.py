"""Hypervolumes of many points, by slices and not by subsets.

BoTorch sums over all subsets of the q points. The hypervolume knowledge gradient has q = 10 by
default, so those 1,023 terms would outweigh all that a lean model saves.
"""

from functools import partial
from typing import Any
from weakref import proxy  # A copy that held itself would keep its arrays until the collector ran.

import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import known_kind

HYPERVOLUME_KINDS = (
    compat.qHypervolumeKnowledgeGradient,
    compat.qMultiFidelityHypervolumeKnowledgeGradient,
)


def hypervolume(gains: Tensor) -> Tensor:
    """The volume of the union of the boxes from 0 to each of `batch x q x m` points that are ≥ 0.

    Order the points by their last coordinate, from the top. Between the heights of the k-th point
    and the next, the union's cross-section is the union of the first k boxes' cross-sections.
    """
    q, m = gains.shape[-2:]
    heights, order = gains[..., -1].sort(-1, descending=True)
    if m == 1:
        return heights[..., 0]
    thickness = heights - torch.nn.functional.pad(heights[..., 1:], (0, 1))
    others = gains[..., :-1].take_along_dim(order[..., None], -2)
    if m == 2:
        sections = others[..., 0].cummax(-1).values
    else:
        first_k = gains.new_ones(q, q).tril()[..., None]
        sections = hypervolume(first_k * others[..., None, :, :])
    return (thickness * sections).sum(-1)


def _pays(q: int, m: int) -> bool:
    """Whether slices take fewer terms than subsets."""
    return q ** (m - 2) <= 2 ** (q - 1)


def goes_by_slices(acqf: Any) -> bool:
    """Whether slices serve this hypervolume knowledge gradient."""
    plain = not acqf._log and not compat.is_ensemble(acqf.model)
    return plain and _pays(acqf.num_pareto, len(acqf.ref_point))


def use_slices(original: Any, copied: Any) -> None:
    """Give `copied`, the lean copy of the module `original`, methods that go by slices."""
    if known_kind(original, HYPERVOLUME_KINDS):
        if goes_by_slices(original):
            vars(copied)["forward"] = partial(_knowledge_gradient, proxy(copied))
    elif known_kind(original, [compat.qExpectedHypervolumeImprovement]):
        shared_cells = original.cell_lower_bounds.ndim == 2
        if original.constraints is None and shared_cells:
            vars(copied)["_compute_qehvi"] = partial(_improvement, proxy(copied))


def _improvement(acqf: Any, samples: Tensor, X: Tensor | None = None) -> Tensor:
    """qEHVI's mean over `samples` of the volume that the q points cover in all cells."""
    if not _pays(samples.shape[-2], len(acqf.ref_point)):
        return acqf.__class__._compute_qehvi(acqf, samples, X)
    objectives = acqf.objective(samples, X=X)[..., None, :, :]  # ... x cells x q x m
    lower, upper = acqf.cell_lower_bounds[:, None], acqf.cell_upper_bounds[:, None]
    return hypervolume((objectives.minimum(upper) - lower).clamp_min(0.0)).sum(-1).mean(0)


def _knowledge_gradient(acqf: Any, X: Tensor) -> Tensor:
    """The mean over fantasies of the hypervolume at each fantasy's own points.

    It serves what the closed form does not, such as a sampled hypervolume or any objective.
    """
    X = X if X.ndim > 2 else X[None]
    candidates, own = compat._split_hvkg_fantasy_points(X, acqf.num_fantasies, acqf.num_pareto)
    mask = acqf.construct_evaluation_mask(candidates)
    observed = candidates
    if acqf.X_pending is not None:
        observed = torch.cat([candidates, compat.match_batch_shape(acqf.X_pending, candidates)], -2)
    fantasy = acqf.model.fantasize(observed, acqf.sampler, evaluation_mask=mask)
    if getattr(acqf, "project", None) is not None:
        own = acqf.project(own)
    posterior = fantasy.posterior(own)
    samples = posterior.mean[None] if acqf.use_posterior_mean else acqf.inner_sampler(posterior)
    gains = covered(acqf, samples, own).mean(0)  # fantasies x b
    if acqf.current_value is not None:
        gains = gains - acqf.current_value
    return mean_utility(acqf, gains, candidates)


def covered(acqf: Any, samples: Tensor, X: Tensor | None = None) -> Tensor:
    """The hypervolume of `... x num_pareto x m` outcomes at X, after the function's objective."""
    objectives = samples if acqf.objective is None else acqf.objective(samples, X=X)
    return hypervolume((objectives - acqf.ref_point).clamp_min(0.0))


def mean_utility(acqf: Any, gains: Tensor, candidates: Tensor) -> Tensor:
    """Any knowledge gradient's `b` values, from its `num_fantasies x b` gains and their costs."""
    if acqf.cost_aware_utility is None:
        return gains.mean(0)
    keywords = {"sampler": acqf.cost_sampler}
    if isinstance(acqf, HYPERVOLUME_KINDS):
        keywords["X_evaluation_mask"] = acqf.X_evaluation_mask
    return acqf.cost_aware_utility(X=candidates, deltas=gains, **keywords).mean(0)
