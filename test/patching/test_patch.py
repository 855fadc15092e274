"""`patch()` and the notebook extension, on BoTorch alone."""

import inspect
import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, wraps
from importlib import import_module
from unittest.mock import create_autospec

import botorch
import cloudpickle
import pytest
import torch
from botorch import optim
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient, qLogExpectedImprovement
from botorch.acquisition.multi_objective import qHypervolumeKnowledgeGradient
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling, MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP, SaasPyroModel
from botorch.optim import optimize_acqf as alias
from botorch.optim.optimize import optimize_acqf_list
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from botorch_dbe import fit_gpytorch_mll_fused, patch, record
from botorch_dbe.patching import swap, table
from botorch_dbe.patching.tally import Tally

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
SIZES = {"bounds": BOUNDS, "num_restarts": 2, "raw_samples": 16}
SHORT_CHAIN = {"warmup_steps": 8, "num_samples": 8, "thinning": 4, "disable_progbar": True}
SWAPS = [one for one in table.SWAPS if not one.waits]


def gp():
    X = torch.rand(8, 2, dtype=torch.float64)
    return SingleTaskGP(X, -(X - 0.6).square().sum(-1, keepdim=True))


def saas():
    X = torch.rand(8, 2, dtype=torch.float64)
    return SaasFullyBayesianSingleTaskGP(X, X.sum(-1, keepdim=True) - 1)


def paths(call):
    with record() as reports:
        call()
    return [(report.kind, report.evaluator) for report in reports]


def is_on(optimizer=alias):
    acqf = LogExpectedImprovement(gp().eval(), best_f=0.0)
    return bool(paths(lambda: optimizer(acqf, q=1, options={"maxiter": 1}, **SIZES)))


def owner_of(swap):
    return sys.modules[swap.owner] if isinstance(swap.owner, str) else swap.owner


def state():
    functions = [getattr(owner_of(one), one.name) for one in SWAPS]
    return [(f, f.__code__, f.__defaults__, f.__kwdefaults__, dict(vars(f))) for f in functions]


def test_every_reference_follows():
    held = partial(alias)
    with patch():
        taken = optim.optimize_acqf
        assert is_on(alias) and is_on(held) and is_on(taken)
    assert not (is_on(alias) or is_on(held) or is_on(taken))


def test_a_module_imported_while_it_is_on(tmp_path, monkeypatch):
    (tmp_path / "late_module.py").write_text("from botorch.optim import optimize_acqf as best")
    monkeypatch.syspath_prepend(tmp_path)
    with patch():
        best = import_module("late_module").best
        del sys.modules["late_module"]
        assert is_on(best)
    assert not is_on(best)


def test_patches_nest_in_any_order_and_leave_nothing():
    before = state()
    first, second = patch(), patch()
    first.undo()
    first.undo()
    assert is_on()
    with pytest.raises(KeyError), patch():
        raise KeyError
    assert is_on()
    second.undo()
    assert state() == before and not is_on()
    with first:
        assert is_on()
    assert state() == before


def test_signatures_and_pickles_are_botorchs():
    def seen():
        return inspect.signature(alias), inspect.getsource(alias), pickle.dumps(partial(alias))

    before = seen()
    with patch():
        assert seen() == before


def test_other_threads_follow():
    with patch(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(is_on).result()


def test_the_fit():
    model = gp()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with patch():
        assert paths(lambda: botorch.fit_gpytorch_mll(mll)) == [("fit", "fused")]
    assert not model.training


@pytest.mark.parametrize("fit", [fit_gpytorch_mll, fit_gpytorch_mll_fused])
def test_a_fallback_reaches_botorch_also_for_the_members_of_a_list(fit):
    def run(fit):
        model, fitted = ModelListGP(gp(), gp()), []

        def optimizer(mll, **kwargs):
            fitted.append(mll.model)
            return optim.fit.fit_gpytorch_mll_scipy(mll, options={"maxiter": 1})

        mll = SumMarginalLogLikelihood(model.likelihood, model)
        found = paths(lambda: fit(mll, optimizer=optimizer))
        assert fitted == list(model.models)
        return found

    expected = run(fit_gpytorch_mll_fused)
    with patch():
        assert run(fit) == expected
    assert set(expected) == {("fit", "autograd")}


def homotopy(acqf):
    schedule = optim.FixedHomotopySchedule([-0.1, 0.0])
    steps = optim.Homotopy([optim.HomotopyParameter(acqf.best_f, schedule)])
    return optim.optimize_acqf_homotopy(acqf, q=1, homotopy=steps, **SIZES)


GRID = torch.linspace(0, 1, 5, dtype=torch.float64)
OPTIMIZERS = {
    "mixed": lambda f: optim.optimize_acqf_mixed(
        f, q=2, fixed_features_list=[{0: 0.0}, {0: 0.5}], **SIZES
    ),
    "cyclic": lambda f: optim.optimize_acqf_cyclic(f, q=2, cyclic_options={"maxiter": 1}, **SIZES),
    "discrete": lambda f: optim.optimize_acqf_discrete(
        acq_function=f, q=2, choices=torch.cartesian_prod(GRID, GRID)
    ),
    "local search": lambda f: optim.optimize_acqf_discrete_local_search(
        f, [GRID, GRID], q=1, num_restarts=2, raw_samples=8
    ),
    "list": lambda f: optimize_acqf_list(acq_function_list=[f, f], **SIZES),
    "homotopy": homotopy,
    "alternating": lambda f: optim.optimize_acqf_mixed_alternating(
        f, discrete_dims={0: [0.0, 1.0]}, **SIZES
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_other_optimizers(name):
    model = gp().eval()

    def value():
        torch.manual_seed(1)
        acqf = qLogExpectedImprovement(model, best_f=0.0)
        X, _ = OPTIMIZERS[name](acqf)
        acqf.set_X_pending(None)
        return acqf(X).item()

    theirs = value()
    with patch(), record() as reports:
        assert value() > theirs - 0.1
    assert {report.evaluator for report in reports} == {"fused"}


def test_a_plain_function_passes_through():
    with patch():
        X, _ = optim.optimize_acqf_discrete(lambda X: X.sum((1, 2)), 1, BOUNDS)
    assert X.tolist() == [[1.0, 1.0]]


def test_botorchs_starts_may_call_the_optimizer_inside_ours():
    acqf = qKnowledgeGradient(gp().eval(), num_fantasies=2)
    with patch(), record() as reports:
        X, _ = alias(acqf, q=1, options={"num_inner_restarts": 2, "raw_inner_samples": 8}, **SIZES)
    assert X.shape == (1, 2) and {report.evaluator for report in reports} == {"fused"}


def in_a_closure(function, calls):
    def wrapper(*args, **kwargs):
        calls.append(args)
        return function(*args, **kwargs)

    return wrapper


def in_a_global(function, calls):
    names = {"function": function, "calls": calls}
    return eval("lambda *args, **kwargs: calls.append(args) or function(*args, **kwargs)", names)


WRAPPERS = {
    "closure": in_a_closure,
    "wraps": lambda function, calls: wraps(function)(in_a_closure(function, calls)),
    "global": in_a_global,
    "wraps, global": lambda function, calls: wraps(function)(in_a_global(function, calls)),
    "nested": lambda function, calls: in_a_closure(partial(in_a_global(function, [])), calls),
    "mock": lambda function, calls: create_autospec(
        function, side_effect=in_a_closure(function, calls)
    ),
}


@pytest.mark.parametrize("style", WRAPPERS)
@pytest.mark.parametrize("one", SWAPS, ids=lambda one: one.name)
def test_an_earlier_wrapper_runs_and_reaches_the_replacement(one, style, monkeypatch):
    earlier, calls = getattr(owner_of(one), one.name), []
    arguments = [None] * len(inspect.getfullargspec(earlier).args)
    code, wrapper = earlier.__code__, WRAPPERS[style](earlier, calls)
    monkeypatch.setattr(owner_of(one), one.name, wrapper)
    with replace(one, replace=table._by(lambda *args: "ours")).applied():
        assert getattr(owner_of(one), one.name)(*arguments) == earlier(*arguments) == "ours"
    assert len(calls) == 1
    assert getattr(owner_of(one), one.name) is wrapper and earlier.__code__ is code


def test_real_calls_through_wrappers_on_every_function(monkeypatch):
    calls = {one.name: [] for one in SWAPS}
    grid = torch.rand(400, 2, dtype=torch.float64)
    for one in SWAPS:
        wrapper = in_a_closure(getattr(owner_of(one), one.name), calls[one.name])
        monkeypatch.setattr(owner_of(one), one.name, wrapper)
        monkeypatch.setattr(optim, one.name, wrapper, raising=False)
    monkeypatch.setitem(globals(), "optimize_acqf_list", optim.optimize_acqf_list)
    model, Y = gp(), torch.tensor([[1.0, 2.0, 3.0], [3.0, 2.0, 1.0]])
    with patch():
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        assert paths(lambda: botorch.fit.fit_gpytorch_mll(mll)) == [("fit", "fused")]
        sample = partial(botorch.fit.fit_fully_bayesian_model_nuts, saas(), **SHORT_CHAIN)
        assert paths(sample) == [("fit", "fused")]
        assert is_on(optim.optimize_acqf)
        assert FastNondominatedPartitioning(torch.zeros(3), Y).compute_hypervolume() == 10
        assert botorch.utils.multi_objective.pareto.is_non_dominated(Y).all()
        assert len(calls["fit_gpytorch_mll"]) == len(calls["optimize_acqf"]) == 1
        for optimizer in OPTIMIZERS.values():
            acqf = qLogExpectedImprovement(model, best_f=0.0)
            assert set(paths(partial(optimizer, acqf))) == {("search", "fused")}
        for strategy in (MaxPosteriorSampling(model), ConstrainedMaxPosteriorSampling(model, gp())):
            assert paths(partial(strategy, grid)) == [("search", "fused")]
        assert len(calls["forward"]) == 2
        drawn = get_matheron_path_model(model, torch.Size([2]))
        maximize = partial(botorch.utils.sampling.optimize_posterior_samples, drawn, BOUNDS, 8, 2)
        assert paths(maximize) == [("search", "fused")]
        few = {"num_inner_restarts": 2, "raw_inner_samples": 8}
        starts = botorch.optim.initializers.gen_one_shot_kg_initial_conditions
        assert starts(qKnowledgeGradient(model, 2), BOUNDS, 1, 2, 8, options=few).shape[:2] == (
            2,
            3,
        )
        acqf = qHypervolumeKnowledgeGradient(ModelListGP(model, gp()), -BOUNDS[1, :2], 2, 2)
        starts = botorch.optim.initializers.gen_one_shot_hvkg_initial_conditions
        assert starts(acqf, BOUNDS, 1, 2, 8, options=few).shape[:2] == (2, 5)
    assert all(calls.values())


def test_a_wrapper_from_within_a_patch_outlasts_it_and_can_go_to_a_worker(monkeypatch):
    with patch():
        wrapper = in_a_closure(alias, [])
        monkeypatch.setattr(optim.optimize, "optimize_acqf", wrapper)
        assert is_on(cloudpickle.loads(cloudpickle.dumps(wrapper)))
    assert optim.optimize.optimize_acqf is wrapper and not is_on(wrapper)
    with patch():
        assert is_on(wrapper)


def test_a_function_that_the_user_replaced_stays_theirs(monkeypatch):
    monkeypatch.setattr(optim.optimize, "optimize_acqf", lambda: "the user's")
    with patch():
        assert optim.optimize.optimize_acqf() == "the user's"
        assert is_on(alias)


def test_the_tally_counts_outer_calls_and_names_slow_paths(monkeypatch, tmp_path):
    tally, acqf = Tally(tmp_path), qLogExpectedImprovement(gp().eval(), best_f=0.0)
    assert "neither" in tally.lines(1.0)[0]
    monkeypatch.setattr(swap, "observers", [tally.observe])
    with patch():
        optimize_acqf_list([acqf, acqf], **SIZES)
        assert tally.lines(1.0)[1:] == ["no call took a slow path"]
        with record() as reports:
            for _ in range(2):
                alias(lambda X: X.sum((1, 2)), q=1, **SIZES)
    total, slow = tally.lines(1.0)
    assert re.match(r"0 fits in 0.00 s and 3 searches in ", total)
    assert slow == f"2 searches used the autograd evaluator: {reports[0].fallback_reason}"


class OwnDensity(SaasPyroModel):
    def sample(self):
        """It stops NumPyro at its first call, since JAX would compile for many seconds."""
        raise LookupError("NumPyro has been reached")


def test_the_tally_counts_fully_bayesian_fits_and_their_fallback(monkeypatch, tmp_path):
    tally, usual, own = Tally(tmp_path), saas(), saas()
    own.pyro_model.__class__ = OwnDensity
    monkeypatch.setattr(swap, "observers", [tally.observe])
    with patch(), record() as reports:
        assert fit_fully_bayesian_model_nuts(usual, **SHORT_CHAIN) is None
        with pytest.raises(LookupError, match="NumPyro has been reached"):
            fit_fully_bayesian_model_nuts(own, **SHORT_CHAIN)
    assert usual.num_mcmc_samples == 2 and not usual.training
    assert [report.evaluator for report in reports] == ["fused", "autograd"]
    total, slow = tally.lines(1.0)
    assert total.startswith("2 fits in ")
    assert slow == f"1 fit went to BoTorch: {reports[1].fallback_reason}"


# The wrapper is there before our modules are imported, and a fit of ours calls BoTorch's.
NOTEBOOK_SET_UP = """
import botorch, gpytorch, torch
from botorch.fit import fit_gpytorch_mll as earlier

def wrapper(mll, **kwargs):
    calls.append(mll)
    return earlier(mll, **kwargs)

botorch.fit.fit_gpytorch_mll = wrapper
calls = []

import botorch_dbe

def is_on():
    calls.clear()
    X = torch.linspace(0, 1, 4).double().unsqueeze(-1)
    model = botorch.models.SingleTaskGP(X, X.sin())
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    with botorch_dbe.record() as reports:
        botorch.fit.fit_gpytorch_mll(mll)
    assert calls == [mll]
    return [report.evaluator for report in reports] == ["fused"]

is_on()
"""


def test_the_extension_in_a_real_kernel(tmp_path):
    cells = [
        NOTEBOOK_SET_UP,
        "%load_ext botorch_dbe\nis_on()",
        "%reload_ext botorch_dbe\nis_on()",
        "%unload_ext botorch_dbe\nis_on()",
        "%load_ext botorch_dbe\nis_on()",
        "own = botorch_dbe.patch()\n%unload_ext botorch_dbe\nis_on()",
        "own.undo()\nis_on()",
    ]
    notebook = new_notebook(cells=[new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    results = [cell.outputs[-1].data["text/plain"] for cell in notebook.cells]
    assert results == ["False", "True", "True", "False", "True", "True", "False"]
