"""The posterior of a variational GP, in terms of its inducing points Z.

Let K = k(Z, Z) + jitter I = L Lᵀ, and let N(m, S) be the variational distribution of the whitened
values L⁻¹ (f(Z) - prior mean). Then, in the terms of `solves.py`:
    α = L⁻ᵀ m
    A = L⁻ᵀ (I - S) L⁻¹
A is indefinite wherever S is wider than the prior.
"""

from contextlib import suppress
from typing import Any

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import recognise, replaces_only_forward
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.posterior.solves import PosteriorCache, signed_root

_WHITENED = compat.VariationalStrategy
_UNWHITENED = compat.UnwhitenedVariationalStrategy
_BY_OUTPUT = compat.IndependentMultitaskVariationalStrategy


def read_variational(gp: Any) -> PosteriorCache:
    """The solves of an `ApproximateGPyTorchModel`, with its outputs as the batch if several."""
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
    root, signs = signed_root(identity - S)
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
