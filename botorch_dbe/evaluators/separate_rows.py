"""Keeps the q-batches of a hypervolume knowledge gradient apart.

BoTorch 0.18 reshapes the fantasies' points from `b x (fantasies · points) x d` to
`fantasies x b x points x d` without a transposition. So in a batch, a q-batch's value depends on
the points of the others, and only a q-batch that comes alone gets its own value.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import known
from botorch_dbe.gp.recognition import known_kind
from botorch_dbe.runtime.gpytorch_lock import modules_of

KINDS = (known.qHypervolumeKnowledgeGradient, known.qMultiFidelityHypervolumeKnowledgeGradient)


@cache
def botorch_mixes() -> bool:
    """Whether the installed BoTorch has this fault."""
    rows = torch.arange(2.0, device="cpu")[:, None, None].expand(2, 3, 1)
    by_fantasy = known._split_hvkg_fantasy_points(rows, 2, 1)[1]
    return by_fantasy.flatten().tolist() != [0.0, 1.0, 0.0, 1.0]


def can_be_arranged(acqf: Any) -> bool:
    """Whether `acqf` mixes its q-batches in the way that `arranged` undoes."""
    return isinstance(acqf, KINDS) and known_kind(acqf, KINDS) is not None and botorch_mixes()


def needs_single_rows(acqf: Any) -> bool:
    """Whether `acqf` may mix them otherwise, as a subclass or as a wrapper."""
    holds_one = any(isinstance(module, KINDS) for module in modules_of(acqf))
    return holds_one and botorch_mixes() and not can_be_arranged(acqf)


def arranged(acqf: Any, X: Tensor) -> Tensor:
    """`b x (q + fantasies · points) x d` points, in the order that gives each its own value."""
    q = X.shape[1] - acqf.num_pseudo_points
    if q < 0:
        return X  # BoTorch raises its error.
    by_fantasy = X[:, q:].unflatten(1, (acqf.num_fantasies, -1)).transpose(0, 1)
    return torch.cat([X[:, :q], by_fantasy.reshape(X[:, q:].shape)], 1)
