"""Random look-ahead functions, on the models that BoTorch can condition."""

from dataclasses import dataclass
from functools import partial

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    InverseCostWeightedUtility,
    PosteriorMean,
    qExpectedImprovement,
    qKnowledgeGradient,
    qMultiFidelityKnowledgeGradient,
    qMultiStepLookahead,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qHypervolumeKnowledgeGradient,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_step_lookahead import make_best_f
from botorch.acquisition.utils import expand_trace_observations, project_to_target_fidelity
from botorch.models import GenericDeterministicModel, ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.sampling import ListSampler
from botorch.settings import propagate_grads
from helpers import sampler
from models import DISCRETE, MODELS, D
from set_ups import Draw, objective, random_model, scalarized, shaken

CONDITIONABLE = ("stationary", "composite", "unknown parts", "transformed", "mixed", "fidelities")
AT_TARGET = partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=D)


def pending(draw):
    return {"X_pending": draw.pick(None, draw.points(1))}


def cost_aware(draw, Y):
    squared = GenericDeterministicModel(lambda X: 0.5 + X[..., 1:2].square())
    utility = InverseCostWeightedUtility(
        draw.pick(AffineFidelityCostModel({-1: 0.7}, 0.5), squared)
    )
    return draw.pick({}, *[{"cost_aware_utility": utility, "current_value": Y.mean()}] * 2)


def multi_fidelity(draw, name):
    model, _, Y = random_model(draw, name, draw.pick(1, 1, 2))
    traces = partial(expand_trace_observations, fidelity_dims=[2], num_trace_obs=2)
    own = {"project": draw.pick(AT_TARGET, AT_TARGET, torch.sin)} | cost_aware(draw, Y)
    own |= draw.pick({}, {}, {"expand": traces})
    own |= draw.pick(*[{"posterior_transform": scalarized(draw, Y)}] * 3, objective(draw, Y))
    count = draw.pick(3, 3, 13)
    return qMultiFidelityKnowledgeGradient(model, count, sampler(count), **own, **pending(draw))


def with_objective(draw, name):
    model, _, Y = random_model(draw, name, 2)
    return qKnowledgeGradient(
        model, 3, inner_sampler=sampler(8), **objective(draw, Y), **pending(draw)
    )


def hypervolume(fidelities, draw, name):
    draw.discrete = name in DISCRETE
    X, Y = draw.data(2)
    model = shaken(draw, ModelListGP(*(MODELS[name](draw, X, y) for y in Y.split(1, -1))))
    own = {"sampler": ListSampler(sampler(2, 1), sampler(2, 2)), "inner_sampler": sampler(4)}
    own |= {"num_fantasies": 2, "num_pareto": 3, "use_posterior_mean": draw.pick(True, False)}
    if draw.pick(True, False):
        own["X_evaluation_mask"] = torch.tensor([draw.pick([True, False], [False, True])])
        own |= draw.pick(
            {},
            {"X_pending": draw.points(1), "X_pending_evaluation_mask": ~own["X_evaluation_mask"]},
        )
    else:
        own |= draw.pick({"log": True}, cost_aware(draw, Y))
    reference = Y.amin(0) - draw.scale
    if fidelities:
        kind = qMultiFidelityHypervolumeKnowledgeGradient
        return kind(model, reference, {2: 1.0}, project=AT_TARGET, **own)
    return qHypervolumeKnowledgeGradient(model, reference, **own)


def multi_step(draw, name):
    model, _, _ = random_model(draw, name, 1)
    improvement = {
        "valfunc_cls": [qExpectedImprovement] * 3,
        "valfunc_argfacs": [make_best_f] * 3,
        "inner_mc_samples": [8] * 3,
    }
    own = draw.pick({}, {"valfunc_cls": [PosteriorMean] * 3}, improvement)
    return qMultiStepLookahead(model, [1, 1], [2, 2], **own)


def integrated_variance(draw, name):
    model, _, Y = random_model(draw, name, draw.pick(1, 2))
    transform = scalarized(draw, Y) if Y.shape[1] > 1 else None
    points = draw.points(draw.pick(8, 150))
    return qNegIntegratedPosteriorVariance(model, points, None, transform, **pending(draw))


class BestOfAGrid(AcquisitionFunction):
    """A user's own: the upper bound on a grid after a pessimistic outcome and then a fantasy."""

    def __init__(self, draw, name):
        super().__init__(random_model(draw, name, 1)[0])
        self.grid, self.sampler, self.X_pending = draw.points(64), sampler(3), None

    def forward(self, X):
        before = self.model.posterior(X)
        known = hasattr(self.model.likelihood, "second_noise_covar")
        noise = {"noise": torch.full_like(before.mean, 0.01)} if known else {}
        low = before.mean - before.variance.sqrt()
        fantasy = self.model.condition_on_observations(X, low, **noise)
        with propagate_grads(True):
            after = fantasy.fantasize(X.flip(-2), self.sampler).posterior(self.grid)
        return (after.mean + after.variance.sqrt()).logsumexp(-2).mean((0, -1))


LOOK_AHEAD = {
    "qMFKG": multi_fidelity,
    "qKG with an objective": with_objective,
    "qHVKG": partial(hypervolume, False),
    "qMFHVKG": partial(hypervolume, True),
    "multi-step": multi_step,
    "qNIPV": integrated_variance,
    "own": BestOfAGrid,
}


@dataclass
class SetUp:
    draw: Draw
    acqf: object
    q: int
    d: int = D

    def points(self, b):
        return self.draw.points(b, getattr(self.acqf, "get_augmented_q_batch_size", int)(self.q))


def look_ahead_set_up(seed, function=None, benign=None):
    draw = Draw(seed, benign)
    function = function or draw.pick(*LOOK_AHEAD)
    acqf = LOOK_AHEAD[function](draw, draw.pick(*CONDITIONABLE, "stationary"))
    single = function in ("qHVKG", "qMFHVKG", "multi-step")
    return SetUp(draw, acqf, 1 if single else draw.pick(1, 2))
