"""Reads what a Gaussian model supplies to the one form that all their posteriors have.

With the prior mean m and the kernel k:
    mean(x) = m(x) + k(x, Z) α
    covariance(x, x') = k(x, x') - k(x, Z) A k(Z, x')
Exact, variational and pairwise GPs differ only in Z, α and the symmetric matrix A.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import gpytorch
import torch
from linear_operator.operators import (
    AddedDiagLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import recognise, replaces_only_forward
from botorch_dbe.errors import Unsupported

_BLOCK = 64  # Rows at a time, in the inverse of a triangle.
_WHITENED = compat.VariationalStrategy
_UNWHITENED = compat.UnwhitenedVariationalStrategy
_BY_OUTPUT = compat.IndependentMultitaskVariationalStrategy


class PosteriorCache(NamedTuple):
    """Z, α and A = root diag(signs) rootᵀ. Each tensor may have the model's batch in front.

    Attributes:
        inputs: `n x d`, the points Z after the model's input transforms.
        weights: `n`, the vector α.
        root: `n x r`.
        signs: `r` values of 1, 0 or -1. None if all are 1, as for an exact GP.
        jitter: What the model adds to the diagonal of every posterior covariance.
        singular_jitter: What it adds to the diagonal of one that has no Cholesky root.
    """

    inputs: Tensor
    weights: Tensor
    root: Tensor
    signs: Tensor | None = None
    jitter: float = 0.0
    singular_jitter: float = 0.0


def _signed_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`root` and `signs` of a symmetric matrix. An eigenvalue that is round-off has the sign 0."""
    if not matrix.isfinite().all():
        raise Unsupported("the model's posterior is not finite")
    values, vectors = torch.linalg.eigh(0.5 * (matrix + matrix.mT))
    sizes = values.abs()
    round_off = 4 * torch.finfo(matrix.dtype).eps * sizes.amax(-1, keepdim=True)
    return vectors * sizes.sqrt()[..., None, :], values.sign() * (sizes > round_off)


def read_caches(gp: Any) -> tuple[Tensor, Tensor]:
    """K⁻¹ (y - mean) and a root of K⁻¹, for an exact GP with the training covariance K.

    They are GPyTorch's own, so that the noise model and any jitter are those of `posterior`, and so
    that the final check of values does not factorize K a second time.
    """
    cg_tolerance = gpytorch.settings.cg_tolerance(gpytorch.settings.eval_cg_tolerance.value())
    with (
        compat.gpt_posterior_settings(),
        cg_tolerance,
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        strategy = gp.prediction_strategy
        if strategy is None:
            strategy = gp.prediction_strategy = compat.prediction_strategy(*_strategy_arguments(gp))
            _share_factorization(strategy)
        if type(strategy).__name__ == "LinearPredictionStrategy":  # The same, in other terms.
            strategy = compat.DefaultPredictionStrategy(*_strategy_arguments(gp))
        if type(strategy) is not compat.DefaultPredictionStrategy:
            raise Unsupported(f"no closed form for {type(strategy).__name__}")
        return strategy.mean_cache, strategy.covar_cache


def _strategy_arguments(gp: Any) -> tuple[Any, ...]:
    """The arguments from which GPyTorch builds a prediction strategy."""
    inputs = list(gp.train_inputs)
    return inputs, gp.forward(*inputs), gp.train_targets, gp.likelihood


def _share_factorization(strategy: Any) -> None:
    """Fill both caches from GPyTorch's Cholesky root L of K, which it would find twice.

    K and L never come from our closed forms, so that the final check stays independent of them.
    """
    default = type(strategy) is compat.DefaultPredictionStrategy
    if not default or gpytorch.settings.fast_computations.solves.on():
        return
    covariance = strategy.lik_train_train_covar
    root = covariance.cholesky()
    residuals = (strategy.train_labels - strategy.train_prior_dist.loc)[..., None]
    if residuals.shape[-2] > 4 * _BLOCK and _is_dense(covariance):
        L = root.to_dense()
        whitened = torch.linalg.solve_triangular(L, residuals, upper=False)
        weights = torch.linalg.solve_triangular(L.mT, whitened, upper=True)
        inverse_root = TriangularLinearOperator(_inverse(L).mT, upper=True)
        compat.add_to_cache(covariance, "root_inv_decomposition", RootLinearOperator(inverse_root))
    else:
        weights = root._cholesky_solve(residuals)
    compat.add_to_cache(
        strategy, "mean_cache", weights[..., 0], "ignore"
    )  # Keyed by the NaN policy.


def _is_dense(covariance: Any) -> bool:
    """Whether GPyTorch would invert a dense L, in float64 on the CPU."""
    return (
        type(covariance) is AddedDiagLinearOperator
        and (covariance.device.type, covariance.dtype) == ("cpu", torch.float64)
        and gpytorch.settings.fast_computations.covar_root_decomposition.off()
    )


def _inverse(roots: Tensor) -> Tensor:
    """The inverses of lower triangular `... x n x n` matrices, stored by columns as LAPACK's are.

    It solves L X = I by forward substitution, a block of rows at a time. X is zero to the right of
    the block, and to skip that part saves two thirds of the work.
    """
    n = roots.shape[-1]
    inverses = roots.new_zeros(roots.shape).mT
    inverses.diagonal(0, -2, -1).fill_(1.0)
    for L, X in zip(roots.reshape(-1, n, n), inverses.view(-1, n, n)):
        for start in range(0, n, _BLOCK):
            end = start + _BLOCK
            block = slice(start, end)
            solved = torch.linalg.solve_triangular(L[block, block], X[block, :end], upper=False)
            X[block, :end] = solved
            X[end:, :end].addmm_(L[end:, block], solved, alpha=-1.0)
    return inverses


def read_variational(gp: Any) -> PosteriorCache:
    """The solves of an `ApproximateGPyTorchModel`, with its outputs as the batch if several.

    Z are its inducing points. Let K = k(Z, Z) + jitter I = L Lᵀ, and let N(m, S) be the variational
    distribution of the whitened values L⁻¹ (f(Z) - prior mean). Then:
        α = L⁻ᵀ m
        A = L⁻ᵀ (I - S) L⁻¹
    A is indefinite wherever S is wider than the prior.
    """
    strategy = _strategy(gp)
    whitened = recognise(strategy, "variational strategy", [_WHITENED, _UNWHITENED]) is _WHITENED
    Z = strategy.inducing_points
    outdated = whitened and not strategy.updated_strategy.item()
    if outdated or not strategy.variational_params_initialized.item():
        with torch.inference_mode(False), torch.no_grad():
            strategy(Z)  # The model's first call sets up its variational parameters.
    distribution = strategy._variational_distribution()
    batch = () if gp.num_outputs == 1 else (gp.num_outputs,)
    prior = gp.model.forward(Z)
    if distribution.mean.shape[:-1] != batch or prior.batch_shape not in ((), batch):
        raise Unsupported("the model is batched")
    if type(prior) is not compat.MultivariateNormal:
        raise Unsupported(f"no closed form for the prior {type(prior).__name__}")

    K = prior.lazy_covariance_matrix.add_jitter(strategy.jitter_val).to_dense()
    identity = torch.eye(K.shape[-1], dtype=torch.float64, device=K.device)
    L = psd_safe_cholesky(K.double() if whitened else K).double()
    inverse = torch.linalg.solve_triangular(L, identity, upper=False)
    m, S = distribution.mean.double()[..., None], _covariance(distribution, identity)
    if not whitened:
        _cache_unbatched_root(strategy, K)
        m = inverse @ (m - prior.mean[..., None])
        S = inverse @ S @ inverse.mT
    root, signs = _signed_root(identity - S)
    jitter = strategy.jitter_val if whitened else 0.0
    return PosteriorCache(Z, (inverse.mT @ m)[..., 0], inverse.mT @ root, signs, jitter)


def _strategy(gp: Any) -> Any:
    """The strategy that holds the inducing points."""
    if not replaces_only_forward(gp.model, compat.ApproximateGP):
        raise Unsupported(f"no closed form for the model {type(gp.model).__name__}")
    strategy = gp.model.variational_strategy
    if gp.num_outputs > 1:
        recognise(strategy, "variational strategy", [_BY_OUTPUT])
        if strategy.task_dim != -1:
            raise Unsupported("the outputs are not the last batch dimension")
        strategy = strategy.base_variational_strategy
    if getattr(strategy, "model", gp.model) is not gp.model:
        raise Unsupported(f"the strategy {type(strategy).__name__} wraps another")
    return strategy


def _cache_unbatched_root(strategy: Any, K: Tensor) -> None:
    """The unwhitened strategy keeps L with the batch shape of its first call, and fails on others.

    We call the model with several batch shapes, and an unbatched L serves them all.
    """
    with suppress(compat.CachingError):
        compat.pop_from_cache_ignore_args(strategy, "cholesky_factor")
    with torch.inference_mode(False), torch.no_grad():
        strategy._cholesky_factor(K.clone())


def _covariance(distribution: Any, identity: Tensor) -> Tensor:
    """S, which is zero for a point mass."""
    if isinstance(distribution, compat.MultivariateNormal):
        return distribution.lazy_covariance_matrix.to_dense().double()
    return 0.0 * identity.expand(*distribution.mean.shape, -1)


def read_pairwise(gp: Any) -> PosteriorCache:
    """The Laplace approximation of a `PairwiseGP` at its most probable utilities f.

    With K the kernel matrix of the compared points, and H the Hessian of the negative log
    likelihood:
        α = K⁻¹ (f - prior mean)
        A = (I + H K)⁻¹ H
    K, f and H are the model's own, so that they have the jitter that `posterior` sees.
    """
    if gp._has_no_data() or gp.batch_shape:
        raise Unsupported("the model is batched or has no data")
    Z = gp.transform_inputs(gp.datapoints)
    if len(Z) != len(gp.datapoints):
        raise Unsupported("the input transform changes the number of compared points")
    if gp.utility is None:
        with torch.inference_mode(False), torch.no_grad():
            gp._update(Z)  # As the model's next `posterior` would.
    residuals = gp.utility - gp.mean_module(Z)
    weights = torch.cholesky_solve(residuals[:, None], gp.covar_chol)[:, 0]
    H = gp.likelihood_hess.double()
    identity = torch.eye(len(H), dtype=H.dtype, device=H.device)
    root, signs = _signed_root(torch.linalg.solve(identity + H @ gp.covar.double(), H))
    singular_jitter = gp._jitter * float(gp.covar_module.outputscale)
    return PosteriorCache(Z, weights, root, signs, singular_jitter=singular_jitter)
