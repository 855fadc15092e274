"""Random models and acquisition functions, well and badly conditioned, each from one seed."""

from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import analytic, logei, monte_carlo
from botorch.acquisition.multi_objective import logei as multi_log
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Warp
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from helpers import F64, sampler

D = 3


class Draw:
    """The random choices of one set-up. `benign` ones are float64, spread out and of scale 1."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        self.rng = np.random.default_rng(seed)
        self.benign = self.pick(True, False, False)
        self.dtype = F64 if self.benign else self.pick(F64, F64, torch.float32)
        self.scale = 1.0 if self.benign else 10.0 ** self.pick(-8, -4, -1, 0, 2, 4, 8)
        self.layout = "uniform" if self.benign else self.pick("uniform", "clustered", "duplicate")

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def tensor(self, values):
        return torch.tensor(values, dtype=self.dtype)

    def points(self, *shape):
        return self.tensor(self.rng.random((*shape, D)))

    def data(self, m):
        X = self.rng.random((self.rng.integers(4, 16), D))
        if self.layout == "clustered":
            spread = self.pick(0.03, 1e-3)
            X = np.concatenate([X, 0.4 + spread * self.rng.normal(size=(12, D))])
        elif self.layout == "duplicate":
            X = np.concatenate([X, X[:3], X[:2]])
        Y = np.sin(X @ self.rng.normal(size=(D, m))) - 3 * ((X - 0.4) ** 2).sum(1, keepdims=True)
        return self.tensor(X), self.tensor(self.scale * Y)


def single_task(draw, X, Y):
    batch = {"batch_shape": torch.Size([Y.shape[1]] if Y.shape[1] > 1 else [])}
    kernel = draw.pick(
        lambda: RBFKernel(ard_num_dims=D, **batch),
        lambda: MaternKernel(draw.pick(0.5, 1.5, 2.5), ard_num_dims=D, **batch),
        lambda: ScaleKernel(MaternKernel(active_dims=(0, 2), **batch), **batch),
        lambda: RBFKernel(**batch),
        lambda: RQKernel(**batch),
    )()
    return SingleTaskGP(
        X,
        Y,
        draw.pick(None, torch.full_like(Y, 1e-3 * draw.scale**2)),
        covar_module=kernel,
        input_transform=draw.pick(None, Normalize(D), Normalize(D), Warp(D, [0, 2])),
    )


MODELS = [single_task]


def shaken(draw, model):
    """With lengthscales and noise as a fit might leave them."""
    for module in model.modules():
        if getattr(module, "has_lengthscale", False):
            module.lengthscale = draw.tensor(draw.rng.uniform(0.3, 1.2, module.lengthscale.shape))
        elif hasattr(module, "raw_noise_constraint"):
            module.noise = draw.pick(1e-2, 1e-2 if draw.benign else 1.1e-4)
    return model.eval()


def random_model(draw, X, Y):
    if Y.shape[1] == 1 or draw.pick(True, False):
        return shaken(draw, draw.pick(*MODELS)(draw, X, Y))
    return ModelListGP(*(random_model(draw, X, y) for y in Y.split(1, -1)))


def analytic_function(draw, model, X, Y):
    weights = draw.tensor(draw.rng.uniform(0.2, 1, Y.shape[1]))
    best = (Y @ weights).max() - draw.pick(0.0, 0.3) * draw.scale
    kind, *first = draw.pick(
        (analytic.LogExpectedImprovement, best),
        (analytic.ExpectedImprovement, best),
        (analytic.LogProbabilityOfImprovement, best),
        (analytic.ProbabilityOfImprovement, best),
        (analytic.UpperConfidenceBound, draw.pick(2, 0.3)),
        (analytic.PosteriorMean,),
        (analytic.PosteriorStandardDeviation,),
    )
    if Y.shape[1] > 1 and draw.pick(True, False):
        low, high = draw.pick(None, -1e12, -2 * draw.scale), draw.pick(0.1 * draw.scale, 1e12)
        return analytic.LogConstrainedExpectedImprovement(model, Y[:, 0].max(), 0, {1: (low, high)})
    return kind(model, *first, posterior_transform=ScalarizedPosteriorTransform(weights))


def sampling(draw):
    return {"sampler": sampler(16), "X_pending": draw.pick(None, None, draw.points(2))}


def limits(draw, Y):
    limit = Y[:, -1].median()
    return draw.pick({}, {}, {"constraints": [lambda Z: (limit - Z[..., -1]) / draw.scale]})


def monte_carlo_function(draw, model, X, Y):
    first = GenericMCObjective(lambda Z, X=None: Z[..., 0])
    linear = LinearMCObjective(draw.tensor([1.0] + [0.1] * (Y.shape[1] - 1)))
    shared = sampling(draw) | {"objective": draw.pick(first, linear)}
    noisy = {"X_baseline": X, "prune_baseline": draw.pick(True, False)}
    noisy |= {"cache_root": draw.pick(None, None, False)} | limits(draw, Y)
    best = {"best_f": Y[:, 0].max()} | limits(draw, Y)
    kind, own = draw.pick(
        (logei.qLogExpectedImprovement, best),
        (logei.qLogNoisyExpectedImprovement, noisy),
        (logei.qLogNoisyExpectedImprovement, noisy),
        (monte_carlo.qExpectedImprovement, best),
        (monte_carlo.qNoisyExpectedImprovement, noisy),
        (monte_carlo.qProbabilityOfImprovement, best | {"tau": 0.1 * draw.scale}),
        (monte_carlo.qUpperConfidenceBound, {"beta": 2}),
        (monte_carlo.qSimpleRegret, {}),
    )
    return kind(model, **own, **shared)


def multi_objective_function(draw, model, X, Y):
    reference, shared = Y.quantile(0.3, 0), sampling(draw) | limits(draw, Y)
    if draw.pick(True, False):
        cells = FastNondominatedPartitioning(reference, Y)
        return multi_log.qLogExpectedHypervolumeImprovement(model, reference, cells, **shared)
    return multi_log.qLogNoisyExpectedHypervolumeImprovement(
        model, reference, X, prune_baseline=draw.pick(True, False), **shared
    )


@dataclass
class SetUp:
    draw: Draw
    acqf: object
    q: int


def random_set_up(seed):
    draw = Draw(seed)
    make = draw.pick(*[analytic_function, monte_carlo_function] * 2, multi_objective_function)
    X, Y = draw.data(2 if make is multi_objective_function else draw.pick(1, 1, 2))
    acqf = make(draw, random_model(draw, X, Y), X, Y)
    return SetUp(draw, acqf, 1 if make is analytic_function else draw.pick(1, 1, 2))
