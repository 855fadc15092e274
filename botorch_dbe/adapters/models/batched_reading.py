"""Reads a `SingleTaskGP` with batch dimensions, or a list of them, into `BatchedProcess`es.

Such models come from `fantasize` and `condition_on_observations`, or from batched training data.
The solves with the training covariance are GPyTorch's own, so its handling of noise carries over.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.known import (
    ModelListGP,
    ScalarizedPosteriorTransform,
    SingleTaskGP,
)
from botorch_dbe.adapters.models import means
from botorch_dbe.adapters.models.kernel_tree import parse_kernel
from botorch_dbe.adapters.models.kernels import read_kernel
from botorch_dbe.adapters.models.prediction_strategy import read_caches
from botorch_dbe.adapters.models.transforms import (
    active_transforms,
    keeps_features,
    read_transforms,
)
from botorch_dbe.adapters.recognition import is_plain_standardize, recognise, unusual_setting
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend, as_array
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.batched_moments import BatchedOutput, BatchedProcess, Shape
from botorch_dbe.gp.posterior.shared_columns import Pooled, pooled
from botorch_dbe.gp.prior.kernels import Kernel
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, added, chained
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


@dataclass(frozen=True)
class BatchedSurrogate:
    """A batched model as `read_batched` has read it.

    Attributes:
        processes: One for each of the model's outputs, in their order.
        dtype: The model's own dtype.
        outcome_transform: The model's outcome transform if it is still to be undone, or None.
    """

    processes: list[BatchedProcess]
    dtype: torch.dtype
    outcome_transform: Any = None

    def outputs(self, posterior_transform: Any = None) -> list[BatchedOutput]:
        """The mutually independent outputs; just one after a `ScalarizedPosteriorTransform`."""
        if posterior_transform is None:
            return [BatchedOutput([process]) for process in self.processes]
        recognise(posterior_transform, "posterior transform", [ScalarizedPosteriorTransform])
        weights = posterior_transform.weights.tolist()
        if len(weights) != len(self.processes):
            raise Unsupported("the posterior transform does not have one weight per output")
        if len({process.batch_shape for process in self.processes}) > 1:
            raise Unsupported("the list's models have different batch shapes")
        first, *others = (
            replace(process, offset=weight * process.offset, scale=weight * process.scale)
            for process, weight in zip(self.processes, weights)
        )
        first = replace(first, offset=first.offset + float(posterior_transform.offset))
        return [BatchedOutput([first, *others])]


def read_batched(
    model: Any, xp: Backend, d: int, multiples: tuple[float, float] | None = None
) -> BatchedSurrogate:
    """The model, for points with d features. Raises `Unsupported` if it has no closed form.

    Means and variances are moved by `multiples` of their round-off, if those are given.
    """
    is_list = recognise(model, "batched model", [SingleTaskGP, ModelListGP]) is ModelListGP
    with gpytorch_lock(), torch.no_grad():
        if reason := unusual_setting():
            raise Unsupported(reason)
        read = [_read_gp(gp, xp, d, multiples) for gp in (model.models if is_list else [model])]
    if not is_list:
        return read[0]
    if any(one.outcome_transform is not None or len(one.processes) > 1 for one in read):
        raise Unsupported("a batched list has a nonlinear transform or a model of several outputs")
    return BatchedSurrogate([one.processes[0] for one in read], read[0].dtype)


@dataclass(frozen=True)
class _Member(BatchMember):
    """One GP of a batch with any number of axes.

    Attributes:
        position: Its index along each axis. The last is that of the outputs, if `outputs` is set.
        outputs: Whether the model has an axis of outputs, and this part of the model sees it.
        seen: Collects the batch shapes of the hyperparameters that are read, without that axis.
    """

    position: Shape = ()
    outputs: bool = False
    seen: list[Shape] = field(default_factory=list)

    def _index(self, batch: Shape) -> Shape:
        if len(batch) > len(self.position):
            raise Unsupported("a hyperparameter has more batch dimensions than the data")
        own = self.position[len(self.position) - len(batch) :]
        return tuple(i if size > 1 else 0 for i, size in zip(own, batch))

    def of(self, tensor: Tensor, *shape: int) -> Array:
        batch = tuple(tensor.shape[: max(tensor.ndim - len(shape), 0)])
        self.seen.append(batch[:-1] if self.outputs else batch)
        return self.xp.broadcast_to(self.xp.from_torch(tensor)[self._index(batch)], shape)

    def called(self, module: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        rank = len(self.position)

        def own(X: Tensor) -> Tensor:
            result = module(X.reshape(len(X), *[1] * rank, *X.shape[1:]))
            batch = tuple(result.shape[1 : rank + 1])
            if len(result) != len(X) or max(batch[: rank - self.outputs], default=1) > 1:
                raise Unsupported("a module with no closed form has batched hyperparameters")
            return result.movedim(0, rank)[self._index(batch)]

        return own


class _Prior(NamedTuple):
    """One group's input transforms, its kernel, and its mean: a constant plus any function."""

    input_map: Differentiable
    kernel: Kernel
    constant: float
    mean: Differentiable | None

    def rows(self, xp: Backend, inputs: Array) -> Differentiable:
        """The kernel's rows at untransformed points, after a column with any mean function."""
        kernel, mean = self.kernel.against(inputs), self.mean
        if mean is None:
            return chained([self.input_map, kernel])

        def both(Z: Array) -> tuple[Array, Pullback]:
            (values, through_mean), (K, through_kernel) = mean(Z), kernel(Z)

            def pullback(by: Array) -> Array | None:
                return added(through_mean(by[..., 0]), through_kernel(by[..., 1:]))

            return xp.concatenate([values[..., None], K], -1), pullback

        return chained([self.input_map, both])


def _read_gp(
    gp: Any, xp: Backend, d: int, multiples: tuple[float, float] | None
) -> BatchedSurrogate:
    recognise(gp, "batched model", [SingleTaskGP])
    if gp.train_inputs is None or not gp.train_targets.numel():
        raise Unsupported("the model has no data")
    gp.eval()  # As `posterior` leaves it, with its training inputs transformed.
    m, dtype, inputs = gp.num_outputs, gp.train_inputs[0].dtype, gp.train_inputs[0]
    full, (n, transformed_d) = tuple(inputs.shape[:-2]), inputs.shape[-2:]
    batch = full[:-1] if m > 1 else full
    if m > 1 and (*gp.batch_shape, m) != full:
        raise Unsupported("the model's batch shape is not that of its data")
    transforms = active_transforms(getattr(gp, "input_transform", None))
    if d != transformed_d and all(map(keeps_features, transforms)):
        raise Unsupported(f"the model has {transformed_d} features, and the points have {d}")
    node = parse_kernel(gp.covar_module, tuple(range(transformed_d)))
    weights, root = read_caches(gp)
    if weights.ndim == 4 and weights.shape[1] == 1 < weights.shape[0]:
        raise Unsupported("GPyTorch drops a batch dimension of this model's mean")

    def by_output(tensor: Tensor, *event: int) -> np.ndarray:
        """`m x batch x event`."""
        array = _broadcast(as_array(tensor), (*full, *event))
        return np.moveaxis(array, len(batch), 0) if m > 1 else array[None]

    def prior(position: Shape, output: int, seen: list[Shape]) -> _Prior:
        before = _Member(xp, dtype, position=position, seen=seen)
        member = replace(before, position=(*position, output), outputs=True) if m > 1 else before
        steps = read_transforms(transforms, before, d)
        kernel = read_kernel(node, member, transformed_d)
        return _Prior(chained(steps), kernel, *means.read_mean(gp, member))

    offsets, scales, remaining = _read_outcome_transform(gp, batch, m)
    noise = _read_noise(gp.likelihood)
    data = by_output(inputs, n, transformed_d), by_output(weights, n)
    roots, epsilon = by_output(root, *root.shape[-2:]), torch.finfo(dtype).eps
    processes = []
    for j in range(m):
        seen: list[Shape] = [(1,) * len(batch)]
        first = prior(tuple(0 for _ in batch), j, seen)
        groups = np.broadcast_shapes(*seen)
        _broadcast(np.empty(groups), batch)
        pool = pooled(data[0][j], data[1][j], roots[j], groups, epsilon)
        priors = [first, *(prior(one, j, []) for one in list(np.ndindex(*pool.groups))[1:])]
        constants = np.reshape([one.constant for one in priors], (*pool.groups, 1))
        shift = multiples and _round_off(xp, pool, priors, epsilon, multiples)
        if first.mean is not None:
            pool = _with_mean_row(pool)
        process = BatchedProcess(
            xp=xp,
            groups=pool.groups,
            rows=[one.rows(xp, xp.from_numpy(own)) for one, own in zip(priors, pool.inputs)],
            shared=xp.from_numpy(pool.shared),
            own=xp.from_numpy(pool.own),
            offset=xp.from_list(offsets[..., j] + scales[..., j] * constants),
            scale=xp.from_list(scales[..., j]),
            noise=None if noise is None else xp.from_list(by_output(noise, 1)[j]),
            shift=shift,
        )
        processes.append(process)
    return BatchedSurrogate(processes, dtype, remaining)


def _broadcast(array: np.ndarray, shape: Shape) -> np.ndarray:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise Unsupported("a part of the model has another batch shape than its inputs") from None


def _with_mean_row(pool: Pooled) -> Pooled:
    """With a first row that adds the mean function's value to the posterior mean."""
    shared, own = (np.insert(one, 0, 0.0, axis=-2) for one in (pool.shared, pool.own))
    own[..., 0, 0] = 1.0
    return pool._replace(shared=shared, own=own)


def _read_outcome_transform(gp: Any, batch: Shape, m: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """`batch x 1 x m` offsets and scales, and the transform itself if those do not describe it."""
    transform: Any = getattr(gp, "outcome_transform", None)
    shape = (*batch, 1, m)
    if is_plain_standardize(transform) and transform._m == m:
        offsets, scales = as_array(transform.means), as_array(transform.stdvs)
        return _broadcast(offsets, shape), _broadcast(scales, shape), None
    return np.zeros(shape), np.ones(shape), transform


def _read_noise(likelihood: Any) -> Tensor | None:
    """The variance that `observation_noise=True` adds, which for known noise is its mean."""
    known = means.likelihood_kind(likelihood) in (means.GAUSSIAN, means.KNOWN_NOISE)
    if not known or getattr(likelihood, "second_noise_covar", None) is not None:
        return None
    return likelihood.noise.mean(-1, keepdim=True)


def _round_off(
    xp: Backend, pool: Pooled, priors: list[_Prior], epsilon: float, multiples: tuple[float, float]
) -> tuple[float, float]:
    """`multiples` of the error in a mean and a variance, if computed with precision `epsilon`."""
    in_kernel = size = 0.0
    for prior, inputs in zip(priors, map(xp.from_numpy, pool.inputs)):
        scaled = (inputs - inputs.mean(0)) * prior.kernel.inverse_lengthscale
        error = 8 * epsilon * (1 + float((scaled * scaled).sum(-1).mean()))
        in_kernel = max(in_kernel, error**0.5 if prior.kernel.cusp else error)
        size = max(size, float(abs(prior.kernel.against(inputs)(inputs[None, :1])[0]).max()))
    weights = np.linalg.norm(pool.own[..., 0], axis=-1).max()
    squares = [(part * part).sum((-2, -1)).max() for part in (pool.shared, pool.own[..., 1:])]
    in_mean = max(abs(prior.constant) for prior in priors) + size * weights
    in_variance = size + size**1.5 * sum(squares) ** 0.5
    return float(multiples[0] * in_kernel * in_mean), float(multiples[1] * in_kernel * in_variance)
