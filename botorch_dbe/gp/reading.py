"""A model's constants, read once per call."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.fully_bayesian import AbstractFullyBayesianSingleTaskGP
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Standardize

from botorch_dbe.errors import FeatureCountError
from botorch_dbe.gp.backend import Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.moments import GaussianProcess
from botorch_dbe.gp.posterior.prediction_strategy import read_caches
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.prior import input_transforms
from botorch_dbe.gp.prior.kernel_tree import parse_kernel
from botorch_dbe.gp.prior.kernels import read_kernel
from botorch_dbe.gp.prior.means import read_mean, read_noise
from botorch_dbe.gp.prior.tasks import numbered_tasks, with_tasks
from botorch_dbe.gp.pullbacks import Differentiable
from botorch_dbe.gp.recognition import Unsupported, known_kind, recognise, unusual_setting
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_ENSEMBLES = (
    AbstractFullyBayesianSingleTaskGP,
    SaasFullyBayesianMultiTaskGP,
    EnsembleMapSaasSingleTaskGP,
)
GPS = (SingleTaskGP, MultiTaskGP, *_ENSEMBLES)


def members(model: Any) -> list[Any]:
    return list(model.models) if isinstance(model, ModelListGP) else [model]


def read_model(model: Any, xp: Backend, d: int | None = None) -> list[Surrogate]:
    """One for each member of an ensemble, or just one. `d` is the points' number of features."""
    if model is None:
        raise Unsupported("the acquisition function has no model")
    is_list = recognise(model, "model", [*GPS, ModelListGP]) is ModelListGP
    with gpytorch_lock(), torch.no_grad():
        if reason := unusual_setting():
            raise Unsupported(reason)
        read = [_read_gp(gp, xp, d) for gp in members(model)]
    if not is_list:
        return read[0]
    if len({each[0].member.count for each in read}) > 1:
        raise Unsupported("the list's models are ensembles of different sizes")
    return [_joined(together) for together in zip(*read)]


def _joined(parts: tuple[Surrogate, ...]) -> Surrogate:
    """A list treats all outputs as independent, even those of one multi-task model."""
    for part in parts:
        require_plain_outcomes(part)
    sizes = tuple(len(part.processes) for part in parts if len(part.processes) > 1)
    return Surrogate(
        parts[0].member, [one for part in parts for one in part.processes], None, sizes
    )


def require_plain_outcomes(surrogate: Surrogate) -> None:
    if (transform := surrogate.outcome_transform) is not None:
        raise Unsupported(f"no closed form for this outcome transform, {type(transform).__name__}")


def _read_gp(gp: Any, xp: Backend, d: int | None) -> list[Surrogate]:
    ensemble = recognise(gp, "model", GPS) in _ENSEMBLES
    if gp.train_inputs is None or len(gp.batch_shape) != ensemble or not gp.train_targets.numel():
        raise Unsupported("the model is batched or has no data")
    # Leaves the model as `posterior` does: in eval mode, with its training inputs transformed.
    gp.eval()
    reader = _Reader(gp, BatchMember(xp, gp.train_inputs[0].dtype), d)
    if not ensemble:
        return [reader.surrogate(reader.unbatched)]
    count = gp.batch_shape[0]
    return [reader.surrogate(replace(reader.unbatched, index=i, count=count)) for i in range(count)]


class _Reader:
    """What all members and outputs of one GP share."""

    def __init__(self, gp: Any, unbatched: BatchMember, d: int | None) -> None:
        self._gp, self.unbatched = gp, unbatched
        self._multi_task = isinstance(gp, MultiTaskGP)
        self._transforms = input_transforms.applied(getattr(gp, "input_transform", None))
        self._n, self._mapped = gp.train_inputs[0].shape[-2:]
        given = gp._original_train_inputs if gp._has_transformed_inputs else gp.train_inputs[0]
        d = d or given.shape[-1]
        self._adds_task = self._multi_task and d != gp.num_non_task_features + 1
        self._d = d + self._adds_task
        if self._d != self._mapped and all(map(input_transforms.keeps_features, self._transforms)):
            raise FeatureCountError(
                f"The model has {self._mapped} features, but `bounds` or the starts have {d}. Pass "
                "one column for each feature."
            )
        self._node = parse_kernel(gp.covar_module, tuple(range(self._mapped)))
        self._weights, self._root = read_caches(gp)

    def surrogate(self, member: BatchMember) -> Surrogate:
        gp, xp = self._gp, member.xp
        m = 1 if self._multi_task else gp.num_outputs
        offsets, scales, left = _read_outcome_transform(gp, member, m)
        steps = input_transforms.read_transforms(self._transforms, member, self._d)
        each = [member] if m == 1 else [replace(member, index=j, count=m) for j in range(m)]
        if self._multi_task:
            check = [numbered_tasks(gp, xp, check_only=True)] if steps else []
            steps = [*check, *steps, numbered_tasks(gp, xp)]
        processes = [
            self._process(one, input_transforms.chained(steps), offset, scale)
            for one, offset, scale in zip(each, offsets, scales)
        ]
        if not self._adds_task:
            return Surrogate(member, processes, outcome_transform=left)

        def at(tasks: list[int]) -> GaussianProcess:
            first = with_tasks(xp, gp._task_feature, tasks)
            return replace(processes[0], input_map=input_transforms.chained([first, *steps]))

        joint = at(gp._output_tasks) if len(gp._output_tasks) > 1 else None
        return Surrogate(member, [at([task]) for task in gp._output_tasks], joint, (), left)

    def _process(
        self, member: BatchMember, mapped: Differentiable, offset: float, scale: float
    ) -> GaussianProcess:
        gp, xp, node, outputscale = self._gp, member.xp, self._node, 1.0
        while node.form == "scale":
            node, outputscale = node.children[0], outputscale * member.of(node.module.outputscale)
        inputs = member.of(gp.train_inputs[0], self._n, self._mapped)
        if self._multi_task:
            inputs = numbered_tasks(gp, xp)(inputs)[0]
        weights, root = member.of(self._weights, self._n), self._root
        matrix = xp.concatenate([weights[:, None], member.of(root, *root.shape[-2:])], 1)
        matrix *= scale * float(outputscale)
        constant, prior_mean = read_mean(gp, member)
        return GaussianProcess(
            xp=xp,
            input_map=mapped,
            kernel=read_kernel(node, member, self._mapped),
            inputs=inputs,
            matrix=matrix,
            offset=offset + scale * constant,
            prior_variance=scale**2 * float(outputscale),
            outcome_scale=scale,
            prior_mean=prior_mean,
            noise=partial(read_noise, gp, member),
        )


def _read_outcome_transform(gp: Any, member: BatchMember, m: int) -> tuple[Any, Any, Any]:
    """Offsets and scales of `m` outputs, and the transform itself if they do not describe it."""
    transform: Any = getattr(gp, "outcome_transform", None)
    plain = transform is not None and known_kind(transform, [Standardize])
    if plain and transform._outputs is None and transform._is_trained:
        offsets, scales = (member.of(one, 1, m)[0] for one in (transform.means, transform.stdvs))
        return offsets.tolist(), scales.tolist(), None
    return [0.0] * m, [1.0] * m, transform
