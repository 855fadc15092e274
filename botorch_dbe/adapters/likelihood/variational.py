"""The evidence lower bound of a variational GP, with q(u) at its optimum.

The solver moves only the hyperparameters and the inducing points Z. In whitened form:

    L Lᵀ = k(Z, Z)
    A = L⁻¹ k(Z, X)
    q = N(m, S), whose prior is N(0, I)
    μ = mean(X) + Aᵀ m
    v = k(x, x) + diag(Aᵀ (S - I) A)
    bound = Σ E[log p(y | f)] - c KL(q), where f ~ N(μ, v), and c comes from `beta` and `num_data`

At the optimum each observation acts as a Gaussian *site*, with a precision τ and a shift ν:

    τ = -2 dE/dv
    ν = dE/dμ + τ Aᵀ m
    S⁻¹ = I + A diag(τ) Aᵀ / c
    m = S A ν / c

Iterating these is natural gradient ascent. With Gaussian noise one step is exact. As the bound is
then stationary in q, its gradient by all else is that with q held fixed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.torch_loss import TorchLoss
from botorch_dbe.adapters.recognition import recognise, replaces_only_forward
from botorch_dbe.errors import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_MAX_STEPS = 100
_MIN_GAIN = 1e-11  # For each observation. It is far below what the solver's tolerance sees.


class _Prior(NamedTuple):
    """With b for the outputs and any batch, m inducing points and n observations."""

    mean: Tensor  # b x n
    unexplained: Tensor  # b x n: k(x, x) - diag(Aᵀ A)
    A: Tensor  # b x m x n


class _Fitted(NamedTuple):
    """q for some sites, and what follows from it."""

    sites: Tensor  # 2 x b x n: τ and ν.
    m: Tensor  # b x m
    root: Tensor  # b x m x m: R, with S = Rᵀ R.
    divergence: Tensor  # c KL(q)


class VariationalLoss(TorchLoss):
    """`VariationalELBO` with a Gaussian or a Bernoulli likelihood."""

    def __init__(self, mll: Any, parameters: Sequence[Parameter]) -> None:
        self._mll, gp = mll, mll.model
        self._strategy = _read_strategy(gp)
        self._q = self._strategy._variational_distribution
        of_q = {id(one) for one in self._q.parameters()}
        if not of_q < set(map(id, parameters)):
            raise Unsupported("q(u) is frozen, or nothing else is learnt")
        if not mll.combine_terms:
            raise Unsupported("the loss does not combine its terms")
        super().__init__(mll, [one for one in parameters if id(one) not in of_q])
        self._has_tasks = self._strategy is not gp.variational_strategy
        kinds = [compat.GaussianLikelihood, compat.BernoulliLikelihood]
        kinds = [compat.MultitaskGaussianLikelihood] if self._has_tasks else kinds
        kind = recognise(mll.likelihood, "likelihood", kinds)
        self._is_gaussian = kind is not compat.BernoulliLikelihood
        X, Y = gp.train_inputs[0], self.wide(gp.train_targets)
        self._Y = Y.mT if self._has_tasks else Y
        self._n = X.shape[-2]
        self._weight = mll.beta * self._n / mll.num_data
        if self._Y.shape != (*self._q.batch_shape, self._n):
            raise Unsupported("the targets do not have the batch shape of q(u)")
        self._sites = self._Y.new_zeros(2, *self._Y.shape)  # The last evaluation's, as a start.
        self.units = self.read_units(mll, Y, getattr(gp, "covar_module", None), X)
        self.units.read_inducing_points(self._strategy.inducing_points)
        self.is_regression = self._is_gaussian and Y.ndim == 1

    def objective(self) -> Tensor:
        prior = self._prior()
        q = self._optimum(prior)
        return self._bound(self._expectations(*_moments(prior, q)), q)

    def finish(self, raw: np.ndarray, values: np.ndarray) -> np.ndarray:
        self.hyper.write(raw)
        with gpytorch_lock(), torch.no_grad():
            prior = self._prior()
            q = self._optimum(prior)
            self._q.variational_mean.copy_(q.m)
            # With R = O T, S is Tᵀ T. A root taken so cannot fail.
            T = torch.linalg.qr(q.root).R
            self._q.chol_variational_covar.copy_(T.mT * T.diagonal(0, -2, -1).sign()[..., None, :])
            self._strategy.variational_params_initialized.fill_(1)
            if self._is_gaussian:
                return values
            # GPyTorch's log Φ is off by up to 2e-3, and jumps. We optimize the exact one.
            targets = self._mll.model.train_targets
            mean, variance = (one.to(q.m.dtype).to(targets.device) for one in _moments(prior, q))
            f = compat.MultivariateNormal(mean, DiagLinearOperator(variance))
            theirs = self.wide(self._mll.likelihood.expected_log_prob(targets, f))
            return -self._bound(theirs, q).reshape(1).numpy(force=True)

    def _bound(self, expectations: Tensor, q: _Fitted) -> Tensor:
        members = self._Y.shape[: -2 if self._has_tasks else -1].numel()  # Each gets all priors.
        of_priors = self.of_priors() * (members / self._mll.num_data)
        return (expectations.sum() - q.divergence) / self._n + of_priors

    def _prior(self) -> _Prior:
        gp, Z, jitter = self._mll.model, self._strategy.inducing_points, self._strategy.jitter_val
        X, m = gp.train_inputs[0], Z.shape[-2]
        batch = torch.broadcast_shapes(X.shape[:-2], Z.shape[:-2])
        joint = gp.forward(torch.cat([one.expand(*batch, -1, -1) for one in (Z, X)], -2))
        K = joint.lazy_covariance_matrix
        rows, variances = self.wide(K[..., :m, :]), self.wide(K.diagonal(dim1=-2, dim2=-1))
        identity = torch.eye(m, dtype=rows.dtype, device=rows.device)
        try:
            L = psd_safe_cholesky(rows[..., :m] + jitter * identity)
        except (NanError, NotPSDError) as error:
            raise torch.linalg.LinAlgError from error
        A = torch.linalg.solve_triangular(L, rows[..., m:], upper=False)
        return _Prior(
            self.wide(joint.mean[..., m:]), variances[..., m:] + jitter - (A * A).sum(-2), A
        )

    def _expectations(self, mean: Tensor, variance: Tensor) -> Tensor:
        """E[log p(y | f)] for each observation."""
        if self._is_gaussian:
            noise = self._noise()
            return -0.5 * (
                ((self._Y - mean).square() + variance) / noise + (2 * math.pi * noise).log()
            )
        rule = self._mll.likelihood.quadrature
        f = mean[..., None] + (2 * variance[..., None]).sqrt() * self.wide(rule.locations)
        signs = self._Y if (self._Y == -1).any() else 2 * self._Y - 1
        return torch.special.log_ndtr(signs[..., None] * f) @ self.wide(rule.weights) / math.pi**0.5

    def _noise(self) -> Tensor:
        """Its variance, as `b x 1`."""
        likelihood = self._mll.likelihood
        if not self._has_tasks:
            return self.wide(likelihood.noise)
        one_point = torch.Size([1, likelihood.num_tasks])
        return self.wide(likelihood._shaped_noise_covar(one_point)).diagonal(0, -2, -1)[..., None]

    @torch.no_grad()
    def _optimum(self, prior: _Prior) -> _Fitted:
        if self._is_gaussian:
            precision = (1.0 / self._noise()).expand_as(self._Y)
            return self._fitted(prior, torch.stack([precision, precision * (self._Y - prior.mean)]))
        best, highest, step = None, -math.inf, 1.0
        sites = target = self._sites
        for _ in range(_MAX_STEPS):
            q = self._fitted(prior, sites)
            mean, variance = (one.requires_grad_() for one in _moments(prior, q))
            with torch.enable_grad():
                total = self._expectations(mean, variance).sum()
            gain = float(total - q.divergence) - highest
            if gain > 0.0:
                by_mean, by_variance = torch.autograd.grad(total, (mean, variance))
                precision = (-2 * by_variance).clamp_min(0.0)
                target = torch.stack([precision, by_mean + precision * (mean - prior.mean)])
                best, highest = q, float(total - q.divergence)
            else:
                step /= 2
            if best is None:
                raise torch.linalg.LinAlgError
            if abs(gain) < _MIN_GAIN * self._Y.numel():
                break
            sites = best.sites.lerp(target, step)
        assert best is not None
        self._sites = best.sites
        return best

    def _fitted(self, prior: _Prior, sites: Tensor) -> _Fitted:
        A, (precision, shift) = prior.A, sites / self._weight
        identity = torch.eye(A.shape[-2], dtype=A.dtype, device=A.device)
        L = torch.linalg.cholesky(identity + (A * precision[..., None, :]) @ A.mT)
        R = torch.linalg.solve_triangular(L, identity, upper=False)
        m = (R.mT @ (R @ (A @ shift[..., None])))[..., 0]
        # KL(q) = (tr S + mᵀ m - size - log det S) / 2
        twice = (R * R).sum() + (m * m).sum() - m.numel() + 2 * L.diagonal(0, -2, -1).log().sum()
        return _Fitted(sites, m, R, 0.5 * self._weight * twice)


def _moments(prior: _Prior, q: _Fitted) -> tuple[Tensor, Tensor]:
    """μ and v, each `b x n`."""
    mean = prior.mean + (q.m[..., None, :] @ prior.A)[..., 0, :]
    return mean, prior.unexplained + (q.root @ prior.A).square().sum(-2)


def _read_strategy(gp: Any) -> Any:
    """The strategy that holds the inducing points, if the model is one that we know."""
    if not isinstance(gp, compat.ApproximateGP) or not replaces_only_forward(
        gp, compat.ApproximateGP
    ):
        raise Unsupported(f"no closed form for the model {type(gp).__name__}")
    strategy, several = gp.variational_strategy, compat.IndependentMultitaskVariationalStrategy
    if recognise(strategy, "strategy", [compat.VariationalStrategy, several]) is several:
        if strategy.task_dim != -1:
            raise Unsupported("the outputs are not the last batch dimension")
        strategy = strategy.base_variational_strategy
        recognise(strategy, "strategy", [compat.VariationalStrategy])
    kinds = [compat.CholeskyVariationalDistribution]
    recognise(strategy._variational_distribution, "distribution", kinds)
    if not strategy.updated_strategy:
        raise Unsupported("q(u) was saved before GPyTorch whitened it")
    return strategy
