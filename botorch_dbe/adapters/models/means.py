"""A model's prior mean and observation noise, as functions of the transformed inputs."""

from typing import Any

import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.prior.tasks import by_task
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, zero_pullback

GAUSSIAN = compat.GaussianLikelihood
KNOWN_NOISE = compat.FixedNoiseGaussianLikelihood
NOISE_BY_TASK = compat.HadamardGaussianLikelihood


def constant_means(gp: Any) -> list[Any] | None:
    """The one constant mean, or one for each task; None if there is another kind."""
    mean = gp.mean_module
    by_tasks = isinstance(gp, compat.MultiTaskGP) and known_kind(mean, [compat.MultitaskMean])
    means = list(mean.base_means) if by_tasks else [mean]
    return (
        means
        if all(known_kind(one, [compat.ConstantMean, compat.ZeroMean]) for one in means)
        else None
    )


def own_mean(gp: Any, Z: Tensor) -> Tensor:
    """The prior mean from the model's own module, at inputs whose tasks are numbered."""
    if not (
        isinstance(gp, compat.MultiTaskGP) and isinstance(gp.mean_module, compat.MultitaskMean)
    ):
        return gp.mean_module(Z)
    column = gp._task_feature
    each = gp.mean_module(torch.cat([Z[..., :column], Z[..., column + 1 :]], -1))
    return each.gather(-1, Z[..., column, None].long().expand(*each.shape[:-1], 1))[..., 0]


def read_mean(gp: Any, member: BatchMember) -> tuple[float, Differentiable | None]:
    """The prior mean as a constant, plus a function of the inputs if it varies.

    `gp` is whatever holds the `mean_module`.
    """
    means = constant_means(gp)
    if means is None:
        return 0.0, member.by_autograd(member.called(lambda Z: own_mean(gp, Z)))
    zero = member.xp.zeros(())
    constants = [
        member.of(one.constant) if isinstance(one, compat.ConstantMean) else zero for one in means
    ]
    if len(means) == 1:
        return float(constants[0]), None
    return 0.0, by_task(member.xp, gp._task_feature, member.xp.stack(constants))


def likelihood_kind(likelihood: Any) -> type | None:
    """Which Gaussian likelihood this is; None for any other, or for an unknown noise model."""
    kind = known_kind(likelihood, [GAUSSIAN, KNOWN_NOISE, NOISE_BY_TASK])
    if kind is None:
        return None
    plain = type(likelihood.noise_covar).__module__ == compat.HomoskedasticNoise.__module__
    plain &= not isinstance(likelihood.noise_covar, compat.HeteroskedasticNoise)
    return kind if plain else None


def read_noise(gp: Any, member: BatchMember) -> Differentiable | None:
    """The variance that `observation_noise=True` adds, if we know it."""
    xp, likelihood = member.xp, gp.likelihood
    if isinstance(gp, compat.PairwiseGP):  # Its `posterior` ignores the argument.
        return _constant_noise(member, 0.0)
    if known_kind(likelihood, [compat.MultitaskGaussianLikelihood]):
        return _noise_of_an_output(likelihood, member)
    kind = likelihood_kind(likelihood)
    tasks = isinstance(gp, compat.MultiTaskGP)
    if kind is None or getattr(likelihood, "second_noise_covar", None) is not None:
        return None
    # Only this class's `posterior` gives a new point the mean of the known noise.
    averages = isinstance(gp, compat.BatchedMultiOutputGPyTorchModel)
    noise = member.of(likelihood.noise, likelihood.noise.shape[-1])
    if kind is GAUSSIAN or (kind is KNOWN_NOISE and averages and not tasks):
        return _constant_noise(member, float(noise.mean()))
    if not tasks or gp._task_mapper is not None:
        return None
    if kind is KNOWN_NOISE:  # The mean over each task's observations.
        inputs = member.of(gp.train_inputs[0], *gp.train_inputs[0].shape[-2:])
        observed = xp.eye(gp.num_tasks)[xp.as_indices(inputs[:, gp._task_feature])]
        noise = noise @ observed / observed.sum(0)
    return by_task(xp, gp._task_feature, noise)


def _noise_of_an_output(likelihood: Any, member: BatchMember) -> Differentiable | None:
    """The noise that all outputs share plus this one's own, unless the noises are correlated."""
    if likelihood.rank or likelihood.num_tasks != member.count:
        return None
    variance = 0.0
    if likelihood.has_global_noise:
        variance += float(member.of(likelihood.noise, 1)[0])
    if likelihood.has_task_noise:
        variance += float(member.of(likelihood.task_noises, likelihood.num_tasks)[member.index])
    return _constant_noise(member, variance)


def _constant_noise(member: BatchMember, variance: float) -> Differentiable:
    def constant(Z: Array) -> tuple[Array, Pullback]:
        return member.xp.zeros(Z.shape[:2]) + variance, zero_pullback

    return constant
