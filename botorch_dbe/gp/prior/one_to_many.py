"""Input transforms that turn each point into n_w points, for a risk measure to be taken over.

They map `b x q x d` to `b x (q n_w) x d'`, with the n_w copies of a point next to each other.
"""

from typing import Any

import torch

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback
from botorch_dbe.gp.recognition import Unsupported


def perturbed(transform: Any, xp: Backend, d: int) -> Differentiable:
    """`InputPerturbation` with a fixed set: z = clip(x + w), or clip(x w), for each w in it."""
    columns = list(range(d)) if transform.indices is None else list(transform.indices)
    multiplicative, bounded = transform.multiplicative, transform.bounds is not None

    def spread(given: torch.Tensor, default: float) -> Array:
        result = xp.zeros((len(given), d)) + default
        result[:, columns] = xp.from_torch(given)
        return result

    w = spread(transform.perturbation_set, 1.0 if multiplicative else 0.0)
    if bounded:
        lower = spread(transform.bounds[:1], -torch.inf)
        upper = spread(transform.bounds[1:], torch.inf)

    def step(X: Array) -> tuple[Array, Pullback]:
        moved = X[:, :, None] * w if multiplicative else X[:, :, None] + w
        capped = xp.minimum(moved, upper) if bounded else moved
        Z = xp.maximum(capped, lower) if bounded else moved

        def pullback(by: Array) -> Array:
            # dz/dx is 1, or w. Beyond a bound it is 0, and on one torch takes the mean of the two.
            by = by.reshape(Z.shape)
            if bounded:
                by = by * (1.0 + xp.sign(upper - moved)) * (1.0 + xp.sign(capped - lower)) / 4.0
            return (by * w if multiplicative else by).sum(2)

        return Z.reshape(len(X), -1, d), pullback

    return step


def appended(transform: Any, xp: Backend) -> Differentiable:
    """`AppendFeatures` with a fixed set: z = [x, w], for each w in it."""
    w = xp.from_torch(transform.feature_set)

    def step(X: Array) -> tuple[Array, Pullback]:
        b, q, d = X.shape
        copies = xp.broadcast_to(X[:, :, None], (b, q, len(w), d))
        Z = xp.concatenate([copies, xp.broadcast_to(w, (b, q, *w.shape))], -1)

        def pullback(by: Array) -> Array:
            # Drop the appended features, and add up the copies of each point.
            return by.reshape(Z.shape)[..., :d].sum(2)

        return Z.reshape(b, q * len(w), -1), pullback

    return step


def count_copies(gps: list[Any], d: int) -> int:
    """n_w: into how many points the models' input transforms turn one with `d` features."""
    counts = {_copies(gp, d) for gp in gps}
    if len(counts) > 1:
        raise Unsupported("the list's models turn a point into different numbers of points")
    return counts.pop()


def _copies(gp: Any, d: int) -> int:
    transform = getattr(gp, "input_transform", None)
    if not getattr(transform, "is_one_to_many", False):
        return 1
    # A callable shows the number only when called, so pass a point that the model has seen.
    seen = getattr(gp, "_original_train_inputs", None)
    if seen is None:
        seen = getattr(gp, "model", gp).train_inputs[0]
    if hasattr(gp, "_task_feature"):
        d = gp.num_non_task_features + 1
    point = seen.reshape(-1, seen.shape[-1])[:1, :d]
    with torch.no_grad():
        return gp.transform_inputs(point).shape[-2]
