"""The starts, final values and joint value of one-shot acquisition functions."""

from functools import partial, wraps

import pytest
import torch
from botorch.acquisition import (
    PosteriorMean,
    qKnowledgeGradient,
    qMultiFidelityKnowledgeGradient,
    qMultiStepLookahead,
    qSimpleRegret,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qHypervolumeKnowledgeGradient,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.utils import expand_trace_observations, project_to_target_fidelity
from botorch.models import ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Log
from botorch.optim import initializers
from botorch.sampling import ListSampler
from botorch.utils.multi_objective import Hypervolume
from helpers import close, cube, data, gp, linear, optimize, sampler, starts, tensor
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dbe import optimize_acqf_mixed_decoupled
from botorch_dbe.adapters.functions.value_functions import hypervolume
from botorch_dbe.optim.initializers import with_our_stages
from botorch_dbe.pipeline.starts import one_shot

SMALL = {"num_inner_restarts": 3, "raw_inner_samples": 32, "maxiter": 15, "seed": 0}
TO_TARGET = partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3)
KG_STARTS = initializers.gen_one_shot_kg_initial_conditions
HVKG_STARTS = initializers.gen_one_shot_hvkg_initial_conditions


def two_models():
    X, Y = data(m=2)
    return ModelListGP(gp(X, Y[:, :1]), gp(X, Y[:, 1:]))


def kg(kind=qKnowledgeGradient, **kwargs):
    return kind(gp(*data()), 4, sampler(4), **kwargs)


def mfkg(project=TO_TARGET, **kwargs):
    cost = InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, fixed_cost=1.0))
    return kg(
        qMultiFidelityKnowledgeGradient,
        project=project,
        current_value=tensor(0.2),
        cost_aware_utility=cost,
        **kwargs,
    )


def kg_with_objective():
    objective = GenericMCObjective(lambda Y, X=None: Y[..., 0] - Y[..., 1].square())
    samplers = ListSampler(sampler(4), sampler(4, seed=2))
    return qKnowledgeGradient(two_models(), 4, samplers, objective, inner_sampler=sampler(8))


def hvkg(kind=qHypervolumeKnowledgeGradient, model=None, **kwargs):
    samplers = ListSampler(sampler(2), sampler(2, seed=2))
    reference = tensor([-2.0, -2.0])
    model = model or two_models()
    return kind(model, reference, num_fantasies=2, num_pareto=2, sampler=samplers, **kwargs)


def mfhvkg():
    kind = qMultiFidelityHypervolumeKnowledgeGradient
    return hvkg(kind, target_fidelities={2: 1.0}, project=TO_TARGET)


class Doubled(qKnowledgeGradient):
    def forward(self, X):
        return 2 * super().forward(X)


FUNCTIONS = {
    "subclass": partial(kg, Doubled),
    "objective": kg_with_objective,
    "fidelity": mfkg,
    "curved projection": lambda: mfkg(lambda X: TO_TARGET(X).square(), X_pending=starts(1, 3)),
    "hypervolume": hvkg,
    "decoupled": lambda: hvkg(X_evaluation_mask=torch.tensor([[True, False]])),
    "sampled hypervolume": lambda: hvkg(use_posterior_mean=False, inner_sampler=sampler(4)),
    "fidelity and hypervolume": mfhvkg,
}


def starts_of(acqf, q=1, num_restarts=4, options=(), **kwargs):
    """The starts that a call hands to its search."""
    seen = []

    def no_search(X, acqf, **_):
        seen.append(X)
        return X, None

    options = SMALL | dict(options)
    optimize(acqf, cube(3), q, num_restarts, options=options, gen_candidates=no_search, **kwargs)
    return torch.cat(seen)


@pytest.fixture
def inner_searches(monkeypatch):
    """The value function of each inner maximization."""
    seen, search = [], one_shot.search

    def counted(call, evaluation, *args):
        seen.append(evaluation.acqf)
        return search(call, evaluation, *args)

    monkeypatch.setattr(one_shot, "search", counted)
    return seen


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_value_is_the_functions_own_and_beats_the_starts(name, inner_searches):
    acqf = FUNCTIONS[name]()
    X, value = optimize(acqf, cube(3), num_restarts=5, options=SMALL, return_full_tree=True)
    assert len(inner_searches) == 1
    close(value, acqf(X[None])[0].detach(), 1e-8)
    assert value > max(map(acqf, starts_of(acqf, num_restarts=5)))


@settings(max_examples=10, deadline=None)
@given(
    st.sampled_from(["fidelity", "hypervolume", "fidelity and hypervolume"]),
    st.sampled_from([None, {0: 0.25}, {2: 0.5}]),
    st.sampled_from([None, [0, 1], [1, 2]]),
    st.booleans(),
    st.sampled_from([0.1, 0.5, 0.99]),
)
def test_all_points_of_a_start_are_feasible(name, fixed, summed, in_ball, frac_random):
    acqf = FUNCTIONS[name]()
    X = starts_of(
        acqf,
        q=2,
        options={"frac_random": frac_random},
        fixed_features=fixed,
        inequality_constraints=summed and [linear(summed, [-1.0, -1.0], -0.9)],
        nonlinear_inequality_constraints=[(lambda x: 1 - x @ x, True)] if in_ball else None,
    )
    assert X.shape == (4, 6, 3) and X.min() >= 0 and X.max() <= 1
    assert all((X[..., j] == value).all() for j, value in (fixed or {}).items())
    assert not summed or X[..., summed].sum(-1).max() <= 0.9 + 1e-6
    assert not in_ball or X.square().sum(-1).max() <= 1 + 1e-6


@pytest.mark.parametrize("make", [kg, hvkg])
def test_a_constraint_across_the_candidates(make):
    apart = linear([[0, 0], [1, 0]], [1.0, -1.0], 0.5)
    X, _ = optimize(make(), cube(3), 2, 2, options=SMALL, inequality_constraints=[apart])
    assert X[0, 0] - X[1, 0] >= 0.5 - 1e-6


def test_fantasies_start_at_maxima_of_the_projected_mean():
    acqf = mfkg()
    points = starts_of(acqf)[:, -3:].reshape(-1, 1, 3)
    points = TO_TARGET(points).requires_grad_()
    (gradient,) = torch.autograd.grad(PosteriorMean(acqf.model)(points).sum(), points)
    moved = (points + gradient).clamp(0, 1) - points
    assert moved[..., :2].abs().max() < 1e-3


@pytest.mark.parametrize("transform", [None, Log()])
def test_the_hypervolume_is_that_of_the_posterior_mean(transform):
    X, Y = data(m=2)
    models = [gp(X, Y[:, [i]].exp(), outcome_transform=transform) for i in range(2)]
    acqf, sets = hvkg(model=ModelListGP(*models)), starts(5, 2, 3)
    means = acqf.model.posterior(sets).mean.detach()
    expected = [float(Hypervolume(acqf.ref_point).compute(one)) for one in means]
    close(hypervolume(acqf, sets[:1])(sets).detach(), expected, 1e-9)


@pytest.mark.parametrize(("make", "generator"), [(mfkg, KG_STARTS), (hvkg, HVKG_STARTS)])
def test_botorchs_generator_is_replaced_by_ours(make, generator):
    expected = starts_of(make())
    assert torch.equal(starts_of(make(), ic_generator=generator), expected)
    options = {name: value for name, value in SMALL.items() if name != "maxiter"}
    direct = with_our_stages(generator)(make(), cube(3), 1, 4, 32, options=options)
    assert torch.equal(direct, expected)


def test_a_wrapper_of_botorchs_generator_is_called():
    @wraps(KG_STARTS)
    def halved(**kwargs):
        return KG_STARTS(**kwargs) / 2

    assert starts_of(kg(), ic_generator=halved).max() <= 0.5


def test_a_multi_step_tree_gets_plain_raw_samples():
    acqf = qMultiStepLookahead(gp(*data()), [1], samplers=[sampler(2)])
    q = acqf.get_augmented_q_batch_size(1)
    generator = initializers.gen_batch_initial_conditions
    assert torch.equal(starts_of(acqf, q, ic_generator=generator), starts_of(acqf, q))


class OwnLookahead(qMultiStepLookahead):
    def forward(self, X):
        return super().forward(X) + 0.0


@pytest.mark.parametrize("evaluator", ["auto", "autograd"])
@pytest.mark.parametrize(
    "kind, batch_sizes, pending",
    [(qMultiStepLookahead, [2], None), (qMultiStepLookahead, [1, 3], 2), (OwnLookahead, [2], None)],
)
def test_each_multi_step_tree_has_the_value_that_it_has_alone(
    kind, batch_sizes, pending, evaluator
):
    X, Y = data()
    steps = len(batch_sizes) + 1
    acqf = kind(
        gp(X, Y),
        batch_sizes,
        samplers=[sampler(3 - i) for i in range(steps - 1)],
        valfunc_cls=[qSimpleRegret] * steps,
        inner_mc_samples=[8] * steps,
        X_pending=pending and X[:pending] / 2,
    )
    trees, values = optimize(
        acqf,
        cube(3),
        acqf.get_augmented_q_batch_size(1),
        num_restarts=4,
        options={"maxiter": 3, "evaluator": evaluator},
        return_best_only=False,
        return_full_tree=True,
    )
    close(values, torch.cat([acqf(tree[None]) for tree in trees]).detach())
    assert not torch.allclose(values, acqf(trees)), "BoTorch no longer mixes these rows."


@pytest.mark.parametrize(("column", "searches"), [(2, 1), (0, 3)])
def test_levels_share_the_maxima_if_the_projection_hides_them(column, searches, inner_searches):
    levels = [{column: value} for value in (0.5, 0.75, 1.0)]
    X, _ = optimize_acqf_mixed_decoupled(
        mfkg(), cube(3), 2, 2, levels, 8, SMALL, return_acq_values=False
    )
    assert len(inner_searches) == searches
    assert set(X[:, column].tolist()) <= {0.5, 0.75, 1.0}


@pytest.mark.same_as_botorch
def test_the_best_restart_is_returned():
    arguments = mfkg(), cube(3), 1, 5, [{2: 0.5}, {2: 1.0}], 16, SMALL
    _, value = optimize_acqf_mixed_decoupled(*arguments)
    _, values = optimize_acqf_mixed_decoupled(*arguments, return_best_only=False)
    close(value, values.max(), 1e-9)


@pytest.mark.parametrize("make", [mfkg, hvkg])
def test_no_time_still_gives_a_candidate(make):
    X, value = optimize(make(), cube(3), timeout_sec=0)
    assert X.shape == (1, 3) and value.isfinite()


def with_traces():
    expand = partial(expand_trace_observations, fidelity_dims=[2], num_trace_obs=1)
    return mfkg(expand=expand, X_pending=starts(1, 3))


@pytest.mark.parametrize("make", [kg, with_traces, kg_with_objective])
def test_the_joint_value_is_that_of_evaluate(make):
    acqf = make()
    X, value = optimize_acqf_mixed_decoupled(acqf, cube(3), 2, 1, [{2: 0.5}], 4, SMALL)
    expected = acqf.evaluate(X, bounds=cube(3), num_restarts=8, raw_samples=128).detach()
    close(value, expected, 1e-4)


def test_a_users_evaluate_gives_the_joint_value():
    class Own(qKnowledgeGradient):
        def evaluate(self, X, bounds):
            return X.sum()

    X, value = optimize_acqf_mixed_decoupled(kg(Own), cube(3), 2, 1, [{2: 0.5}], 4, SMALL)
    assert value == X.sum()


ONE_POINT = {
    "inequality": {
        "inequality_constraints": [linear([0, 1, 2], [-1.0, -1.0, -1.0], -1.0)],
        "fixed_features": {0: 1.0},
    },
    "equality": {
        "equality_constraints": [linear([0, 1], [1.0, 1.0], 1.0)],
        "fixed_features": {0: 1.0, 2: 0.0},
    },
    "corner": {"inequality_constraints": [linear([0, 1, 2], [1.0, -1.0, -1.0], 1.0)]},
}


@pytest.mark.parametrize(
    ("name", "space"),
    [
        *((name, "inequality") for name in FUNCTIONS),
        ("fidelity", "equality"),
        ("hypervolume", "corner"),
    ],
)
def test_constraints_that_leave_one_point(name, space):
    X, value = optimize(FUNCTIONS[name](), cube(3), 1, 2, 8, options=SMALL, **ONE_POINT[space])
    close(X, tensor([[1.0, 0.0, 0.0]]), 1e-12)
    assert value.isfinite()


def test_a_level_with_one_point_among_others():
    limit = [linear([0, 1, 2], [-1.0, -1.0, -1.0], -1.0)]
    X, _ = optimize_acqf_mixed_decoupled(
        kg(), cube(3), 1, 2, [{0: 1.0}, {0: 0.0}], 8, SMALL, inequality_constraints=limit
    )
    assert X[0, 0] in (0.0, 1.0) and X.sum() <= 1 + 1e-9


@pytest.mark.same_as_botorch
def test_with_a_seed_option_the_hypervolumes_own_draws_do_not_reach_the_starts():
    """BoTorch's function draws at each evaluation, and the closed form does not."""
    acqf = hvkg()
    before = torch.get_rng_state()
    options = [SMALL | {"evaluator": name} for name in ("auto", "autograd")]
    fast, slow = (optimize(acqf, cube(3), 1, 2, 8, options=one)[0] for one in options)
    close(fast, slow, 1e-3)
    assert torch.equal(torch.get_rng_state(), before)
