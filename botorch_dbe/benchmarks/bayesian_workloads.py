"""The speed table's rows for fully Bayesian models, and the memory that their fits leave behind.

Every fit has another number of points, as in a loop, so JAX's compilation counts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from math import log
from typing import Any

import torch
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from torch import Tensor

from botorch_dbe.benchmarks.ax_workloads import AxWorkload
from botorch_dbe.benchmarks.measure import resident_megabytes
from botorch_dbe.benchmarks.problems import objective
from botorch_dbe.benchmarks.workloads import Call, Row
from botorch_dbe.fitting.nuts import fit_fully_bayesian_model_nuts_fused

HAS_NUMPYRO = bool(find_spec("jax") and find_spec("numpyro"))
_HELD_OUT = 200
_BOTORCH_FITS = 3  # In the study of memory. Each takes many seconds.


def _observations(n: int, d: int, seed: int) -> tuple[Tensor, Tensor]:
    """Noisy values of Hartmann's function of the first 6 inputs, on the scale that SAAS expects."""
    generator = torch.manual_seed(seed)
    X = torch.rand(n, d, dtype=torch.float64, generator=generator)
    f = objective(X[:, :6]).unsqueeze(-1)
    noise = 0.1 * torch.randn(n, 1, dtype=torch.float64, generator=generator)
    return X, (f - f.mean()) / f.std() + noise


@dataclass(frozen=True)
class SaasWorkload:
    """The construction and fit of a SAAS model. Its value is the held-out log predictive density.

    Attributes:
        label: The row's name in the table.
        n: The number of observations for seed 0. Each later seed has one more.
        d: The number of features.
        slow_seeds: The number of seeds.
    """

    label: str
    n: int
    d: int
    slow_seeds: int = 3

    def prepare(self, ours: bool, seed: int) -> Call:
        n = self.n + seed
        X, Y = _observations(n + _HELD_OUT, self.d, seed)
        fit: Any = fit_fully_bayesian_model_nuts_fused if ours else fit_fully_bayesian_model_nuts

        def run() -> Any:
            model = SaasFullyBayesianSingleTaskGP(X[:n], Y[:n])
            fit(model, disable_progbar=True, seed=seed)
            return model

        @torch.no_grad()
        def score(model: Any) -> float:
            posterior = model.posterior(X[n:, None], observation_noise=True)
            members = torch.distributions.Normal(posterior.mean, posterior.variance.sqrt())
            log_densities = members.log_prob(Y[n:, None, None]).flatten(1)  # Points x members.
            return log_densities.logsumexp(1).mean().item() - log(log_densities.shape[1])

        return Call(run, score)


@dataclass(frozen=True)
class AxQualityWorkload(AxWorkload):
    """One trial with `method="quality"`. Each seed has one observation more than the last.

    Attributes:
        slow_seeds: The number of seeds.
    """

    n: int = 30
    method: str = "quality"
    slow_seeds: int = 3

    def prepare(self, ours: bool, seed: int) -> Call:
        return AxWorkload.prepare(replace(self, n=self.n + seed), ours, seed)


_SAAS = SaasWorkload("SAAS fit, 45 points in 16 dimensions", 45, 16)
_QUALITY = 'Ax, our strategy, `method="quality"`'
BAYESIAN_WORKLOADS: dict[str, Row] = {}
if HAS_NUMPYRO:
    BAYESIAN_WORKLOADS |= {
        "nuts": _SAAS,
        "nuts-100": SaasWorkload("SAAS fit, 100 points in 50 dimensions", 100, 50),
    }
if HAS_NUMPYRO and find_spec("ax"):
    BAYESIAN_WORKLOADS |= {
        "ax-quality": AxQualityWorkload(_QUALITY),
        "ax-quality-objectives": AxQualityWorkload(f"{_QUALITY}, 2 objectives", metrics=("a", "b")),
    }


def memory(seeds: int) -> Iterator[dict[str, Any]]:
    """The resident memory after one SAAS fit for each seed, above that after the first."""
    # JAX keeps something for each shape of data that BoTorch's constructor has seen. A second
    # pass over the same shapes shows the fits alone.
    passes = [("ours, and the constructor", True, seeds), ("ours", True, seeds)]
    for name, ours, fits in [*passes, ("BoTorch", False, min(seeds, _BOTORCH_FITS))]:
        runs = [_SAAS.prepare(ours, seed).run for seed in range(fits)]
        yield {"fit": name, "fits": fits, "MB above the first": _growth(runs)}


def _growth(runs: list[Callable[[], Any]]) -> float | None:
    after = []
    for run in runs:
        run()
        after.append(resident_megabytes())
    return None if after[0] is None or after[-1] is None else after[-1] - after[0]
