"""The posterior of a `PairwiseGP`: the Laplace approximation at its most probable utilities f.

With K the kernel matrix of the compared points and H the Hessian of the negative log likelihood,
in the terms of `solves.py`:
    α = K⁻¹ (f - prior mean)
    A = (I + H K)⁻¹ H
"""

from typing import Any

import torch

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.posterior.solves import PosteriorCache, signed_root


def read_pairwise(gp: Any) -> PosteriorCache:
    """From the model's own K, f and H, so that they have the jitter that `posterior` sees."""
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
    root, signs = signed_root(torch.linalg.solve(identity + H @ gp.covar.double(), H))
    singular_jitter = gp._jitter * float(gp.covar_module.outputscale)
    return PosteriorCache(Z, weights, root, signs, singular_jitter=singular_jitter)
