"""Other fast optimizers, where installed. Each runs on a model of its own, with the same data."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from botorch_dbe.benchmarks import problems
from botorch_dbe.benchmarks.fit_workloads import FitWorkload
from botorch_dbe.benchmarks.models import Build, matern, plain, unit_cube
from botorch_dbe.benchmarks.workloads import Row, Workload

Peer = Callable[[Any, int], Callable[[], Any]]


def peers_for(row: Row) -> dict[str, Peer]:
    found: dict[str, Peer] = {}
    if (
        isinstance(row, FitWorkload)
        and row.build is plain
        and row.outputs == 1
        and not (row.step or row.slow_seeds)
    ):
        fits = {"botorch-rust": ("botorch_rs", _rust_fit), "gpflash": ("gpflash", _gpflash_fit)}
        return {name: peer for name, (module, peer) in fits.items() if find_spec(module)}
    if not isinstance(row, Workload) or set(row.arguments) - {"q"}:
        return found
    if row.build not in (plain, matern):
        return found
    in_rust = (problems.log_ei, problems.q_log_ei, problems.q_log_nei)
    if row.make in in_rust and find_spec("botorch_rs"):
        found["botorch-rust"] = _rust
    # Matérn is Optuna's only kernel.
    if row.make is problems.log_ei and row.build is matern and find_spec("optuna"):
        found["Optuna"] = _optuna
    return found


def _gpflash_fit(row: FitWorkload, seed: int) -> Callable[[], Any]:
    """Its default model, which has a Matérn kernel and no priors, with the noise estimated."""
    import gpflash

    X, Y = (one.numpy() for one in problems.observations(row.n, row.d, 1, seed))
    return lambda: gpflash.GaussianProcess().fit(X, Y[:, 0], sig2_f_val=-1.0)


def _rust_fit(row: FitWorkload, seed: int) -> Callable[[], Any]:
    return _rust_fit_of(*problems.observations(row.n, row.d, 1, seed), row.build)


@cache
def _rust_model(n: int, d: int, build: Build) -> Any:
    gp = problems.fitted(n, d, 1, build, 0)
    return _rust_fit_of(gp.X, gp.Y, build)()


def _rust_fit_of(X: torch.Tensor, Y: torch.Tensor, build: Build) -> Callable[[], Any]:
    """The function that fits a new model to these data, and returns it."""
    from botorch_rs.fit import fit_gpytorch_mll
    from botorch_rs.mlls import ExactMarginalLogLikelihood
    from botorch_rs.models import SingleTaskGP
    from botorch_rs.models.transforms import Normalize
    from botorch_rs.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior

    d = X.shape[-1]
    kernel = get_covar_module_with_dim_scaled_prior(d, use_rbf_kernel=build is plain)
    model = SingleTaskGP(
        X, Y, covar_module=kernel, input_transform=Normalize(d, bounds=unit_cube(d))
    )
    mll = ExactMarginalLogLikelihood(model.likelihood, model)

    def fit() -> Any:
        fit_gpytorch_mll(mll)
        return model

    return fit


def _rust(row: Workload, seed: int) -> Callable[[], Any]:
    from botorch_rs import acquisition, optim, sampling

    gp, (n, d, restarts, raw) = row.gp, row.sizes
    model = _rust_model(n, d, row.build)  # It keeps its caches between calls.
    sampler = sampling.SobolQMCNormalSampler(torch.Size([512]), seed=seed)
    acqf: Any
    if row.make is problems.log_ei:
        acqf = acquisition.LogExpectedImprovement(model, gp.Y.max())
    elif row.make is problems.q_log_ei:
        acqf = acquisition.qLogExpectedImprovement(model, gp.Y.max(), sampler)
    else:
        acqf = acquisition.qLogNoisyExpectedImprovement(model, gp.X, sampler)
    q = row.arguments.get("q", 1)
    return lambda: optim.optimize_acqf(acqf, unit_cube(d), q, restarts, raw, options={"seed": seed})


def _optuna(row: Workload, seed: int) -> Callable[[], Any]:
    """`GPSampler`'s internals, from the best raw samples, at BoTorch's gradient tolerance."""
    from optuna._gp import acqf, gp, optim_mixed, search_space
    from optuna.distributions import FloatDistribution

    model: Any = row.gp.model
    _, d, restarts, raw = row.sizes
    lengthscales = model.covar_module.lengthscale.detach()[0]
    y = model.train_targets - model.mean_module.constant.detach()
    noise = model.likelihood.noise.detach()[0]
    space = search_space.SearchSpace({f"x{j}": FloatDistribution(0, 1) for j in range(d)})

    def run() -> Any:
        continuous = torch.zeros(d, dtype=torch.bool)
        regressor = gp.GPRegressor(continuous, row.gp.X, y, lengthscales**-2, y.new_ones(()), noise)
        regressor._cache_matrix()
        function = acqf.LogEI(regressor, space, float(y.max()))
        X = space.sample_normalized_params(raw, np.random.RandomState(seed))
        values = function.eval_acqf_no_grad(X)
        best = np.argsort(-values)[:restarts]
        return optim_mixed._gradient_ascent_batched(
            function, X[best], values[best], np.arange(d), lengthscales.numpy(), tol=1e-10
        )

    return run
