"""What the entropy searches share: a conditioned model as an `Output`, and the truncated normal."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from botorch_dbe.adapters.models.batched_reading import read_batched
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.batches import BatchedProcess
from botorch_dbe.gp.posterior.moments import Moments, MomentsPullback
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate
from botorch_dbe.gp.recognition import Unsupported

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class Members(Output):
    """The N members of a batched model, each at all `b x q` points.

    Its means are `b x N x q`, and its covariances `b x N x q x q`.

    Attributes:
        size: Their number N.
        noise: `1 x 1`, the variance of an observation's noise. It is not in the moments.
    """

    size: int
    noise: Array

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        moments, pullback = super().__call__(X[:, None])
        return moments, lambda by: pullback(by)[:, 0]


def single_output(surrogate: Surrogate, posterior_transform: Any) -> Output:
    """The only output that remains after the transform."""
    if surrogate.dtype != torch.float64:  # BoTorch's own rounding of the tails shapes the values.
        raise Unsupported("the closed form of entropy search needs float64")
    outputs = surrogate.outputs(posterior_transform)
    if surrogate.member.count is not None or len(outputs) > 1 or outputs[0].count > 1:
        raise Unsupported("the closed form of entropy search takes one output and no ensemble")
    return outputs[0]


def read_members(model: Any, surrogate: Surrogate, posterior_transform: Any) -> Members:
    """`model` comes from conditioning the model of `surrogate` on N sets of observations."""
    shift = surrogate.processes[0].round_off_shift
    multiples = None if shift is None else (shift.mean, shift.variance)
    read = read_batched(model, surrogate.xp, surrogate.d)[0].with_round_off(multiples)
    output, *others = read.outputs(posterior_transform)
    first: Any = output.parts[0]
    one_batch = isinstance(first, BatchedProcess) and first.own.ndim == 3
    if others or read.outcome_transform is not None or not one_batch:
        raise Unsupported("the conditioned model is not one batch of single outputs")
    noisy: Any = read.with_observation_noise().outputs(posterior_transform)[0].parts
    point = first.inputs[None, :1]  # The noise is the same everywhere.
    noise = sum(part.outcome_scale**2 * part.observation_noise(point)[0] for part in noisy)
    return Members(output.parts, size=len(first.own), noise=noise)


def clamped_cdf(xp: Backend, t: Array, floor: float) -> Array:
    """max(Φ(t), floor), rounded as in BoTorch. torch's erf is vectorized, and SciPy's is not."""
    scaled = xp.to_torch(math.sqrt(0.5) * t)
    return xp.from_torch(scaled.erf_().add_(1.0).mul_(0.5).clamp_min_(floor))


def density(xp: Backend, t: Array) -> Array:
    """φ(t). Far in the tails it is held at 1e-196, since an underflow is slow."""
    exponent = xp.to_torch(t * t).clamp_max_(900.0).mul_(-0.5).sub_(LOG_ROOT_2PI)
    return xp.from_torch(exponent.exp_())
