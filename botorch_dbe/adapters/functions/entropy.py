"""Reads joint and max-value entropy search, with their conditioned models."""

from typing import Any

import torch

from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.entropy import Members, joint_entropy, max_value_entropy
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.functions.sampling import read_base_samples
from botorch_dbe.adapters.models.batched_reading import read_batched
from botorch_dbe.adapters.models.reading import read_scalarization
from botorch_dbe.adapters.values import jitters_for, min_variance, read_points
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.posterior.batches import BatchedProcess
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate


def _single_output(surrogate: Surrogate, posterior_transform: Any) -> Output:
    """The only output that remains after the transform."""
    if surrogate.dtype != torch.float64:  # BoTorch's own rounding of the tails shapes the values.
        raise Unsupported("the closed form of entropy search needs float64")
    outputs = surrogate.outputs(read_scalarization(posterior_transform))
    if surrogate.member.count is not None or len(outputs) > 1 or outputs[0].count > 1:
        raise Unsupported("the closed form of entropy search takes one output and no ensemble")
    return outputs[0]


def _read_members(model: Any, surrogate: Surrogate, posterior_transform: Any) -> Members:
    """`model` comes from conditioning the model of `surrogate` on N sets of observations."""
    transform = read_scalarization(posterior_transform)
    shift = surrogate.processes[0].round_off_shift
    multiples = None if shift is None else (shift.mean, shift.variance)
    read = read_batched(model, surrogate.xp, surrogate.d)[0].with_round_off(multiples)
    output, *others = read.outputs(transform)
    first: Any = output.parts[0]
    one_batch = isinstance(first, BatchedProcess) and first.own.ndim == 3
    if others or read.outcome_transform is not None or not one_batch:
        raise Unsupported("the conditioned model is not one batch of single outputs")
    noisy: Any = read.with_observation_noise().outputs(transform)[0].parts
    point = first.inputs[None, :1]  # The noise is the same everywhere.
    noise = sum(part.outcome_scale**2 * part.observation_noise(point)[0] for part in noisy)
    return Members(output.parts, noise=noise + surrogate.xp.zeros((len(first.own), 1)))


def joint(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    if acqf.estimation_type != "LB":
        raise Unsupported("only the lower-bound estimate of joint entropy has a closed form")
    if acqf.initial_model is not acqf.model:
        raise Unsupported("`initial_model` is not the function's model")
    xp, transform = surrogate.xp, acqf.posterior_transform
    initial = _single_output(surrogate.with_observation_noise(), transform)
    members = _read_members(acqf.conditional_model, surrogate, transform)
    N = len(members.noise)
    if acqf.optimal_output_values.shape != (N, 1, 1):
        raise Unsupported("the optimal outputs have an unusual shape")
    maxima = xp.from_torch(acqf.optimal_output_values)[..., 0]
    pending = read_points(acqf.X_pending, "X_pending", xp)
    q += 0 if pending is None else len(pending)
    floors = min_variance(surrogate.dtype), compat.JES_CLAMP_LB
    function = joint_entropy(xp, maxima, members.noise, jitters_for(surrogate.dtype), *floors)
    return MomentFunction([initial, members], function, pending, width=N * q * q)


def max_value(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """`surrogate` is that of the model before any fantasies."""
    if q != 1:
        raise Unsupported("max-value entropy search takes q = 1")
    xp, transform, weight = surrogate.xp, acqf.posterior_transform, float(acqf.weight)
    maxima = acqf.posterior_max_values
    if maxima.shape != (len(maxima), 1) or abs(weight) != 1.0:
        raise Unsupported("the sampled maxima have an unusual shape or weight")
    outputs = [_single_output(surrogate, transform)]
    z = weight * read_base_samples(acqf, surrogate, outputs, 1)[0][0]
    if acqf.model is acqf._init_model:
        F, noise = 1, None
        outputs.append(_single_output(surrogate.with_observation_noise(), transform))
    else:
        members = _read_members(acqf.model, surrogate, transform)
        F, noise, outputs = len(members.noise), members.noise[..., None], [members]

    floors = min_variance(surrogate.dtype), compat.MES_CLAMP_LB
    function = max_value_entropy(xp, xp.from_torch(maxima)[:, 0], z, weight, noise, *floors)
    # Most rows of the largest array are never formed, so a chunk may hold more than usual.
    return MomentFunction(outputs, function, width=max(F * len(maxima) * len(z) // 8, 1))
