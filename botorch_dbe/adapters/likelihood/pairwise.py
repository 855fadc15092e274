"""The Laplace approximation to the evidence of a `PairwiseGP`.

Each row of D has +1 for a winner and -1 for a loser. With g = d log p / d(D f) and
w = -dg / d(D f), the utilities f at the mode satisfy

    a = Dᵀ g(D f)
    f = K a

and the evidence is Σ log p(D f) - aᵀ f / 2 - log det(I + K Dᵀ diag(w) D) / 2.

Newton's method finds the mode, from that of the last evaluation. One more step, taken under
autograd, has the gradient of the mode by K.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.torch_loss import TorchLoss
from botorch_dbe.adapters.recognition import learns, recognise
from botorch_dbe.errors import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_MAX_STEPS, _MAX_HALVINGS = 100, 20
_FAST = 0.4  # What a step leaves of the residual.
_CLOSE = 1e-7  # A residual of a, from which the last step ends within round-off.


class _Terms(NamedTuple):
    """For each comparison, as BoTorch has them."""

    log_p: Tensor
    g: Tensor
    w: Tensor
    slope: Tensor  # The true -dg / d(D f). It differs from w where BoTorch clamps g.


def _probit(likelihood: Any, differences: Tensor) -> _Terms:
    """p = Φ(z), where z = D f / √2 is clamped."""
    unclamped = differences / math.sqrt(2)
    z = unclamped.clamp(-likelihood._zlim, likelihood._zlim)
    log_p = torch.special.log_ndtr(z)
    hazard = (-0.5 * z * z - log_p).exp() / math.sqrt(2 * math.pi)
    w = hazard * (hazard + z) / 2
    return _Terms(log_p, hazard / math.sqrt(2), w, w * (z == unclamped))


def _logit(likelihood: Any, differences: Tensor) -> _Terms:
    """p = sigmoid(D f), which is clamped in log p alone."""
    clamped = differences.clamp(-likelihood._logit_lim, likelihood._logit_lim)
    g = torch.sigmoid(-differences)
    w = g * (1.0 - g)
    return _Terms(torch.nn.functional.logsigmoid(clamped), g, w, w)


_LIKELIHOODS = {compat.PairwiseProbitLikelihood: _probit, compat.PairwiseLogitLikelihood: _logit}


class PairwiseLoss(TorchLoss):
    """`PairwiseLaplaceMarginalLogLikelihood`, which is not divided by the number of comparisons."""

    is_regression = False

    def __init__(self, mll: Any, parameters: Sequence[Parameter]) -> None:
        super().__init__(mll, parameters)
        self._gp = gp = mll.model
        recognise(gp, "model", [compat.PairwiseGP])
        self._terms = _LIKELIHOODS[recognise(gp.likelihood, "likelihood", _LIKELIHOODS)]
        if gp.batch_shape:
            raise Unsupported("the pairwise model has batch dimensions")
        X = self._points()
        if learns(gp.mean_module) or gp.mean_module(X).any():
            raise Unsupported("the pairwise model has a mean")
        self._D = self.wide(gp.D)
        columns = self._D.abs().topk(2).indices  # Each row has at most two entries.
        signs = self._D.gather(1, columns)
        self._pairs = (columns[..., None], columns[:, None]), signs[..., None] * signs[:, None]
        self._jacobian: Any = None  # Its LU factors, where they were last computed.
        self._a = self._D.new_zeros(len(X))
        self._identity = torch.eye(len(X), dtype=torch.float64, device=self._D.device)
        # The likelihood's own scale is 1, so that is the utilities' unit.
        self.units = self.read_units(mll, torch.tensor([-1.0, 1.0]), gp.covar_module, X)
        self.units.read_wall(gp.covar_module)

    def objective(self) -> Tensor:
        return self._evidence(self.wide(self._gp.covar_module(self._points())))

    def finish(self, raw: np.ndarray, values: np.ndarray) -> np.ndarray:
        """BoTorch adds a jitter wherever K has no root, which would make the solver's loss jump."""
        self.hyper.write(raw)
        with gpytorch_lock(), torch.no_grad():
            X = self._points()
            K = self.wide(self._gp._calc_covar(X, X))
            evidence = self._evidence(K)
        self._gp._x0 = (K @ self._a).numpy(force=True)  # BoTorch's own search starts there.
        return -evidence.reshape(1).numpy(force=True)

    def _points(self) -> Tensor:
        return self._gp.transform_inputs(self._gp.datapoints)

    def _at(self, K: Tensor, a: Tensor) -> tuple[_Terms, Tensor]:
        """The terms at f = K a, and the residual a - Dᵀ g."""
        terms = self._terms(self._gp.likelihood, self._D @ (K @ a))
        return terms, a - terms.g @ self._D

    def _matrix(self, K: Tensor, weights: Tensor) -> Tensor:
        """I + Dᵀ diag(weights) D K. For the slopes, it is the residual's Jacobian."""
        places, products = self._pairs
        W = torch.zeros_like(K).index_put(
            places, weights[:, None, None] * products, accumulate=True
        )
        return torch.addmm(self._identity, W, K)

    def _evidence(self, K: Tensor) -> Tensor:
        with torch.no_grad():
            self._find_mode(K)
        a = self._a - self._step(self._at(K, self._a)[1])
        terms = self._at(K, a)[0]
        log_det = torch.linalg.slogdet(self._matrix(K, terms.w)).logabsdet
        return terms.log_p.sum() - 0.5 * (a @ K @ a + log_det) + self.of_priors()

    def _step(self, residual: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._jacobian, residual[:, None])[:, 0]

    def _find_mode(self, K: Tensor) -> None:
        """A Jacobian serves as long as the residual falls fast, but the last one is the mode's."""
        (terms, residual), last = self._at(K, self._a), 0.0
        for _ in range(_MAX_STEPS):
            size = float(residual.norm())
            if size < _CLOSE or size > _FAST * last:
                self._jacobian = torch.linalg.lu_factor(self._matrix(K, terms.slope))
            if size < _CLOSE:
                return
            step = self._step(residual)
            for _ in range(_MAX_HALVINGS):
                terms, residual = self._at(K, self._a - step)
                if residual.norm() < size:
                    break
                step = step / 2
            if not residual.isfinite().all():
                break
            self._a, last = self._a - step, size
        raise torch.linalg.LinAlgError("The utilities have no mode.")
