"""Reads a `SingleTaskGP` with batch dimensions, or a list of them, with the reader of any other GP.

Such models come from `fantasize` and `condition_on_observations`, or from batched training data.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.compat import ModelListGP, SingleTaskGP
from botorch_dbe.adapters.models.reading import GPS, Reader, merge_outputs, submodels
from botorch_dbe.adapters.models.solves import PosteriorCache, read_caches
from botorch_dbe.adapters.recognition import known_kind, recognise, unusual_setting
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend, as_array
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.batches import BatchedProcess, Shape, pooled
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_MAX_APART = 1024  # Members that are read and evaluated one by one. More stay with GPyTorch.


def batch_of(model: Any) -> Shape:
    """The batch shape of the training data, if all the model's GPs are `SingleTaskGP`s; or else ().

    `batch_shape` can be wrong: `set_train_data` leaves that as it was, as in analytic noisy EI.
    """
    gps = submodels(model)
    if not all(isinstance(gp, SingleTaskGP) and gp.train_inputs for gp in gps):
        return ()
    shapes = [gp.train_inputs[0].shape[: -3 if gp.num_outputs > 1 else -2] for gp in gps]
    if not any(shapes) or any(known_kind(gp, GPS) is not SingleTaskGP for gp in gps):
        return ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise Unsupported("the list's models have different batch shapes") from None


def read_batched(model: Any, xp: Backend, d: int | None = None) -> list[Surrogate]:
    """One surrogate of `BatchedProcess`es if that can serve all members, or else one for each.

    `d` is as in `read_model`.
    """
    is_list = recognise(model, "batched model", [SingleTaskGP, ModelListGP]) is ModelListGP
    gps, batch = submodels(model), batch_of(model)
    if not batch or (is_list and any(gp.num_outputs > 1 for gp in gps)):
        raise Unsupported("the model has no batch dimensions, or is a list of several-output GPs")
    with gpytorch_lock(), torch.no_grad():
        if reason := unusual_setting():
            raise Unsupported(reason)
        solves = [_read_solves(gp) for gp in gps]
        member = _Member(xp, solves[0].inputs.dtype, batch=batch)
        with suppress(_MembersDiffer):
            parts = tuple(_read_pooled(gp, own, member, d) for gp, own in zip(gps, solves))
            return [merge_outputs(parts) if is_list else parts[0]]
        if math.prod(batch) > _MAX_APART:
            raise Unsupported(f"the model is a batch of over {_MAX_APART} GPs that share little")
        readers = [Reader(gp, own, gp, False, xp, d) for gp, own in zip(gps, solves)]
        members = [replace(member, position=position) for position in np.ndindex(*batch)]
        each = [tuple(reader.surrogate(one) for reader in readers) for one in members]
        return [merge_outputs(parts) if is_list else parts[0] for parts in each]


def _read_solves(gp: Any) -> PosteriorCache:
    gp.eval()  # As `posterior` leaves it, with its training inputs transformed.
    inputs, m = gp.train_inputs[0], gp.num_outputs
    if not gp.train_targets.numel() or (m > 1 and (*gp.batch_shape, m) != inputs.shape[:-2]):
        raise Unsupported("the model has no data, or its batch shape is not that of its data")
    weights, root = read_caches(gp)
    if weights.ndim == 4 and weights.shape[1] == 1 < weights.shape[0]:
        raise Unsupported("GPyTorch drops a batch dimension of this model's mean")
    return PosteriorCache(inputs, weights, root)


class _MembersDiffer(Unsupported):
    """One `BatchedProcess` cannot serve all members."""


@dataclass(frozen=True)
class _Member(BatchMember):
    """A GP of a batch with any number of axes. `index` and `count` are for a last one, of outputs.

    Attributes:
        batch: The batch's shape.
        position: Its index along each axis. If None, it stands for all members, which must agree.
    """

    batch: Shape = ()
    position: Shape | None = None

    def of(self, tensor: Tensor, *shape: int) -> Array:
        if self.count is None:
            each = _broadcast(tensor, *self.batch, *shape)
        else:
            each = _broadcast(tensor, *self.batch, self.count, *shape)
            each = each.select(len(self.batch), self.index)
        own = each[self.position or (0,) * len(self.batch)]
        if self.position is None and any(each.stride()[: len(self.batch)]) and (each != own).any():
            raise _MembersDiffer("the members of the batch have different hyperparameters")
        return self.xp.from_torch(own)

    def called(self, module: Callable[..., Tensor]) -> Callable[..., Tensor]:
        rank = len(self.batch)

        def for_all(*points: Tensor) -> Tensor:
            result = module(*(X.unflatten(0, (-1, *[1] * rank)) for X in points))
            if result.shape[: 1 + rank] != (len(points[0]), *[1] * rank):
                raise Unsupported("a module with no closed form has batched hyperparameters")
            return result.flatten(0, rank)

        return super().called(for_all)


def _broadcast(tensor: Tensor, *shape: int) -> Tensor:
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise Unsupported("a part of the model has another batch shape than its inputs") from None


def _read_pooled(gp: Any, solves: PosteriorCache, member: _Member, d: int | None) -> Surrogate:
    m, batch, (n, r) = gp.num_outputs, member.batch, solves.root.shape[-2:]

    def by_member(tensor: Tensor, width: int) -> np.ndarray:
        """`M x m x n x width`."""
        each = _broadcast(tensor, *batch, *([m] if m > 1 else []), n, width)
        return as_array(each).reshape(-1, m, n, width)

    inputs = by_member(solves.inputs, solves.inputs.shape[-1])
    weights, root = by_member(solves.weights[..., None], 1), by_member(solves.root, r)
    pool = pooled(inputs[:, 0], np.concatenate([weights, root], -1), torch.finfo(member.dtype).eps)
    if pool is None or (inputs != inputs[:, :1]).any():
        raise _MembersDiffer
    u, w = pool.own.shape[-2:]
    columns = np.concatenate([pool.shared, np.broadcast_to(np.eye(u), (m, u, u))], -1)
    common = PosteriorCache(
        torch.from_numpy(pool.inputs), torch.zeros(u, device="cpu"), torch.from_numpy(columns)
    )
    surrogate = Reader(gp, common, gp, False, member.xp, d).surrogate(member)
    processes: list[Any] = []
    for j, process in enumerate(surrogate.processes):
        process.noise()  # Raises if the members' noises differ.
        own = member.xp.from_numpy(pool.own[:, j].swapaxes(1, 2).copy().reshape(*batch, w, u))
        processes.append(BatchedProcess(**vars(process) | {"num_baseline": u, "own": own}))
    return replace(surrogate, processes=processes)
