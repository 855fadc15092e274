"""Models and acquisition functions for the tests. Hyperparameters are set, not fitted."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import lru_cache
from unittest import mock

import numpy as np
import scipy
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from packaging.version import Version
from threadpoolctl import threadpool_info

from botorch_dbe import optimize_acqf_decoupled, record
from botorch_dbe.adapters import compat
from botorch_dbe.evaluators import choice
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend

BEFORE_0_17, BEFORE_0_18 = compat.release() < (0, 17), compat.release() < (0, 18)
# Whether BoTorch gives all restarts to one solver.
COUPLES = BEFORE_0_17 or Version(scipy.__version__) >= Version("1.18")
F64 = torch.float64
BACKENDS = COMPILED, NUMPY, TorchBackend(torch.device("cpu"))


def _remembered(function):
    remembered = lru_cache(2**14)(function)

    def call(*shapes):
        plain = all(isinstance(shape, tuple) for shape in shapes)
        return (remembered if plain else function)(*shapes)

    return call


# GPyTorch spends a sixth of the tests' time in this pure function.
torch.broadcast_shapes = _remembered(torch.broadcast_shapes)


def tensor(values, dtype=F64, device="cpu"):
    return torch.tensor(values, dtype=dtype, device=device)


def cube(d, dtype=F64, device="cpu"):
    return tensor([[0.0] * d, [1.0] * d], dtype, device)


def data(n=14, d=3, m=1, seed=0, dtype=F64, device="cpu"):
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    Y = np.sin(X @ rng.normal(size=(d, m)) * 3) - ((X - 0.4) ** 2).sum(1, keepdims=True)
    return tensor(X, dtype, device), tensor(Y, dtype, device)


def gp(X, Y, lengthscale=0.4, **kwargs):
    model = SingleTaskGP(X, Y, **{"input_transform": Normalize(X.shape[-1]), **kwargs})
    if model.covar_module.has_lengthscale:
        model.covar_module.lengthscale = lengthscale
    return model.eval()


def sampler(samples=32, seed=1):
    return SobolQMCNormalSampler(torch.Size([samples]), seed=seed)


def log_ei(d=3, **kwargs):
    X, Y = data(d=d, **kwargs)
    return LogExpectedImprovement(gp(X, Y), Y.max())


def q_log_ei(d=3, X_pending=None, **kwargs):
    X, Y = data(d=d, **kwargs)
    return qLogExpectedImprovement(gp(X, Y), Y.max(), sampler(), X_pending=X_pending)


def q_log_nei(d=3, X_pending=None, **kwargs):
    X, Y = data(d=d, **kwargs)
    return qLogNoisyExpectedImprovement(gp(X, Y), X, sampler(), X_pending=X_pending)


class Function(AcquisitionFunction):
    """Any function of `b x q x d` points. It notes the size of each batch."""

    def __init__(self, function):
        torch.nn.Module.__init__(self)
        self.function, self.X_pending, self.batches = function, None, []

    def forward(self, X):
        self.batches.append(len(X))
        return self.function(X)


def overridden(kind):
    """A subclass with a `forward` of its own, which no closed form may stand in for."""
    return type("Own", (kind,), {"forward": lambda self, X: kind.forward(self, X)})


def nearest_to(*point):
    return Function(lambda X: -(X - X.new_tensor(point)).square().sum((-1, -2)))


def bumpy():
    return Function(lambda X: (torch.sin(7 * X) - (X - 0.4) ** 2).sum((-1, -2)))


def linear(indices, coefficients, rhs, dtype=F64, device="cpu"):
    return torch.tensor(indices, device=device), tensor(coefficients, dtype, device), rhs


def optimize(acqf, bounds, q=1, num_restarts=4, raw_samples=32, **kwargs):
    return optimize_acqf_decoupled(acqf, bounds, q, num_restarts, raw_samples, **kwargs)


def reported(*args, **kwargs):
    """Candidates, values and the last report."""
    with record() as reports:
        X, values = optimize(*args, **kwargs)
    return X, values, reports[-1]


def close(actual, expected, atol=1e-5, rtol=0.0):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected, atol=atol, rtol=rtol)


def on_each_backend(device):
    """A context for each backend. That of torch, which serves CUDA, also runs on the CPU."""
    for xp in BACKENDS if device.type == "cpu" else [TorchBackend(device)]:
        yield mock.patch.object(choice, "backend_for", lambda _, xp=xp: xp)


def assert_matches_autograd(acqf, X, evaluator="fused", tolerance=1e-7, everywhere=False):
    """Values, and each q-batch's gradient relative to its size. `everywhere`: on all backends."""
    real, true = Autograd(acqf, X.dtype, X.device), None
    points = X.double().numpy(force=True)
    for backend in on_each_backend(X.device) if everywhere else [nullcontext()]:
        with backend:
            fast = choice.choose(real, points)
            assert fast.name == evaluator, fast.reason
            values, slopes = fast(points, True)
            true_values, true_slopes = true = true or real(points, True)
            np.testing.assert_allclose(values, true_values, rtol=tolerance, atol=tolerance)
            np.testing.assert_array_equal(fast(points, False)[0], values)
        sizes = 1e-2 + np.abs(true_slopes).max((1, 2), keepdims=True)
        np.testing.assert_allclose(slopes / sizes, true_slopes / sizes, rtol=0, atol=30 * tolerance)


def assert_raises_the_same(error, function, *args):
    """The same type and message, apart from sizes, which depend on the batch."""
    try:
        function(*args)
    except type(error) as other:
        first, second = (re.sub(r"\d+(, \d+)*", "", str(one)) for one in (error, other))
        assert first == second
    else:
        raise error


def starts(*shape):
    return torch.rand(*shape, dtype=F64, generator=torch.Generator().manual_seed(5))


def in_another_thread(function, *args):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


def thread_counts():
    return [pool["num_threads"] for pool in threadpool_info()], torch.get_num_threads()
