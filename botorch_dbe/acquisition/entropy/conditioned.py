"""What the entropy searches share: a conditioned model as an `Output`, and the truncated normal."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batched_reading import read_batched
from botorch_dbe.gp.posterior.batched_moments import BatchedOutput
from botorch_dbe.gp.posterior.moments import Moments, MomentsPullback
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate
from botorch_dbe.gp.recognition import Unsupported

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class Members(Output):
    """The N members of a batched model, each at all `b x q` points.

    Its means are `b x N x q`, and its covariances `b x N x q x q`.

    Attributes:
        batched: The model's output.
        noise: `N x 1`, the variance of an observation's noise. It is not in the moments.
    """

    batched: BatchedOutput
    noise: Array

    @property
    def width(self) -> int:
        return self.batched.width

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        moments, pullback = self.batched(X[:, None])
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
    read = read_batched(model, surrogate.xp, surrogate.d, multiples)
    output, *others = read.outputs(posterior_transform)
    if others or read.outcome_transform is not None or len(output.batch_shape) != 1:
        raise Unsupported("the conditioned model is not one batch of single outputs")
    noise = output.noise()
    if noise is None:
        raise Unsupported("no closed form for the likelihood's noise")
    return Members((), batched=output, noise=noise)


def clamped_cdf(xp: Backend, t: Array, floor: float) -> Array:
    """max(Φ(t), floor), rounded as in BoTorch. torch's erf is vectorized, and SciPy's is not."""
    scaled = xp.to_torch(math.sqrt(0.5) * t)
    return xp.from_torch(scaled.erf_().add_(1.0).mul_(0.5).clamp_min_(floor))


def density(xp: Backend, t: Array) -> Array:
    """φ(t). Far in the tails it is held at 1e-196, since an underflow is slow."""
    exponent = xp.to_torch(t * t).clamp_max_(900.0).mul_(-0.5).sub_(LOG_ROOT_2PI)
    return xp.from_torch(exponent.exp_())
