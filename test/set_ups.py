"""Random models and acquisition functions, well and badly conditioned, each from one seed."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction as FixedFeature
from botorch.acquisition import analytic, logei, monte_carlo, qKnowledgeGradient
from botorch.acquisition.multi_objective import logei as multi_log
from botorch.acquisition.multi_objective import monte_carlo as multi
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelListGP
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.priors import Prior
from helpers import BEFORE_0_17, F64, sampler
from models import DISCRETE, MODELS, D


class Draw:
    """The random choices of one set-up. `benign` ones are float64, spread out and of scale 1."""

    def __init__(self, seed, benign=None):
        torch.manual_seed(seed)
        self.rng, self.discrete = np.random.default_rng(seed), False
        self.benign = benign or self.pick(True, False, False)
        self.dtype = F64 if self.benign else self.pick(F64, F64, torch.float32)
        self.scale = 1.0 if self.benign else 10.0 ** self.pick(-8, -4, -1, 0, 2, 4, 8)
        self.layout = "uniform" if self.benign else self.pick("uniform", "clustered", "duplicate")

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def tensor(self, values):
        return torch.tensor(values, dtype=self.dtype)

    def points(self, *shape):
        X = self.tensor(self.rng.random((*shape, D)))
        X[..., -1] = X[..., -1].round() if self.discrete else X[..., -1]
        return X

    def data(self, m):
        X = self.rng.random((self.rng.integers(4, 12), D))
        if self.layout == "clustered":
            spread = self.pick(0.03, 1e-3)
            X = np.concatenate([X, 0.4 + spread * self.rng.normal(size=(12, D))])
        elif self.layout == "duplicate":
            X = np.concatenate([X, X[:3], X[:2]])
        if self.discrete:
            X[:, -1], X[:2, -1] = X[:, -1].round(), (0, 1)
        Y = np.sin(X @ self.rng.normal(size=(D, m))) - 3 * ((X - 0.4) ** 2).sum(1, keepdims=True)
        return self.tensor(X), self.tensor(self.scale * Y)


def shaken(draw, model):
    """With hyperparameters as a fit might leave them."""
    for module in (one for one in model.modules() if not isinstance(one, Prior)):
        for name in ("lengthscale", "outputscale", "constant", "concentration0", "concentration1"):
            if isinstance(old := getattr(module, name, None), torch.Tensor):
                module.initialize(**{name: draw.tensor(draw.rng.uniform(0.3, 1.2, old.shape))})
        if hasattr(module, "raw_noise_constraint"):
            least = 1e-2 if draw.benign else draw.pick(1e-2, 1.1e-4)
            module.noise = draw.tensor(draw.rng.uniform(least, 2 * least, module.noise.shape))
    return model.eval()


def random_model(draw, name, m, lists=True):
    """The model and its data."""
    draw.discrete = name in DISCRETE
    X, Y = draw.data(m)
    if m > 1 and lists and draw.pick(True, False, False):
        return shaken(draw, ModelListGP(*(MODELS[name](draw, X, y) for y in Y.split(1, -1)))), X, Y
    return shaken(draw, MODELS[name](draw, X, Y)), X, Y


def scalarized(draw, Y):
    weights = draw.tensor(draw.rng.uniform(0.2, 1, Y.shape[1]) * [1, -1][: Y.shape[1]])
    return ScalarizedPosteriorTransform(weights, 0.1 * draw.scale)


def plain_analytic(kind, draw, model, X, Y):
    transform = scalarized(draw, Y)
    first = [transform.evaluate(Y).max() - draw.pick(0.0, 0.3) * draw.scale]
    if kind is analytic.UpperConfidenceBound:
        first = [draw.pick(2, 0.3)]
    elif kind.__name__.startswith("Posterior"):
        first = []
    return kind(model, *first, posterior_transform=transform)


def constrained_analytic(draw, model, X, Y):
    low, high = draw.pick(None, -1e12, -2 * draw.scale), draw.pick(0.1 * draw.scale, 1e12)
    return analytic.LogConstrainedExpectedImprovement(model, Y[:, 0].max(), 0, {1: (low, high)})


def sampling(draw):
    return {"sampler": sampler(16), "X_pending": draw.pick(None, None, draw.points(2))}


def limits(draw, Y):
    limit = Y[:, -1].quantile(0.3)
    constraints = [lambda Z: (limit - Z[..., -1]) / draw.scale]
    return draw.pick({}, {}, {"constraints": constraints, "eta": draw.pick(1e-3, 0.3)})


def objective(draw, Y):
    first = GenericMCObjective(lambda Z, X=None: Z[..., 0])
    linear = LinearMCObjective(draw.tensor([1.0] + [0.1] * (Y.shape[1] - 1)))
    return draw.pick({"objective": first}, {"objective": linear})


def over_best(kind, draw, model, X, Y):
    own = {"tau": 0.1 * draw.scale} if kind is monte_carlo.qProbabilityOfImprovement else {}
    own |= draw.pick(
        objective(draw, Y) | limits(draw, Y), {"posterior_transform": scalarized(draw, Y)}
    )
    return kind(model, Y[:, 0].quantile(0.8), **own, **sampling(draw))


def baseline(draw, X):
    flags = {"prune_baseline": draw.pick(True, False), "cache_root": draw.pick(None, None, False)}
    return {"X_baseline": X} | flags | sampling(draw)


def over_baseline(kind, draw, model, X, Y):
    own = {} if kind is qLogNParEGO else objective(draw, Y)
    if model._is_ensemble and kind is not qLogNParEGO:
        own["marginalize_dim"] = -3
    return kind(model, **own, **baseline(draw, X), **limits(draw, Y))


def unconstrained(kind, first, draw, model, X, Y):
    return kind(model, *first, **objective(draw, Y), **sampling(draw))


def over_cells(kind, draw, model, X, Y):
    cells = FastNondominatedPartitioning(reference := Y.amin(0), Y)
    return kind(model, reference, cells, **sampling(draw), **limits(draw, Y))


def over_noisy_cells(kind, draw, model, X, Y):
    own = {"incremental_nehvi": draw.pick(True, True, BEFORE_0_17), "sampler": sampler(4)}
    return kind(model, Y.amin(0), **baseline(draw, X) | own, **limits(draw, Y))


def knowledge_gradient(draw, model, X, Y):
    own = {"posterior_transform": scalarized(draw, Y), "current_value": draw.pick(None, Y.max())}
    return qKnowledgeGradient(
        model, draw.pick(3, 3, 13), X_pending=draw.pick(None, draw.points(1)), **own
    )


def fixed_feature(draw, model, X, Y):
    inner = over_best(logei.qLogExpectedImprovement, draw, model, X, Y)
    return FixedFeature(inner, D, [0], [0.3])


@dataclass(frozen=True)
class Kind:
    make: object
    outputs: tuple = (1, 1, 2)
    qs: tuple = (1, 1, 2)


FUNCTIONS = {
    **{
        kind.__name__: Kind(partial(plain_analytic, kind), qs=(1,))
        for kind in (
            *(analytic.LogExpectedImprovement, analytic.ExpectedImprovement),
            *(analytic.LogProbabilityOfImprovement, analytic.ProbabilityOfImprovement),
            *(analytic.UpperConfidenceBound, analytic.PosteriorMean),
            analytic.PosteriorStandardDeviation,
        )
    },
    "LogCEI": Kind(constrained_analytic, (2,), (1,)),
    "qLogEI": Kind(partial(over_best, logei.qLogExpectedImprovement)),
    "qEI": Kind(partial(over_best, monte_carlo.qExpectedImprovement)),
    "qPI": Kind(partial(over_best, monte_carlo.qProbabilityOfImprovement)),
    "qLogNEI": Kind(partial(over_baseline, logei.qLogNoisyExpectedImprovement)),
    "qNEI": Kind(partial(over_baseline, monte_carlo.qNoisyExpectedImprovement)),
    "qLogNParEGO": Kind(partial(over_baseline, qLogNParEGO), (2,)),
    "qUCB": Kind(partial(unconstrained, monte_carlo.qUpperConfidenceBound, [2])),
    "qSR": Kind(partial(unconstrained, monte_carlo.qSimpleRegret, [])),
    "qLogEHVI": Kind(partial(over_cells, multi_log.qLogExpectedHypervolumeImprovement), (2,)),
    "qEHVI": Kind(partial(over_cells, multi.qExpectedHypervolumeImprovement), (2,)),
    "qLogNEHVI": Kind(
        partial(over_noisy_cells, multi_log.qLogNoisyExpectedHypervolumeImprovement), (2,)
    ),
    "qNEHVI": Kind(partial(over_noisy_cells, multi.qNoisyExpectedHypervolumeImprovement), (2,)),
    "qKG": Kind(knowledge_gradient),
    "fixed feature": Kind(fixed_feature),
}


@dataclass
class SetUp:
    draw: Draw
    acqf: object
    q: int

    @property
    def d(self):
        return D - isinstance(self.acqf, FixedFeature)

    def points(self, b):
        return self.draw.points(b, self.q + getattr(self.acqf, "num_fantasies", 0))[..., -self.d :]


def random_set_up(seed, model=None, function=None, benign=None, among=MODELS):
    draw = Draw(seed, benign)
    model = model or draw.pick(*among, *["stationary"] * 4)
    function = function or draw.pick(*FUNCTIONS, *["qLogNEI"] * 3)
    kind = FUNCTIONS[function]
    m = (
        1
        if function == "qKG" and model not in ("stationary", "mixed")
        else draw.pick(*kind.outputs)
    )
    acqf = kind.make(draw, *random_model(draw, model, m, lists=function != "qKG"))
    return SetUp(draw, acqf, draw.pick(*kind.qs))
