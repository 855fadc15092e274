"""Reads a BoTorch model into the arrays from which its posterior is computed.

`read_model` is the way in. It collects the hyperparameters, transforms and solves of an exact,
variational or pairwise GP, or raises `Unsupported` if the model has no closed form.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.kernel_tree import parse_kernel
from botorch_dbe.adapters.models.kernels import read_kernel
from botorch_dbe.adapters.models.means import read_mean, read_noise
from botorch_dbe.adapters.models.own_forward import read_forward, require_pointwise
from botorch_dbe.adapters.models.solves import (
    PosteriorCache,
    read_caches,
    read_pairwise,
    read_variational,
)
from botorch_dbe.adapters.models.transforms import (
    active_transforms,
    keeps_features,
    read_transforms,
)
from botorch_dbe.adapters.recognition import (
    has_own_forward,
    is_plain_standardize,
    known_kind,
    recognise,
    unusual_setting,
)
from botorch_dbe.errors import FeatureCountError, Unsupported
from botorch_dbe.gp.backend import HOST, Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.moments import GaussianProcess
from botorch_dbe.gp.posterior.surrogate import Scalarization, Surrogate
from botorch_dbe.gp.prior.tasks import numbered_tasks, with_tasks
from botorch_dbe.gp.pullbacks import Differentiable, chained
from botorch_dbe.native import say_once_if_missing
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_ENSEMBLES = (
    compat.AbstractFullyBayesianSingleTaskGP,
    compat.SaasFullyBayesianMultiTaskGP,
    compat.EnsembleMapSaasSingleTaskGP,
)
GPS = (compat.SingleTaskGP, compat.MultiTaskGP, *_ENSEMBLES)
_VARIATIONAL = (compat.SingleTaskVariationalGP, compat.ApproximateGPyTorchModel)


def submodels(model: Any) -> list[Any]:
    """The models of a `ModelListGP`, or else the model alone."""
    return list(model.models) if isinstance(model, compat.ModelListGP) else [model]


def interleaves_outputs(model: Any) -> bool:
    """Whether its posterior's covariance is ordered by point, and not by output as usual."""
    return isinstance(model, compat.ApproximateGPyTorchModel) and model.num_outputs > 1


def read_model(model: Any, xp: Backend, d: int | None = None) -> list[Surrogate]:
    """One surrogate for each member of an ensemble, or just one for any other model.

    `d` is the number of features of the points to come; by default, that of the training inputs.
    """
    if model is None:
        raise Unsupported("the acquisition function has no model")
    if xp.device == HOST:
        say_once_if_missing()
    is_list = isinstance(model, compat.ModelListGP)
    if is_list:
        recognise(model, "model", [compat.ModelListGP])
        if any(map(interleaves_outputs, model.models)):
            raise Unsupported("the list has a variational GP with several outputs")
    with gpytorch_lock(), torch.no_grad():
        if reason := unusual_setting():
            raise Unsupported(reason)
        read = [_read_gp(gp, xp, d) for gp in submodels(model)]
    if not is_list:
        return read[0]
    if len({surrogates[0].member.count for surrogates in read}) > 1:
        raise Unsupported("the list's models are ensembles of different sizes")
    return [merge_outputs(together) for together in zip(*read)]


def merge_outputs(parts: tuple[Surrogate, ...]) -> Surrogate:
    """One surrogate for a model list, which treats all outputs as independent."""
    for part in parts:
        require_plain_outcomes(part)
    sizes = tuple(len(part.processes) for part in parts if len(part.processes) > 1)
    processes = [process for part in parts for process in part.processes]
    return Surrogate(parts[0].member, processes, groups=sizes)


def read_scalarization(posterior_transform: Any) -> Scalarization | None:
    if posterior_transform is None:
        return None
    recognise(posterior_transform, "posterior transform", [compat.ScalarizedPosteriorTransform])
    return Scalarization(posterior_transform.weights.tolist(), float(posterior_transform.offset))


def require_plain_outcomes(surrogate: Surrogate) -> None:
    """Refuses an outcome transform that is more than an offset and a scale."""
    transform = surrogate.outcome_transform
    if transform is not None:
        raise Unsupported(f"no closed form for this outcome transform, {type(transform).__name__}")


def _read_gp(gp: Any, xp: Backend, d: int | None) -> list[Surrogate]:
    kinds = (*GPS, *_VARIATIONAL, compat.PairwiseGP)
    own_forward = known_kind(gp, kinds) is None and has_own_forward(gp)
    kind = None if own_forward else recognise(gp, "model", kinds)
    ensemble = kind in _ENSEMBLES
    # Leaves the model as `posterior` does: in eval mode, with its training inputs transformed.
    gp.eval()
    if kind in _VARIATIONAL:
        own_forward = not known_kind(gp.model, [compat._SingleTaskVariationalGP])
        reader = Reader(gp, read_variational(gp), gp.model, own_forward, xp, d)
    elif kind is compat.PairwiseGP:
        reader = Reader(gp, read_pairwise(gp), gp, own_forward, xp, d)
    else:
        reader = Reader(gp, _read_exact(gp, ensemble), gp, own_forward, xp, d)
    if not ensemble:
        return [reader.surrogate(reader.unbatched)]
    count = gp.batch_shape[0]
    return [reader.surrogate(replace(reader.unbatched, index=i, count=count)) for i in range(count)]


def _read_exact(gp: Any, ensemble: bool) -> PosteriorCache:
    """α = K⁻¹ (y - prior mean) and A = K⁻¹, with K the noisy covariance of the training inputs."""
    if gp.train_inputs is None or len(gp.batch_shape) != ensemble or not gp.train_targets.numel():
        raise Unsupported("the model is batched or has no data")
    return PosteriorCache(gp.train_inputs[0], *read_caches(gp))


class Reader:
    """What all members and outputs of one GP share.

    `prior` is the module with the mean and the kernel, and `own_forward` says whether the user
    wrote its `forward`.
    """

    def __init__(
        self,
        gp: Any,
        solves: PosteriorCache,
        prior: Any,
        own_forward: bool,
        xp: Backend,
        d: int | None,
    ) -> None:
        self._gp, self._solves, self._prior = gp, solves, prior
        self.unbatched = BatchMember(xp, solves.inputs.dtype)
        self._multi_task = isinstance(gp, compat.MultiTaskGP)
        self._transforms = active_transforms(getattr(gp, "input_transform", None))
        self._n, self._transformed_d = solves.inputs.shape[-2:]
        given = gp._original_train_inputs if gp._has_transformed_inputs else solves.inputs
        d = d or given.shape[-1]
        self._adds_task = self._multi_task and d != gp.num_non_task_features + 1
        self._d = d + self._adds_task
        if self._d != self._transformed_d and all(map(keeps_features, self._transforms)):
            raise FeatureCountError(
                f"The model has {self._transformed_d} features, but `bounds` or the starts have "
                f"{d}. Pass one column for each feature."
            )
        self._inputs = solves.inputs
        self._features: list[Differentiable] = []
        if own_forward:
            self._read_forward(prior)
        else:
            self._node = parse_kernel(prior.covar_module, tuple(range(self._transformed_d)))

    def _read_forward(self, module: Any) -> None:
        """Takes the mean and the kernel from a user's `forward`, and its features if it has any."""
        self._prior = prior = read_forward(module, self._inputs)
        require_pointwise(module, prior, self._inputs)
        self._node = prior.kernel
        if prior.features is not None:
            self._features = [self.unbatched.by_autograd(prior.features)]
            self._inputs = prior.features(self._inputs)
            self._transformed_d = self._inputs.shape[-1]

    def surrogate(self, member: BatchMember) -> Surrogate:
        gp, xp = self._gp, member.xp
        m = 1 if self._multi_task else gp.num_outputs
        offsets, scales, remaining = _read_outcome_transform(gp, member, m)
        steps = [*read_transforms(self._transforms, member, self._d), *self._features]
        per_output = [member] if m == 1 else [replace(member, index=j, count=m) for j in range(m)]
        if self._multi_task:
            check = [_numbered_tasks(gp, xp, check_only=True)] if steps else []
            steps = [*check, *steps, _numbered_tasks(gp, xp)]
        processes = [
            self._process(one, chained(steps), offset, scale)
            for one, offset, scale in zip(per_output, offsets, scales)
        ]
        if not self._adds_task:
            return Surrogate(member, processes, outcome_transform=remaining)

        def for_tasks(tasks: list[int]) -> GaussianProcess:
            first = with_tasks(xp, gp._task_feature, tasks)
            return replace(processes[0], input_map=chained([first, *steps]))

        joint = for_tasks(gp._output_tasks) if len(gp._output_tasks) > 1 else None
        by_task = [for_tasks([task]) for task in gp._output_tasks]
        return Surrogate(member, by_task, joint, outcome_transform=remaining)

    def _process(
        self, member: BatchMember, input_map: Differentiable, offset: float, scale: float
    ) -> GaussianProcess:
        gp, xp = self._gp, member.xp
        # The outermost `ScaleKernel`s are folded into the constants.
        node, outputscale = self._node, 1.0
        while node.form == "scale":
            outputscale = outputscale * member.of(node.module.outputscale)
            node = node.children[0]
        inputs = member.of(self._inputs, self._n, self._transformed_d)
        if self._multi_task:
            inputs = _numbered_tasks(gp, xp)(inputs)[0]
        matrix, num_negative = _columns(self._solves, member)
        matrix *= scale * float(outputscale)
        constant, prior_mean = read_mean(self._prior, member)
        return GaussianProcess(
            xp=xp,
            input_map=input_map,
            kernel=read_kernel(node, member, self._transformed_d),
            inputs=inputs,
            matrix=matrix,
            offset=offset + scale * constant,
            prior_variance=scale**2 * float(outputscale),
            outcome_scale=scale,
            prior_mean=prior_mean,
            noise=partial(read_noise, gp, member),
            num_negative=num_negative,
            jitter=scale**2 * self._solves.jitter,
            singular_jitter=scale**2 * self._solves.singular_jitter,
        )


def _numbered_tasks(gp: Any, xp: Backend, check_only: bool = False) -> Differentiable:
    mapper = gp._task_mapper
    numbers = xp.from_list(range(gp.num_tasks)) if mapper is None else xp.from_torch(mapper)
    return numbered_tasks(xp, gp._task_feature, numbers, check_only)


def _columns(solves: PosteriorCache, member: BatchMember) -> tuple[Array, int]:
    """[α, the root's positive columns, its negative ones], and the number of the latter."""
    n, r = solves.root.shape[-2:]
    weights, root = member.of(solves.weights, n)[:, None], member.of(solves.root, n, r)
    if solves.signs is None:
        return member.xp.concatenate([weights, root], 1), 0
    signs = member.of(solves.signs, r)
    positive, negative = root[:, signs > 0], root[:, signs < 0]
    return member.xp.concatenate([weights, positive, negative], 1), negative.shape[1]


def _read_outcome_transform(gp: Any, member: BatchMember, m: int) -> tuple[list, list, Any]:
    """For each output the offset and scale of y = offset + scale f, and what remains to be undone.

    That is None, or the transform itself if these do not describe it.
    """
    transform: Any = getattr(gp, "outcome_transform", None)
    if is_plain_standardize(transform):
        offsets, scales = (member.of(one, 1, m)[0] for one in (transform.means, transform.stdvs))
        return offsets.tolist(), scales.tolist(), None
    return [0.0] * m, [1.0] * m, transform
