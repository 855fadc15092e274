"""Wraps means and covariances in a `GPyTorchPosterior`, for BoTorch's own code to use."""

from collections.abc import Sequence

import torch
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

from botorch_dbe.adapters import compat


def as_posterior(
    means: Sequence[Tensor], blocks: Sequence[Tensor], count: int = 1, ensemble: bool = False
) -> compat.GPyTorchPosterior:
    """From independent outputs' means and covariances, laid out as BoTorch's models do.

    If `count` is above 1, the only mean and block are those of as many correlated outputs.
    """
    kind = compat.GaussianMixturePosterior if ensemble else compat.GPyTorchPosterior
    if count > 1:
        mean = means[0].unflatten(-1, (count, -1)).mT
        joint = DenseLinearOperator(blocks[0])
    elif len(means) > 1:
        mean = torch.stack([*means], -1)
        joint = BlockDiagLinearOperator(DenseLinearOperator(torch.stack([*blocks], -3)))
    else:
        return kind(compat.MultivariateNormal(means[0], DenseLinearOperator(blocks[0])))
    return kind(compat.MultitaskMultivariateNormal(mean, joint, interleaved=False))
