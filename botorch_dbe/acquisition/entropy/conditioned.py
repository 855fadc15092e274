"""What the entropy searches share: a conditioned model as an `Output`, and the truncated normal."""

import math
from dataclasses import dataclass

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments, MomentsPullback
from botorch_dbe.gp.posterior.surrogate import Output

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class Members(Output):
    """The N members of a batched model, each at all `b x q` points.

    Its means are `b x N x q`, and its covariances `b x N x q x q`.

    Attributes:
        noise: `N x 1`, the variance of an observation's noise. It is not in the moments.
    """

    noise: Array

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        moments, pullback = super().__call__(X[:, None])
        return moments, lambda by: pullback(by)[:, 0]


def clamped_cdf(xp: Backend, t: Array, floor: float) -> Array:
    """max(Φ(t), floor), rounded as in BoTorch. torch's erf is vectorized, and SciPy's is not."""
    scaled = xp.to_torch(math.sqrt(0.5) * t)
    return xp.from_torch(scaled.erf_().add_(1.0).mul_(0.5).clamp_min_(floor))


def density(xp: Backend, t: Array) -> Array:
    """φ(t). Far in the tails it is held at 1e-196, since an underflow is slow."""
    exponent = xp.to_torch(t * t).clamp_max_(900.0).mul_(-0.5).sub_(LOG_ROOT_2PI)
    return xp.from_torch(exponent.exp_())
