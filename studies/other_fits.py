"""Fits of Kronecker, variational and pairwise GPs against BoTorch's, and Newton against L-BFGS-B.

    python studies/other_fits.py models
    python studies/other_fits.py newton

Each seed has other data and sizes. The models are small, so that BoTorch finishes.
"""

import math
import warnings
from argparse import ArgumentParser
from time import process_time
from unittest import mock

import numpy as np
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models.likelihoods.pairwise import PairwiseLogitLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dbe import fit_gpytorch_mll_fused, record
from botorch_dbe.adapters.likelihood import exact
from botorch_dbe.benchmarks import models, other_gps, problems, tables
from botorch_dbe.benchmarks.fit_workloads import value_of

SEEDS = {"models": range(1000, 1030), "newton": range(2000, 2015)}  # Others served for tuning.
TIE = 0.1  # Nats.
# From a seed s to a model.
MODELS = {
    "Kronecker": lambda s: other_gps.kronecker(15 + s % 11, 3, 2 + s % 4, rank=1 + s % 3),
    "Higher-order": lambda s: other_gps.higher_order(12 + s % 7, 3, 3 + s % 2, d=2 + s % 3),
    "Latent Kronecker": lambda s: other_gps.latent(15 + s % 11, 10, 0.2 * (s % 4), 2 + s % 3),
    "Variational, Gaussian": lambda s: other_gps.variational(
        40 + s % 21, 1 + (s % 5 == 0), 2 + s % 3, learn_inducing_points=s % 2 == 0
    ),
    "Variational, Bernoulli": lambda s: other_gps.variational(
        60 + s % 41, 1, 2 + s % 3, binary=True, learn_inducing_points=s % 2 == 0
    ),
    "Pairwise": lambda s: other_gps.pairwise(
        20 + s % 41, 80, 2 + s % 5, likelihood=PairwiseLogitLikelihood() if s % 2 else None
    ),
}
EXACT = "plain", "matern", "gamma_priors", "known_noise"


def outcome(make, seed, fit):
    """The log likelihood in nats, the held-out error, the seconds, and whether we fell back."""
    torch.manual_seed(seed)
    mll, error = make(seed)
    began = process_time()
    with record() as reports:
        try:
            fit(mll)
        except ModelFittingError:
            return [math.nan] * 4
    seconds, held_out = process_time() - began, error()
    count = getattr(mll, "num_data", None) or mll.model.train_targets.numel()
    count = 1 if "Pairwise" in type(mll).__name__ else count
    return [count * value_of(mll), held_out, seconds, any(one.fallback_reason for one in reports)]


def compared(name, make, seeds, baseline):
    ours, theirs = (
        np.array([outcome(make, seed, fit) for seed in seeds])
        for fit in (fit_gpytorch_mll_fused, baseline)
    )
    gains, errors = ours[:, 0] - theirs[:, 0], ours[:, 1] / theirs[:, 1]
    return {
        "model": name,
        "wins": int((gains > TIE).sum()),
        "ties": int((abs(gains) <= TIE).sum()),
        "losses": int((gains < -TIE).sum()),
        "worst, nats": float(np.nanmin(gains)),
        "best, nats": float(np.nanmax(gains)),
        "held-out error, ratio": float(np.exp(np.nanmean(np.log(errors)))),
        "its range": [float(np.nanmin(errors)), float(np.nanmax(errors))],
        "time, ratio": float(np.nansum(ours[:, 2]) / np.nansum(theirs[:, 2])),
        "left to BoTorch": int(np.nansum(ours[:, 3])),
        "failed, ours and other": [int(np.isnan(one[:, 0]).sum()) for one in (ours, theirs)],
    }


def large(kind):
    def make(seed):
        n, d = 600 + 100 * (seed % 7), (3, 6, 10, 12, 20)[seed % 5]
        X, Y = problems.observations(n + 100, d, 1, seed)
        if seed % 2:
            X, Y = other_gps.waves(n, d, 1, (0.0, 0.03, 0.3)[seed % 3])
        model = getattr(models, kind)(X[:n], Y[:n])
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        return mll, lambda: (model.posterior(X[n:]).mean - Y[n:]).square().mean().item()

    return make


def without_newton(mll):
    with mock.patch.object(exact, "_MIN_NEWTON", math.inf):
        fit_gpytorch_mll_fused(mll)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["models", "newton"])
    parser.add_argument("--rows", nargs="+", choices=[*MODELS, *EXACT])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    makers, baseline = MODELS, fit_gpytorch_mll
    if given.study == "newton":
        makers, baseline = {kind: large(kind) for kind in EXACT}, without_newton
    seeds = SEEDS[given.study]
    rows = [compared(name, makers[name], seeds, baseline) for name in given.rows or makers]
    print(tables.markdown(rows))
