"""Moments as one of BoTorch's posteriors."""

from collections.abc import Sequence

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor


def as_posterior(means: Sequence[Tensor], blocks: Sequence[Tensor]) -> GPyTorchPosterior:
    """From independent outputs' means and covariances, laid out as BoTorch's models do."""
    if len(means) == 1:
        return GPyTorchPosterior(MultivariateNormal(means[0], DenseLinearOperator(blocks[0])))
    joint = BlockDiagLinearOperator(DenseLinearOperator(torch.stack([*blocks], -3)))
    return GPyTorchPosterior(
        MultitaskMultivariateNormal(torch.stack([*means], -1), joint, interleaved=False)
    )
