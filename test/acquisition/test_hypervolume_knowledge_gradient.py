"""The closed form of the hypervolume knowledge gradients, against BoTorch's fantasy models."""

import numpy as np
import pytest
import torch
from botorch.acquisition import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qHypervolumeKnowledgeGradient,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.models import GenericDeterministicModel, ModelList, ModelListGP
from botorch.sampling import ListSampler
from helpers import on_each_backend, sampler, starts
from hypothesis import given
from hypothesis import strategies as st
from look_ahead import AT_TARGET, CONDITIONABLE, cost_aware
from models import DISCRETE, MODELS
from set_ups import Draw, shaken

from botorch_dbe import accelerate
from botorch_dbe.acquisition.knowledge_gradient import covered_area
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import choose, lean_or_autograd
from botorch_dbe.gp.backend import NUMPY, backend_for


def cost_of_each(m):
    costs = [GenericDeterministicModel(lambda X, j=j: 1 + j + X[..., :1]) for j in range(m)]
    return InverseCostWeightedUtility(ModelList(*costs))


def set_up(seed):
    """A function, and three q-batches with their fantasies' points."""
    draw = Draw(seed, benign=True)
    name, m, q = draw.pick(*CONDITIONABLE), draw.pick(2, 2, 3), draw.pick(1, 2)
    draw.discrete = name in DISCRETE
    X, Y = draw.data(m)
    model = shaken(draw, ModelListGP(*(MODELS[name](draw, X, y) for y in Y.split(1, -1))))
    model.posterior(X)  # BoTorch needs the caches even of a member that observes nothing.
    fantasies, size = draw.pick((2, 3), (5, 3), (3, 1))  # 15 points make two groups.
    own = {"sampler": ListSampler(*(sampler(fantasies, j) for j in range(m)))}
    own |= {"num_fantasies": fantasies, "num_pareto": size}
    own |= draw.pick({}, {"objective": WeightedMCMultiOutputObjective(0.5 + starts(m))})
    own |= draw.pick({}, {"X_pending": draw.points(2)})
    masks = [torch.tensor([draw.pick(True, False) for _ in range(m)]) for _ in range(3)]
    if draw.pick(True, False):
        masks[0][draw.pick(0, 1)] = True
        own["X_evaluation_mask"] = masks[0].repeat(q, 1)
        own["X_pending_evaluation_mask"] = torch.stack(masks[1:]) if "X_pending" in own else None
        own |= draw.pick({}, {"cost_aware_utility": cost_of_each(m), "current_value": Y.mean()})
    else:
        own |= cost_aware(draw, Y)
    reference = Y.amin(0) - draw.scale
    if project := draw.pick(None, None, AT_TARGET, torch.sin):
        kind = qMultiFidelityHypervolumeKnowledgeGradient
        acqf = kind(model, reference, {2: 1.0}, project=project, **own)
    else:
        acqf = qHypervolumeKnowledgeGradient(model, reference, **own)
    return acqf, draw.points(3, q + fantasies * size)


@given(st.integers(0, 2**16))
def test_values_are_botorchs_and_gradients_are_exact(seed):
    acqf, points = set_up(seed)
    real, X = Autograd(acqf, points.dtype, points.device), points.numpy()
    with torch.no_grad():
        expected = torch.cat([acqf(one[None]) for one in points]).numpy()
    # BoTorch's own gradient misses some terms, so the reference is autograd through lean fantasies.
    _, slopes = lean_or_autograd(real, X, backend_for(points.device))(X, True)
    for backend in on_each_backend(points.device):
        with backend:
            fast = choose(real, X)
            assert fast.name == "fused", fast.reason
            values, gradients = fast(X, True)
        np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(gradients, slopes, rtol=1e-4, atol=1e-6 * abs(slopes).max())


@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(-1, 3)), min_size=1, max_size=8))
def test_the_area_with_ties_and_points_below_the_reference(points):
    means = np.array(points, float).T[:, None]
    area, _ = covered_area(NUMPY, np.zeros(2), len(points), 0.0)(means)
    assert area == len({(i, j) for x, y in points for i in range(x) for j in range(y)})


@pytest.mark.parametrize("name", ["_log", "use_posterior_mean"])
def test_a_logarithmic_or_sampled_hypervolume_is_left_to_the_function(name):
    acqf, points = set_up(0)
    acqf.cost_aware_utility = acqf.current_value = None
    setattr(acqf, name, not getattr(acqf, name))
    fast = choose(Autograd(acqf, points.dtype, points.device), points.numpy())
    assert fast.name == "lean" and "sampled or logarithmic" in fast.reason


def test_a_view_has_the_functions_values_also_after_a_single_row():
    acqf, X = set_up(0)
    view = accelerate(acqf)
    for rows in (X[:1], X):
        torch.testing.assert_close(view(rows), acqf(rows))
