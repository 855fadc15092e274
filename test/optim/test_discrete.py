"""Batches from a list: the updates against the model itself, and the call against BoTorch's."""

import inspect
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qUpperConfidenceBound,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective, LinearMCObjective
from botorch.exceptions import InputDataError, OptimizationWarning, UnsupportedError
from botorch.optim import optimize_acqf_discrete
from botorch.utils.multi_objective.box_decompositions import (
    DominatedPartitioning,
    FastNondominatedPartitioning,
)
from helpers import Function, close, data, gp, linear, log_ei, q_log_ei, sampler, starts, tensor
from hypothesis import given
from hypothesis import strategies as st
from models import MODELS
from set_ups import Draw, random_model, random_set_up

from botorch_dbe import accelerate, patch, record
from botorch_dbe import optimize_acqf_discrete_decoupled as pick
from botorch_dbe.acquisition import greedy
from botorch_dbe.acquisition.monte_carlo.gains import HypervolumeGain
from botorch_dbe.acquisition.safe_math import Smoothing
from botorch_dbe.adapters.functions.lists import read_batch
from botorch_dbe.adapters.models.reading import read_model
from botorch_dbe.adapters.pending import own_pending
from botorch_dbe.errors import SearchWarning
from botorch_dbe.gp.backend import COMPILED, NUMPY
from botorch_dbe.gp.posterior.point_lists import PointLists

SEEDS = st.integers(0, 2**31)
ROWS = starts(60, 3)
PENDING = tensor([[0.3, 0.5, 0.4], [0.7, 0.2, 0.1]])


def function(name, samples=32, **kwargs):
    X, Y = data(m=2)
    kwargs |= {"sampler": sampler(samples)}
    if "constrained" in name:
        kwargs |= {"constraints": [lambda Z: Z[..., 1] - Y[:, 1].median()], "eta": 0.3}
    if name.startswith("qLogNEHVI"):
        return qLogNoisyExpectedHypervolumeImprovement(gp(X, Y), Y.amin(0), X, **kwargs)
    kwargs.setdefault("objective", LinearMCObjective(tensor([1.0, 0.2])))
    if name.startswith("qLogEI"):
        return qLogExpectedImprovement(gp(X, Y), Y[:, 0].median(), **kwargs)
    kwargs |= {"incremental": "joint" not in name, "prune_baseline": False}
    return qLogNoisyExpectedImprovement(gp(X, Y), X, **kwargs)


KINDS = ["qLogEI", "qLogNEI", "qLogNEI joint", "qLogNEHVI"]
ALL_KINDS = [*KINDS, *(f"{name} constrained" for name in KINDS)]


def reasons(*args, **kwargs):
    with record() as reports:
        pick(*args, **kwargs)
    return [report.fallback_reason for report in reports]


@pytest.mark.parametrize("name", MODELS)
def test_the_updates_give_a_root_of_the_models_covariance(name):
    draw = Draw(0, benign=True)
    model, X = random_model(draw, name, 1)[0], draw.points(7)
    with torch.no_grad():
        true = model.posterior(X).distribution
        lists = PointLists(read_model(model, COMPILED, 3)[0].processes)
        points, picks = lists.project(X[4:].numpy()), None
        for i in range(4):
            point = lists.conditioned(lists.project(X[i : i + 1].numpy()), picks)
            picks = lists.with_pick(picks, point, 1e-12)
            if i != 1:  # The next update then takes two picks at once.
                points = lists.conditioned(points, picks)
    covariance = true.covariance_matrix.reshape(-1, 7, 7)[0].detach()
    close(tensor(np.concatenate([picks.mean, points.mean])), true.mean.reshape(-1, 7)[0], 1e-8)
    root = torch.linalg.cholesky(covariance)
    close(tensor(np.concatenate([picks.loadings, points.loadings])), root[:, :4], 1e-6)
    close(tensor(points.unexplained), root[4:, 4:].square().sum(-1), 1e-7)


@given(SEEDS, st.integers(2, 4))
def test_the_cut_cells_give_the_hypervolume_that_a_point_adds(seed, m):
    Y = np.random.default_rng(seed).random((9, m)).round(1)  # With ties.
    reference, feasible = tensor([0.05] * m), [True] * 4 + [False] + [True] * 3
    cells = FastNondominatedPartitioning(reference, tensor(Y[:2])).get_hypercell_bounds()
    ends = cells.clamp_max(1e10).mT[..., None].numpy()
    gain = HypervolumeGain(NUMPY, Smoothing([-1e9], True, 1e-9, 1e-9), *ends)
    for y, holds in zip(Y[2:8], feasible[2:]):
        gain = gain.after(np.append(y, -1.0 if holds else 1.0).reshape(-1, 1, 1, 1))
    before, after = (
        DominatedPartitioning(reference, tensor(Y[[*feasible, last]])).compute_hypervolume()
        for last in (False, True)
    )
    found = np.exp(gain(list(np.append(Y[8], -1.0).reshape(-1, 1, 1, 1))))
    assert found == pytest.approx(float(after - before), abs=1e-7)


@pytest.mark.parametrize("name", ALL_KINDS)
@torch.no_grad()
def test_a_gain_is_what_the_function_adds_with_the_picks_pending(name):
    X, sharp = ROWS[:12], {} if "HVI" in name else {"tau_max": 1e-6}
    acqf = function(name, 1024, **sharp)
    alone = acqf(X[:, None])
    picks = X[alone.topk(2).indices] + 0.05
    found = []

    def gains(batch):
        return tensor(batch.gains(X.numpy(), batch.posteriors(X.numpy()), np.arange(len(X))))

    for xp in (COMPILED, NUMPY):
        batch = read_batch(acqf, xp, X.numpy())
        close(gains(batch), alone, 1e-6)
        for x in picks.numpy():
            batch.add(x[None])
        found.append(gains(batch))
    close(*found, 1e-8)
    already = acqf(picks[None]).exp() if name.startswith(("qLogEI", "qLogNEI joint")) else 0.0
    acqf.set_X_pending(picks)
    true, size = acqf(X[:, None]).exp() - already, alone.exp().max()
    assert (alone.exp() - true).max() > 0.2 * size  # So the picks matter.
    close(found[0].exp(), true, 0.04 * size)


@given(SEEDS, st.sampled_from(["qLogEI", "qLogNEI", "qLogNParEGO", "qLogNEHVI"]))
def test_random_set_ups(seed, name):
    """Also badly conditioned ones. Whichever route serves them, the values are the function's."""
    set_up = random_set_up(seed, function=name)
    acqf, rows = set_up.acqf, set_up.draw.points(12)
    with torch.no_grad():
        before = acqf(rows[:, None])
    pending = own_pending(acqf)
    picks, values = pick(acqf, 3, rows, max_batch_size=5)
    places = (picks[:, None] == rows).all(-1).nonzero()[:, 1]
    assert len(set(places.tolist())) == 3 and values.isfinite().all()
    assert own_pending(acqf) is pending or torch.equal(own_pending(acqf), pending)
    if set_up.draw.benign:
        close(values[0], before[places[0]], 1e-6)
        close(acqf(rows[:, None]), before, 1e-9)
        if pending is None:
            close(values[0], before.max(), 1e-6)


@pytest.mark.parametrize("pending", [None, PENDING], ids=["", "pending"])
@pytest.mark.parametrize("name", KINDS)
def test_the_values_are_the_functions_own_and_it_is_left_as_found(name, pending):
    acqf, twin = function(name, X_pending=pending), function(name, X_pending=pending)
    with record() as reports:
        picks, values = pick(acqf, 3, ROWS)
    assert [(one.evaluator, one.fallback_reason) for one in reports] == [("fused", None)]
    for q in (1, 2):
        close(acqf(ROWS.view(-1, q, 3)), twin(ROWS.view(-1, q, 3)), 1e-10)
    for k in range(3):
        if k:
            twin.set_X_pending(picks[:k] if pending is None else torch.cat([pending, picks[:k]]))
        close(values[k], twin(picks[None, k : k + 1])[0], 1e-9)


@pytest.mark.parametrize("name", KINDS)
def test_a_pending_point_is_not_picked_again(name):
    best, _ = pick(function(name), 1, ROWS)
    assert torch.equal(pick(function(name), 2, ROWS)[0][:1], best)
    assert not (pick(function(name, X_pending=best), 3, ROWS)[0] == best).all(-1).any()


@pytest.mark.parametrize("name", ["qLogEI", "qLogNEI"])
def test_waiting_blocks_and_the_budget_cost_no_value(name, monkeypatch):
    def picks(**kwargs):
        return pick(function(name, 256), 8, starts(300, 3), return_acq_values=False, **kwargs)[0]

    judge, in_blocks = function(name, 4096), picks(max_batch_size=16)
    assert judge(in_blocks) > judge(picks()) - 0.02
    monkeypatch.setattr(greedy, "BUDGET", 0)
    assert torch.equal(picks(max_batch_size=16), in_blocks)


def test_a_batch_is_as_good_as_botorchs():
    acqf, judge = partial(function, "qLogEI", 128), function("qLogEI", 8192)
    ours, theirs = (one(acqf(), 8, ROWS)[0] for one in (pick, optimize_acqf_discrete))
    assert judge(ours) > judge(theirs) - 0.01
    assert judge(ours) > judge(ROWS[acqf()(ROWS[:, None]).topk(8).indices]) + 0.01


ARGUMENTS = {
    "plain": {},
    "repeats": {"unique": False, "X_avoid": ROWS[:50]},
    "avoided": {"X_avoid": ROWS[5:]},
    "constrained": {"inequality_constraints": [linear([0, 2], [1.0, 1.0], 1.2)]},
    "small chunks": {"max_batch_size": 7},
}


@pytest.mark.same_as_botorch
@pytest.mark.parametrize("arguments", ARGUMENTS)
@pytest.mark.parametrize("name", ["qLogEI", "qLogNEHVI"])
def test_same_as_botorch(name, arguments):
    ours, theirs = (
        one(function(name, 8), 3, ROWS, **ARGUMENTS[arguments])
        for one in (pick, optimize_acqf_discrete)
    )
    assert torch.equal(ours[0], theirs[0])
    close(ours[1], theirs[1], 1e-6)


@pytest.mark.parametrize("arguments", ARGUMENTS)
def test_by_default_the_first_pick_is_botorchs(arguments):
    true, value = optimize_acqf_discrete(q_log_ei(), 1, ROWS, **ARGUMENTS[arguments])
    single, batch = (pick(q_log_ei(), q, ROWS, **ARGUMENTS[arguments]) for q in (1, 4))
    assert torch.equal(single[0], true) and torch.equal(batch[0][:1], true)
    close(single[1], value, 1e-8)
    close(batch[1][0], value, 1e-8)
    if arguments == "avoided":
        assert (batch[0][:, None] == ROWS[:5]).all(-1).any(-1).all()
    if arguments == "constrained":
        assert (batch[0][:, 0] + batch[0][:, 2] >= 1.2).all()


def test_the_signature_is_botorchs():
    ours, theirs = (inspect.signature(one).parameters for one in (pick, optimize_acqf_discrete))
    shared = [(name, one.default) for name, one in ours.items() if name in theirs]
    assert shared == [(name, one.default) for name, one in theirs.items()]


def test_max_batch_size_limits_every_call_of_the_objective():
    sizes = []

    def objective(Z, X=None):
        sizes.append(Z.shape[1])
        return Z[..., 0].exp()

    acqf = function("qLogEI", objective=GenericMCObjective(objective))
    assert reasons(acqf, 5, ROWS, max_batch_size=9) == [None]
    assert max(sizes) == 9


@pytest.mark.parametrize("name", KINDS)
def test_repeated_and_observed_rows_and_more_picks_than_rows(name):
    rows = torch.cat([ROWS[:3], ROWS[:3], data()[0][:2]])
    with pytest.warns(OptimizationWarning, match="only 8 rows"):
        picks, values = pick(function(name), 10, rows)
    assert sorted(picks.tolist()) == sorted(rows.tolist()) and values.isfinite().all()
    picks, values = pick(function(name), 5, ROWS[:2], unique=False)
    assert picks.shape == (5, 3) and values.isfinite().all()
    assert (picks[:, None] == ROWS[:2]).all(-1).any(-1).all()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_row_that_is_not_finite_gets_a_clear_error(bad):
    rows, acqf = ROWS.clone(), q_log_ei(X_pending=PENDING)
    rows[40, 1] = bad
    with pytest.raises(ValueError, match="`choices` has rows with NaN"):
        pick(acqf, 3, rows)
    assert torch.equal(acqf.X_pending, PENDING)
    tolerant = Function(
        lambda X: X.nan_to_num(2.0, 2.0).sum((-1, -2)) - X[..., 0, 0] - X[..., 0, 2]
    )
    assert not pick(tolerant, 2, rows)[0].isfinite().all()  # As in BoTorch.


@pytest.mark.parametrize("name", ["qLogEI", "qLogNEI", "qUCB"])
def test_ctrl_c_leaves_the_pending_points(name):
    def objective(Z, X=None):
        if acqf is not None and len(own_pending(acqf)) > 3:
            raise KeyboardInterrupt
        return Z[..., 0]

    acqf, keywords = None, {"objective": GenericMCObjective(objective), "X_pending": PENDING}
    if name == "qUCB":
        acqf = qUpperConfidenceBound(gp(*data()), 2.0, sampler(), **keywords)
    else:
        acqf = function(name, **keywords)
    with pytest.raises(KeyboardInterrupt):
        pick(acqf, 4, ROWS)
    assert torch.equal(own_pending(acqf), PENDING)


UNSERVED = {
    "qUpperConfidenceBound": lambda: qUpperConfidenceBound(gp(*data()), 2.0, sampler()),
    "tau_max": lambda: function("qLogEI", tau_max=0.5),
    "cache_pending": lambda: function("qLogNEHVI", 4, cache_pending=False),
    "relates the points": lambda: function(
        "qLogEI", objective=GenericMCObjective(lambda Z, X: Z[..., 0] - 0.1 * Z[..., 1].cumsum(-1))
    ),
}


@pytest.mark.parametrize("name", UNSERVED)
def test_what_has_no_update_gets_botorchs_picks_and_a_reason(name):
    with record() as reports:
        ours = pick(UNSERVED[name](), 3, ROWS)
    theirs = optimize_acqf_discrete(UNSERVED[name](), 3, ROWS)
    assert torch.equal(ours[0], theirs[0]) and name in reports[-1].fallback_reason


def test_a_function_that_is_not_what_it_seems(monkeypatch):
    forward = qLogExpectedImprovement.forward
    monkeypatch.setattr(
        qLogExpectedImprovement, "forward", lambda self, X: forward(self, X) - 9 * X[..., 0, 0]
    )
    with pytest.warns(SearchWarning):
        picks, _ = pick(q_log_ei(), 3, ROWS)
    assert torch.equal(picks, optimize_acqf_discrete(q_log_ei(), 3, ROWS)[0])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_views_float32_and_the_patch(mode):
    expected, _ = pick(q_log_ei(), 3, ROWS)
    state = torch.get_rng_state()
    with mode(), patch(), record() as reports:
        assert torch.equal(optimize_acqf_discrete(accelerate(q_log_ei()), 3, ROWS)[0], expected)
        picks, values = optimize_acqf_discrete(q_log_ei(dtype=torch.float32), 3, ROWS.float())
    assert picks.dtype == values.dtype == torch.float32
    assert [one.fallback_reason for one in reports] == [None, None]
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"q": 0}, ValueError, "`q`"),
        ({"max_batch_size": 0.5}, ValueError, "`max_batch_size`"),
        ({"choices": ROWS[0]}, ValueError, "`choices` has the shape"),
        ({"choices": ROWS.numpy()}, ValueError, "`choices` is no tensor"),
        ({"choices": ROWS[:0]}, InputDataError, "`choices`"),
        ({"X_avoid": ROWS}, InputDataError, "`X_avoid`"),
        ({"X_avoid": ROWS[:, :2]}, ValueError, "`X_avoid` has the shape"),
        ({"acq_function": log_ei()}, UnsupportedError, "pending"),
        ({"acq_function": qKnowledgeGradient(gp(*data()), 2)}, UnsupportedError, "one-shot"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        pick(**{"acq_function": q_log_ei(), "q": 2, "choices": ROWS} | arguments)
