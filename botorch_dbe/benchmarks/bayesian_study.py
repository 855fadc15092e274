"""Whether our NUTS and BoTorch's sample the same posterior, and how well each one mixes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import log
from typing import Any
from unittest import mock

import numpy as np
import torch
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models.fully_bayesian import (
    FullyBayesianLinearSingleTaskGP,
    FullyBayesianSingleTaskGP,
    SaasFullyBayesianSingleTaskGP,
)
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from scipy.special import logsumexp
from scipy.stats import norm, rankdata
from torch import Tensor

from botorch_dbe.engine.report import record
from botorch_dbe.fitting.nuts import fit_fully_bayesian_model_nuts_fused

_THINNING = 16  # BoTorch's default.
_HELD_OUT = 200
_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_CONSTANT = 1e-6  # A column with less spread is not sampled.
_KINDS = ("SAAS", "Matérn", "SAAS", "multi-task", "SAAS", "linear", "SAAS", "warped SAAS", "SAAS")


@dataclass(frozen=True)
class DataSet:
    """Noisy values of a function of three of the inputs, and the model that is to learn it.

    Attributes:
        kind: Which of BoTorch's fully Bayesian models.
        n: The number of training points.
        d: The number of inputs, without the task.
        known_noise: Whether the model is told the variance of the noise.
        seed: Fixes the function, the points and the noise.
    """

    kind: str
    n: int
    d: int
    known_noise: bool
    seed: int

    @classmethod
    def numbered(cls, seed: int) -> "DataSet":
        """The study's data set for one seed."""
        rng = np.random.default_rng(seed)
        n, d = int(rng.integers(15, 46)), int(rng.integers(4, 17))
        return cls(_KINDS[seed % len(_KINDS)], n, d, known_noise=seed % 4 == 2, seed=seed)

    def build(self) -> tuple[Any, Tensor, Tensor]:
        """The unfitted model, and held-out inputs (`m x d`) with their observations (`m`)."""
        rng, n = np.random.default_rng([self.seed, 1]), self.n
        X = rng.random((n + _HELD_OUT, self.d))
        frequency, phase = rng.uniform(1, 5, 3), rng.uniform(0, 2 * np.pi, 3)
        waves = np.sin(frequency * X[:, :3] + phase)
        f = waves @ [1.0, 0.7, 0.4] + 0.5 * waves[:, 0] * waves[:, 1]
        if self.kind == "multi-task":
            task = np.arange(len(X)) % 2
            f = f + task * (0.3 + 0.5 * X[:, 0])
            X = np.column_stack([X, task])
        noise = float(rng.choice([0.05, 0.1, 0.3]))
        y = (f - f[:n].mean()) / f[:n].std() + noise * rng.standard_normal(len(f))
        inputs, Y = torch.tensor(X), torch.tensor(y).unsqueeze(-1)
        Yvar = torch.full_like(Y[:n], noise**2) if self.known_noise else None
        return self._model(inputs[:n], Y[:n], Yvar), inputs[n:], Y[n:, 0]

    def _model(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Any:
        if self.kind == "multi-task":
            return SaasFullyBayesianMultiTaskGP(X, Y, task_feature=-1, train_Yvar=Yvar)
        if self.kind == "Matérn":
            return FullyBayesianSingleTaskGP(X, Y, Yvar)
        if self.kind == "linear":
            return FullyBayesianLinearSingleTaskGP(X, Y, Yvar)
        warped = self.kind == "warped SAAS"
        return SaasFullyBayesianSingleTaskGP(X, Y, Yvar, use_input_warping=warped)


@dataclass(frozen=True)
class Chain:
    """What one fit drew, before thinning.

    Attributes:
        draws: `s x p` hyperparameters of the fitted model, the positive ones as logarithms.
        log_densities: `s x m`, of each held-out observation under each draw.
        divergences: How many transitions diverged after the warm-up.
    """

    draws: np.ndarray
    log_densities: np.ndarray
    divergences: int


def _chain(model: Any, X: Tensor, y: Tensor, divergences: int) -> Chain:
    """Read the draws from a model that was fitted without thinning."""
    columns = []
    with torch.no_grad():
        for name, raw, constraint in model.named_parameters_and_constraints():
            value = raw if constraint is None else constraint.transform(raw).log()
            if not name.endswith("raw_var"):  # The tasks' own variances are fixed at zero.
                columns.append(value.detach().reshape(len(value), -1))
        posterior = model.posterior(X.unsqueeze(-2))  # m x s x 1 x 1
        variance = posterior.variance[..., 0, 0] + model.likelihood.noise.mean(-1)
        predictive = torch.distributions.Normal(posterior.mean[..., 0, 0], variance.sqrt())
        log_densities = predictive.log_prob(y.unsqueeze(-1)).T
    return Chain(torch.cat(columns, -1).numpy(), log_densities.numpy(), divergences)


def botorch_chain(data: DataSet, **lengths: Any) -> Chain:
    """BoTorch's own fit. It drops NumPyro's count of divergences, so its sampler is watched."""
    from numpyro.infer import MCMC

    model, X, y = data.build()
    with mock.patch.object(MCMC, "run", autospec=True, side_effect=MCMC.run) as run:
        fit_fully_bayesian_model_nuts(
            model, thinning=1, disable_progbar=True, seed=data.seed, **lengths
        )
    sampler = run.call_args.args[0]
    return _chain(model, X, y, int(sampler.get_extra_fields()["diverging"].sum()))


def our_chain(data: DataSet, seed: int, **lengths: Any) -> Chain:
    model, X, y = data.build()
    with record() as reports:
        fit_fully_bayesian_model_nuts_fused(
            model, thinning=1, disable_progbar=True, seed=seed, **lengths
        )
    (report,) = reports
    if report.divergences is None:
        raise RuntimeError(f"Our fit went to BoTorch: {report.fallback_reason}")
    return _chain(model, X, y, report.divergences)


def quantile_distance(first: Chain, second: Chain) -> float:
    """The mean gap between two chains' quantiles, in standard deviations of both chains' draws."""
    gaps = np.quantile(first.draws, _LEVELS, axis=0) - np.quantile(second.draws, _LEVELS, axis=0)
    spread = np.concatenate([first.draws, second.draws]).std(axis=0)
    varies = spread > _CONSTANT
    return float(np.mean(np.abs(gaps[:, varies]) / spread[varies]))


def sample_sizes(chain: Chain) -> np.ndarray:
    """Each hyperparameter's effective sample size, by NumPyro's estimator.

    It is taken of the ranks, since heavy tails would make it erratic, and of the chain's two
    halves as two chains, so that a drift lowers it.
    """
    from numpyro.diagnostics import effective_sample_size

    draws = chain.draws[:, chain.draws.std(axis=0) > _CONSTANT]
    scores = norm.ppf((rankdata(draws, axis=0) - 0.5) / len(draws))
    half = len(draws) // 2
    return effective_sample_size(np.stack([scores[:half], scores[-half:]]))


def predictive_density(chain: Chain) -> float:
    """The mean log density of the held-out points under the mixture that a default fit keeps."""
    kept = chain.log_densities[::_THINNING]
    return float(np.mean(logsumexp(kept, axis=0) - log(len(kept))))


def compare(data: DataSet, theirs: Chain, **lengths: Any) -> dict[str, Any]:
    """One row of the study. Two chains of ours show how far apart chance alone puts quantiles."""
    ours, again = (our_chain(data, data.seed + shift, **lengths) for shift in (0, 1000))
    noise = "known" if data.known_noise else "inferred"
    row: dict[str, Any] = {
        "data set": f"{data.kind}, n = {data.n}, d = {data.d}, {noise} noise",
        "quantile gap to BoTorch": quantile_distance(ours, theirs),
        "quantile gap to ourselves": quantile_distance(ours, again),
    }
    for measure, of in _MEASURES.items():
        row[f"BoTorch {measure}"] = of(theirs)
        row[f"our {measure}"] = of(ours)
    return row


_MEASURES: dict[str, Callable[[Chain], float]] = {
    "median ESS": lambda chain: float(np.median(sample_sizes(chain))),
    "least ESS": lambda chain: float(np.min(sample_sizes(chain))),
    "divergences": lambda chain: chain.divergences,
    "held-out log density": predictive_density,
}


def medians(rows: list[dict[str, Any]]) -> dict[str, Any]:
    columns = [name for name in rows[0] if name != "data set"]
    found = {name: float(np.median([row[name] for row in rows])) for name in columns}
    return {"data set": f"Median of {len(rows)}", **found}


def posteriors(seeds: int) -> Iterator[dict[str, Any]]:
    """Our NUTS against BoTorch's, at the default lengths. Each seed has other data and a model."""
    rows = []
    for data in map(DataSet.numbered, range(seeds)):
        rows.append(compare(data, botorch_chain(data)))
        yield rows[-1]
    yield medians(rows)
