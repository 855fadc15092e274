"""Keeps the q-batches of a one-shot function apart.

BoTorch 0.18 reshapes the fantasies' points without the transposition that this needs: in the
hypervolume knowledge gradient, and in a look-ahead step of several points. So in a batch, a
q-batch's value depends on the points of the others, and only one that comes alone gets its own.
"""

from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.inspection import hypervolume_gradient_mixes_rows
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.adapters.sliced_hypervolume import HYPERVOLUME_KINDS
from botorch_dbe.runtime.gpytorch_lock import modules_of

_KINDS = (*HYPERVOLUME_KINDS, compat.qMultiStepLookahead)


def _mixes(acqf: Any) -> bool:
    """Whether `acqf` has this fault, with the installed BoTorch."""
    if isinstance(acqf, HYPERVOLUME_KINDS):
        return hypervolume_gradient_mixes_rows()
    if not isinstance(acqf, compat.qMultiStepLookahead) or max(acqf.batch_sizes, default=1) == 1:
        return False
    like = torch.zeros(1, 1, device="cpu") if acqf.X_pending is None else acqf.X_pending
    rows = like.new_tensor([0.0, 1.0])[:, None, None]
    trees = rows.expand(2, acqf.get_augmented_q_batch_size(1), like.shape[-1])
    _, *later_steps = acqf.get_multi_step_tree_input_representation(trees)
    return any((points != rows).any() for points in later_steps)


def can_be_arranged(acqf: Any) -> bool:
    """Whether `acqf` mixes its q-batches in the way that `arranged` undoes."""
    return isinstance(acqf, _KINDS) and known_kind(acqf, _KINDS) is not None and _mixes(acqf)


def mixes_anywhere(acqf: Any) -> bool:
    """Whether `acqf`, or a function that it wraps, has the fault."""
    return any(map(_mixes, modules_of(acqf)))


def needs_single_rows(acqf: Any) -> bool:
    """Whether `acqf` may mix them otherwise, as a subclass or as a wrapper."""
    return mixes_anywhere(acqf) and not can_be_arranged(acqf)


def arranged(acqf: Any, X: Tensor) -> Tensor:
    """The candidates and fantasies' points of b q-batches, placed so that each gets its value."""
    b, size, d = X.shape
    q = size - acqf.get_augmented_q_batch_size(0)
    if q < 0:
        return X  # BoTorch raises its error.
    if isinstance(acqf, HYPERVOLUME_KINDS):
        by_fantasy = X[:, q:].unflatten(1, (acqf.num_fantasies, -1)).transpose(0, 1)
        return torch.cat([X[:, :q], by_fantasy.reshape(b, -1, d)], 1)
    candidates, *later_steps = X.split(acqf.get_split_shapes(X)[2], 1)
    parts = [candidates]
    for points, batch_size in zip(later_steps, acqf.batch_sizes):
        by_fantasy = points.unflatten(1, (-1, batch_size)).transpose(0, 1)
        parts.append(by_fantasy.reshape(-1, b, d).transpose(0, 1))
    return torch.cat(parts, 1)
