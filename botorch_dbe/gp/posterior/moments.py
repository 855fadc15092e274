"""A GP's posterior mean and covariance at new points in closed form, with their gradient.

This is what takes the place of `model.posterior(X)` and of autograd's pass back through it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from numpy import ascontiguousarray as contiguous
from numpy import empty
from torch import get_num_threads

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.prior.kernels import Kernel
from botorch_dbe.gp.prior.stationary import COMPILED
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, added


class Moments(NamedTuple):
    """The posterior of one output at `b x q` points, or the gradients with respect to it.

    Attributes:
        mean: `b x q`.
        covariance: `b x q x q`.
        loadings: `b x q x p`, the covariance with the p standard normal variables behind the
            samples at a baseline's points. None without a baseline.
    """

    mean: Array
    covariance: Array
    loadings: Array | None = None


MomentsPullback = Callable[[Moments], Array]


# From mapped points to the rows [μ, v, w, loadings], the covariance without w wᵀ, and the pullback
# to those points. That takes the gradient by [w, loadings] in the place of the loadings'.
Projection = Callable[[Array], tuple[Array, Array, Callable[[Moments], Array | None]]]
_MAX_COMPILED = 2048  # Training inputs. Products with more stay with BLAS.
_MIN_PIVOT = 1e-15  # As a share of the prior variance.


class RoundOff(NamedTuple):
    """A deliberate shift of the moments, to see how much round-off can move an acquisition value.

    Attributes:
        epsilon: The machine precision of the model's dtype.
        mean: The shift of the means, in multiples of their estimated round-off.
        variance: The shift of the variances, likewise.
    """

    epsilon: float
    mean: float
    variance: float


@dataclass(frozen=True)
class GaussianProcess:
    """The posterior of one output of a GP, in the units of the original outcomes.

    For a point x, let z = input_map(x) and [μ, v, w, loadings] = kernel(z, inputs) @ matrix. Then
        mean(x) = offset + outcome_scale prior_mean(z) + μ
        covariance(x, x') = prior_variance kernel(z, z') - v v'ᵀ + w w'ᵀ

    There are n training or inducing points, with d features after the input transforms, and p
    baseline points.

    Attributes:
        xp: The backend that the arrays live on.
        input_map: The model's input transforms and its handling of the task feature.
        kernel: The kernel, without the outputscale of any outermost `ScaleKernel`.
        inputs: `(n + p) x d`, the transformed training inputs, then the baseline's points.
        matrix: `(n + p) x (1 + r + s + p)`. In the terms of `adapters/models/solves.py` the first
            column is α, the next r are a root of A's positive part, and the next s one of its
            negative part, all times the outputscale and `outcome_scale`. The last p come from
            `with_baseline`.
        offset: The constant part of the mean: `Standardize`'s mean, plus `outcome_scale` times the
            constant of a `ConstantMean`.
        prior_variance: The outputscale times `outcome_scale` squared.
        outcome_scale: `Standardize`'s standard deviation, or 1; `scaled_by` multiplies it.
        prior_mean: The mean function, from z to `b x q` values; None if it is all in `offset`.
        noise: Reads the likelihood on demand. It returns a function from z to `b x q` noise
            variances, before `outcome_scale` is applied, or None if there is no closed form.
        num_baseline: The number p of baseline points, such as qNEI's `X_baseline`.
        observation_noise: What `noise` returned, if that is to be added to the covariance.
        round_off_shift: A shift to add to the moments, if one is wanted.
        num_negative: The number s of columns that add to the covariance; 0 for an exact GP.
        jitter: What is added to the diagonal of every covariance.
        singular_jitter: What is added to the diagonal of a singular covariance.
    """

    xp: Backend
    input_map: Differentiable
    kernel: Kernel
    inputs: Array
    matrix: Array
    offset: float
    prior_variance: float
    outcome_scale: float
    prior_mean: Differentiable | None
    noise: Callable[[], Differentiable | None]
    num_baseline: int = 0
    observation_noise: Differentiable | None = None
    round_off_shift: RoundOff | None = None
    num_negative: int = 0
    jitter: float = 0.0
    singular_jitter: float = 0.0

    @cached_property
    def _rows(self) -> Differentiable:
        return self.kernel.against(self.inputs)

    def scaled_by(self, factor: float) -> "GaussianProcess":
        """The GP of this output multiplied by `factor`."""
        return replace(
            self,
            offset=factor * self.offset,
            prior_variance=factor**2 * self.prior_variance,
            outcome_scale=factor * self.outcome_scale,
            matrix=factor * self.matrix,
            jitter=factor**2 * self.jitter,
            singular_jitter=factor**2 * self.singular_jitter,
        )

    def with_baseline(self, points: Array, inverse_root: Array) -> "GaussianProcess":
        """Also give loadings = cov(x, points) L⁻ᵀ, for `p x d` points and `inverse_root` L⁻¹."""
        Z = self.input_map(points[None])[0]  # It may turn each point into several.
        xp, p = self.xp, Z.shape[1]
        n, width = self.matrix.shape
        root = self.matrix[:, 1:]
        projected = self._rows(Z)[0][0, :, :n] @ root
        projected[:, width - 1 - self.num_negative :] *= -1.0
        explained = root @ projected.T
        matrix = xp.zeros((n + p, width + p))
        matrix[:n, :width] = self.matrix
        matrix[:n, width:] = -explained @ inverse_root.T
        matrix[n:, width:] = self.prior_variance * inverse_root.T
        inputs = xp.concatenate([self.inputs, Z[0]])
        extended = replace(self, inputs=inputs, matrix=matrix, num_baseline=p)
        if self.singular_jitter and self._is_singular(self._signed_projection(Z)[1])[0]:
            # So is every joint covariance with these points.
            return replace(extended, jitter=self.jitter + self.singular_jitter, singular_jitter=0.0)
        return extended

    def inverse_lengthscale(self, X: Array) -> Array:
        """The inverse lengthscale of each feature, in the caller's units, near each of `X`."""
        Z, pullback = self.input_map(X)
        copies = Z.shape[1] // X.shape[1]  # The pullback sums over a point's perturbed copies.
        by_Z = self.xp.zeros_like(Z) + self.kernel.inverse_lengthscale / copies
        return added(pullback(by_Z), 0.0 * X)

    @cached_property
    def _projection(self) -> Projection:
        """The costly part of the posterior, compiled where the kernel and the size allow it."""
        xp, kernel, p = self.xp, self.kernel, self.num_negative + self.num_baseline
        n, width = self.matrix.shape
        if xp.loops and kernel.radial in COMPILED and n <= _MAX_COMPILED:
            return _compiled_projection(self, p)
        rows, matrix, prior_variance = self._rows, self.matrix, self.prior_variance

        def project(Z: Array) -> tuple[Array, Array, Callable[[Moments], Array | None]]:
            b, q, _ = Z.shape
            K, to_Z = rows(Z)
            projected = xp.product(K.reshape(b * q, -1)[:, :n], matrix).reshape(b, q, width)
            v = projected[..., 1 : width - p]

            def pullback(by: Moments) -> Array | None:
                # by_v = -(by_covariance + by_covarianceᵀ) v
                # by_K = [by_projected matrixᵀ, prior_variance by_covariance]
                symmetric = by.covariance + by.covariance.mT
                by_v = -symmetric * v if q == 1 else -symmetric @ v
                columns = [by.mean[..., None], by_v]
                if p:
                    columns.append(by.loadings)
                by_projected = xp.concatenate(columns, -1)
                by_rows = xp.product(by_projected.reshape(b * q, width), matrix.T)
                by_within = prior_variance * by.covariance
                return to_Z(xp.concatenate([by_rows.reshape(b, q, n), by_within], -1))

            return projected, prior_variance * K[..., n:] - v @ v.mT, pullback

        return project

    def _signed_projection(
        self, Z: Array
    ) -> tuple[Array, Array, Callable[[Moments], Array | None]]:
        """`_projection`, with w wᵀ added to the covariance."""
        projected, covariance, to_Z = self._projection(Z)
        if not self.num_negative:
            return projected, covariance, to_Z
        end = projected.shape[-1] - self.num_baseline
        w = projected[..., end - self.num_negative : end]

        def pullback(by: Moments) -> Array | None:
            # by_w = (by_covariance + by_covarianceᵀ) w
            by_last = (by.covariance + by.covariance.mT) @ w
            if self.num_baseline:
                by_last = self.xp.concatenate([by_last, by.loadings], -1)
            return to_Z(Moments(by.mean, by.covariance, by_last))

        return projected, covariance + w @ w.mT, pullback

    def _is_singular(self, covariance: Array) -> Array:
        """For each of `b` covariances, whether a Cholesky pivot is lost in round-off."""
        pivots = self.xp.cholesky(covariance).diagonal(0, -2, -1)
        return ~(pivots * pivots > _MIN_PIVOT * self.prior_variance).all(-1)

    def mean(self, Z: Array, projected: Array) -> tuple[Array, Pullback | None]:
        """The `b x q` means, from μ in the `projected` rows, and the pullback of `prior_mean`."""
        mean = projected[..., 0] + self.offset
        if self.prior_mean is None:
            return mean, None
        prior_mean, pullback = self.prior_mean(Z)
        return mean + self.outcome_scale * prior_mean, pullback

    def added_noise(self, Z: Array) -> Array | None:
        """The `b x q` variances of any observation noise, in the units of the outcomes."""
        if self.observation_noise is None:
            return None
        return self.outcome_scale**2 * self.observation_noise(Z)[0]

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        """The moments at `b x q x d` points, and their pullback to those points."""
        xp, p = self.xp, self.num_baseline
        Z, to_X = self.input_map(X)
        projected, covariance, to_Z = self._signed_projection(Z)
        mean, through_prior_mean = self.mean(Z, projected)
        if self.jitter:
            covariance = covariance + self.jitter * xp.eye(Z.shape[1])
        if (noise := self.added_noise(Z)) is not None:
            covariance = covariance + noise[..., None] * xp.eye(Z.shape[1])
        shift = self.round_off_shift
        if shift is not None:
            in_mean, in_variance = self._round_off(shift.epsilon, self._rows(Z)[0])
            mean = mean + shift.mean * in_mean
            covariance = covariance + shift.variance * in_variance * xp.eye(Z.shape[1])
        # After the shift, since round-off decides whether the model finds a root.
        if self.singular_jitter and Z.shape[1] > 1:
            singular = self._is_singular(covariance)[:, None, None]
            covariance = covariance + singular * (self.singular_jitter * xp.eye(Z.shape[1]))

        def pullback(by: Moments) -> Array:
            by_Z = to_Z(by)
            if through_prior_mean is not None:
                by_Z = added(by_Z, through_prior_mean(self.outcome_scale * by.mean))
            by_X = None if by_Z is None else to_X(by_Z)
            return xp.zeros_like(X) if by_X is None else by_X

        return Moments(mean, covariance, projected[..., -p:] if p else None), pullback

    def _round_off(self, epsilon: float, K: Array) -> tuple[float, float]:
        """By how much a mean and a variance may be off, if computed with precision `epsilon`."""
        scaled = (self.inputs - self.inputs.mean(0)) * self.kernel.inverse_lengthscale
        in_kernel = 8 * epsilon * (1 + float((scaled * scaled).sum(-1).mean()))
        if self.kernel.cusp:
            in_kernel **= 0.5
        size = float(abs(K).max())
        weights, root, loadings = (size * norm for norm in self._norms())
        variance = size * self.prior_variance
        in_variance = variance + variance**0.5 * (root + loadings)
        return in_kernel * (abs(self.offset) + weights + loadings), in_kernel * in_variance

    def _norms(self) -> tuple[float, ...]:
        """Those of the weights, the roots and the loadings in `matrix`."""
        split = self.matrix.shape[1] - self.num_baseline
        parts = slice(1), slice(1, split), slice(split, None)
        return tuple(float(self.xp.linalg.norm(self.matrix[:, part])) for part in parts)


def _compiled_projection(process: GaussianProcess, p: int) -> Projection:
    """`GaussianProcess._projection`, in one loop of `native/moments.h` each way.

    `p` is the number of last columns that the covariance leaves out.
    """
    loops, kernel, (n, width) = process.xp.loops, process.kernel, process.matrix.shape
    radial = COMPILED.index(kernel.radial)
    inputs, scale = contiguous(process.inputs), contiguous(kernel.inverse_lengthscale)
    gp = inputs, scale, loops.pack(contiguous(process.matrix)), process.prior_variance, p

    def project(Z: Array) -> tuple[Array, Array, Callable[[Any], Array]]:
        Z = contiguous(Z)
        b, q, _ = Z.shape
        threads = get_num_threads()
        G = empty((b, q, n + q))  # -2 dk/d(r²), kept for the pullback.
        projected = empty((b, q, width))
        covariance = empty((b, q, q))
        loops.moments(Z, *gp, G, projected, covariance, radial, threads)

        def pullback(by: Any) -> Array:
            by_projected, by_Z = empty((b, q, width)), empty(Z.shape)
            by_projected[..., 0] = by.mean
            if p:
                by_projected[..., width - p :] = by.loadings
            by_covariance = contiguous(by.covariance)
            loops.moments_pullback(Z, *gp, G, projected, by_covariance, by_projected, by_Z, threads)
            return by_Z

        return projected, covariance, pullback

    return project
