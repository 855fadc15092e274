"""Kronecker, variational and pairwise GPs on seeded data, for the speed table and a study."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.models import HigherOrderGP, KroneckerMultiTaskGP, PairwiseGP, SingleTaskVariationalGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.pairwise_gp import PairwiseLaplaceMarginalLogLikelihood
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from torch import Tensor

_HELD_OUT = 100


class Case(NamedTuple):
    """A model that is not fitted yet.

    Attributes:
        mll: Its loss.
        error: Its mean squared error on held-out outcomes, or on their probabilities.
    """

    mll: Any
    error: Callable[[], float]


def waves(n: int, d: int, outputs: int, noise: float) -> tuple[Tensor, Tensor]:
    """n points and the held-out ones. Each output mixes three waves, and is close to the next."""
    X = torch.rand(n + _HELD_OUT, d, dtype=torch.float64)
    frequencies = torch.randn(d, 3, dtype=X.dtype) * 6 * torch.rand(d, 1) / d**0.5
    basis = (X @ frequencies + 6 * torch.rand(3)).sin()
    Y = basis @ (torch.randn(3, 1) + torch.randn(3, outputs).cumsum(1) / outputs**0.5).double()
    return X, (Y - Y.mean(0)) / Y.std() + noise * torch.randn_like(Y)


def _error(predict: Callable[[], Tensor], Y: Tensor) -> Callable[[], float]:
    return torch.no_grad()(lambda: (predict().reshape(Y.shape) - Y).square().mean().item())


def _exact(model: Any, predict: Callable[[], Tensor], Y: Tensor) -> Case:
    return Case(ExactMarginalLogLikelihood(model.likelihood, model), _error(predict, Y))


def kronecker(n: int, tasks: int, d: int = 6, **kwargs: Any) -> Case:
    X, Y = waves(n, d, tasks, 0.1)
    model = KroneckerMultiTaskGP(X[:n], Y[:n], **kwargs)
    return _exact(model, lambda: model.posterior(X[n:]).mean, Y[n:])


def higher_order(n: int, *grid: int, d: int = 4, **kwargs: Any) -> Case:
    X, Y = waves(n, d, torch.Size(grid).numel(), 0.1)
    model = HigherOrderGP(X[:n], Y[:n].view(n, *grid), **kwargs)
    return _exact(model, lambda: model.posterior(X[n:]).mean, Y[n:])


def latent(n: int, steps: int, missing: float = 0.0, d: int = 4, **kwargs: Any) -> Case:
    X, Y = waves(n, d, steps, 0.1)
    T = torch.linspace(0, 1, steps, dtype=X.dtype)[:, None]
    observed = Y[:n].masked_fill(torch.rand(n, steps) < missing, torch.nan)
    model = LatentKroneckerGP(X[:n], T, observed, **kwargs)
    return _exact(model, lambda: model.posterior(X[n:], T).mean, Y[n:])


def variational(n: int, outputs: int = 1, d: int = 6, binary: bool = False, **kwargs: Any) -> Case:
    """A quarter of the points are inducing points, as by default."""
    X, Y = waves(n, d, outputs, 0.3 if binary else 0.1)
    if binary:
        Y, kwargs["likelihood"] = (Y > 0).double(), BernoulliLikelihood()
    model = SingleTaskVariationalGP(X[:n], Y[:n], **kwargs)
    error = _error(lambda: model.likelihood(model.eval().model(X[n:])).mean, Y[n:])
    return Case(VariationalELBO(model.likelihood, model.model, num_data=n), error)


def pairwise(n: int, comparisons: int, d: int = 6, **kwargs: Any) -> Case:
    X, Y = waves(n, d, 1, 0.0)
    pairs = torch.rand(comparisons, n).argsort(1)[:, :2]
    seen = Y[pairs, 0] + 0.3 * torch.randn(comparisons, 2)
    model: Any = PairwiseGP(X[:n], pairs.gather(1, seen.argsort(1, descending=True)), **kwargs)

    def predict() -> Tensor:
        return torch.special.ndtr(model.posterior(X[n:]).mean.diff(dim=0) / 2**0.5)

    error = _error(predict, (Y[n:].diff(dim=0) > 0).double())
    return Case(PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model), error)
