"""Log densities as steps of a `Program`. Each is summed over the entries of its first argument.

All are normalized. The parameters of `normal`, `log_normal` and `gamma` are numbers, or NumPy
arrays that broadcast to the first argument. Those of `half_cauchy` and `beta` are numbers.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from botorch_dbe.gp.density import operations
from botorch_dbe.gp.density.program import Node

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def normal(x: Node, loc: Any, scale: Any) -> Node:
    z = x - loc
    return (z * z * (-0.5 / scale**2) - (np.log(scale) + _LOG_ROOT_2PI)).sum()


def log_normal(x: Node, loc: Any, scale: Any) -> Node:
    log = x.log()
    return normal(log, loc, scale) - log.sum()


def gamma(x: Node, concentration: Any, rate: Any) -> Node:
    constant = concentration * np.log(rate) - gammaln(concentration)
    # At a concentration of 1 the logarithm drops out, and x may be 0.
    positive = x + 1.0 * (concentration == 1.0)
    return (positive.log() * (concentration - 1.0) + x * -rate + constant).sum()


def half_cauchy(x: Node, scale: float) -> Node:
    return x.size * math.log(2.0 / (math.pi * scale)) - (x * x * scale**-2 + 1.0).log().sum()


def beta(x: Node, a: float, b: float) -> Node:
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return (x.log() * (a - 1.0) + (1.0 - x).log() * (b - 1.0)).sum() + x.size * constant


def evidence(
    K: Node,
    noise: Any,
    residuals: Any,
    jitters: Sequence[float] = (0.0,),
    leaves_one_out: bool = False,
) -> Node:
    """log N(residuals | 0, K + diag(noise)), or -inf if the matrix has no Cholesky root.

    Args:
        K: The symmetric `n x n` kernel matrix.
        noise: A node or a constant with 1 or n variances.
        residuals: A node or a constant with the n observations less their means.
        jitters: What to add to the diagonal in each attempt at a root.
        leaves_one_out: Sum the log density of each observation given the others instead.
    """
    program, n = K.program, K.shape[0]
    noise, residuals = program.constant(noise), program.constant(residuals)
    if K.shape[1] != n or noise.size not in (1, n) or residuals.size != n:
        raise ValueError(f"K is {K.shape}, `noise` {noise.shape}, `residuals` {residuals.shape}.")
    operands = (K, noise.reshape(1, -1), residuals.reshape(1, -1))
    option = operations.Factorization(jitters, leaves_one_out)
    return Node(program, operations.evidence, (1, 1), operands, option) - n * _LOG_ROOT_2PI
