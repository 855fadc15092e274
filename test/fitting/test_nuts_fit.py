"""`fit_fully_bayesian_model_nuts_fused`, as its caller sees it."""

import gc
import inspect
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
import torch
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import PyroModel, SaasPyroModel
from fully_bayesian_models import MODELS, NEEDS_NUMPYRO, data, saas
from helpers import in_another_thread

from botorch_dbe import fit_fully_bayesian_model_nuts_fused, record
from botorch_dbe.engine.nuts import chain
from botorch_dbe.fitting import nuts
from botorch_dbe.gp.backend import COMPILED

pytestmark = NEEDS_NUMPYRO
SHORT = {"warmup_steps": 24, "num_samples": 10, "thinning": 4, "disable_progbar": True}


def fit(model, **arguments):
    with record() as reports:
        assert fit_fully_bayesian_model_nuts_fused(model, **SHORT | arguments) is None
    (report,) = reports
    return report


def lengthscales(model=None, **arguments):
    model = model or saas()
    assert fit(model, **arguments).evaluator == "fused"
    return model.covar_module.base_kernel.lengthscale.detach()


def test_the_signature_is_botorchs():
    def defaults(function):
        return [(name, one.default) for name, one in inspect.signature(function).parameters.items()]

    assert defaults(fit_fully_bayesian_model_nuts_fused) == defaults(fit_fully_bayesian_model_nuts)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_fitted_and_predicts(name):
    model = MODELS[name]()
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1:3]
    report = fit(model)
    assert torch.get_rng_state().equal(torch_state)
    np.testing.assert_equal(np.random.get_state()[1:3], numpy_state)
    assert (report.kind, report.evaluator, report.fallback_reason) == ("fit", "fused", None)
    assert report.compiled == (COMPILED.loops is not None)
    assert f"divergences: {report.divergences}, effective sample size:" in repr(report)
    assert not model.training
    X = data(dtype=model.pyro_model.train_X.dtype)["train_X"]
    mean = model.posterior(X).mean
    assert mean.shape == (3, 6, 1) and mean.dtype == X.dtype and mean.isfinite().all()


def test_the_draws_are_on_the_models_device(device):
    X, Y, _ = data().values()
    assert lengthscales(saas(train_X=X.to(device), train_Y=Y.to(device))).device == device


def test_a_default_fit_finds_the_input_that_matters():
    model = saas(**data(20))
    report = fit(model, warmup_steps=512, num_samples=256, thinning=16)
    assert model.num_mcmc_samples == 16 and report.effective_sample_size > 30
    assert model.median_lengthscale[0] < 0.2 * model.median_lengthscale[1:].min()


def test_a_seed_fixes_the_draws_and_thinning_picks_among_them():
    every = lengthscales(seed=3, thinning=1)
    assert lengthscales(seed=np.int64(3), thinning=1, disable_progbar=False).equal(every)
    torch.testing.assert_close(lengthscales(seed=3), every[::4])
    torch.testing.assert_close(lengthscales(seed=3, thinning=1, num_samples=5), every[:5])
    assert not lengthscales(seed=-3, thinning=1).equal(every)


def test_the_chain_is_as_long_and_as_deep_as_asked(monkeypatch):
    moves, make = [], chain.Move
    monkeypatch.setattr(chain, "Move", lambda *fields: moves.append(make(*fields)) or moves[-1])
    fit(saas(), max_tree_depth=3, warmup_steps=21, num_samples=9)
    assert [move.max_depth for move in moves] == [3] * 30


def test_the_shortest_chain():
    assert len(lengthscales(warmup_steps=0, num_samples=1, max_tree_depth=1)) == 1


def test_array_code_gives_the_same_draws(monkeypatch):
    compiled = lengthscales(warmup_steps=8)
    monkeypatch.setattr(COMPILED, "loops", None)
    torch.testing.assert_close(lengthscales(warmup_steps=8), compiled, rtol=1e-4, atol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(mode):
    model = saas()
    with mode():
        assert lengthscales(model).equal(lengthscales())


def test_the_progress_bar(capsys):
    fit(saas())
    assert capsys.readouterr() == ("", "")
    fit(saas(), disable_progbar=False)
    assert "34/34" in capsys.readouterr().err


def test_divergences_are_reported():
    # Without a warm-up the step size stays at 1, which is far too long for so much data.
    assert fit(saas(**data(60)), warmup_steps=0).divergences > 0


class OtherPrior(SaasPyroModel):
    def sample_lengthscale(self, dim, alpha=0.5):
        return super().sample_lengthscale(dim, alpha)


class OtherLoading(SaasPyroModel):
    def load_mcmc_samples(self, mcmc_samples):
        return super().load_mcmc_samples(mcmc_samples | {"mean": 0 * mcmc_samples["mean"]})


def saas_with(kind=SaasPyroModel, **attributes):
    model = saas()
    model.pyro_model = kind()
    model.pyro_model.set_inputs(**data())
    vars(model.pyro_model).update(attributes)
    return model


@pytest.mark.parametrize(
    ("build", "arguments", "reason"),
    [
        (partial(saas_with, PyroModel), {}, "no closed form for the PyroModel PyroModel"),
        (partial(saas_with, OtherPrior), {}, "OtherPrior has a `sample_lengthscale` of its own"),
        (partial(saas_with, sample_noise=lambda: 0.1), {}, "a `sample_noise` of its own"),
        (partial(saas_with, _prior_mode=True), {}, "is in prior mode"),
        (saas, {"max_tree_depth": (3, 4)}, "`max_tree_depth` is a pair"),
    ],
)
def test_another_density_goes_to_botorch(build, arguments, reason, monkeypatch):
    calls, model = [], build()
    monkeypatch.setattr(nuts, "fit_fully_bayesian_model_nuts", lambda *a, **k: calls.append((a, k)))
    report = fit(model, seed=5, **arguments)
    assert report.evaluator == "autograd" and reason in report.fallback_reason
    assert report.divergences is None and report.effective_sample_size is None
    passed = SHORT | {"max_tree_depth": 6, "jit_compile": False, "seed": 5} | arguments
    assert calls == [((model,), passed)]


def test_a_method_replaced_on_botorchs_class_goes_to_botorch(monkeypatch):
    monkeypatch.setattr(PyroModel, "sample_mean", lambda self: 1 / 0)
    with record() as reports, pytest.raises(ZeroDivisionError):
        fit_fully_bayesian_model_nuts_fused(saas(), **SHORT)
    assert reports[0].fallback_reason == "SaasPyroModel has a `sample_mean` of its own"


def test_a_subclass_that_keeps_the_density_is_fused():
    model = saas_with(OtherLoading)
    assert fit(model).evaluator == "fused" and not model.mean_module.constant.any()


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("where", ["sampling", "loading"])
def test_after_an_error_the_model_is_as_it_was(where, error, fitted, monkeypatch):
    def fail(*_, **__):
        raise error

    def state():
        return [(id(one), one.training) for one in model.modules()], id(model.train_inputs)

    model, X = saas(use_input_warping=True), data()["train_X"]
    if fitted:
        fit(model)
        mean = model.posterior(X).mean
    before = state()
    if where == "sampling":
        monkeypatch.setattr(chain, "inverse_mass_root", fail)
        monkeypatch.setattr(nuts, "fit_fully_bayesian_model_nuts", fail)
    else:
        monkeypatch.setattr(type(model), "eval", fail)
    with pytest.raises(error):
        fit(model, seed=1)
    monkeypatch.undo()
    assert state() == before
    if fitted:
        assert model.posterior(X).mean.equal(mean)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("max_tree_depth", 0, ValueError),
        ("warmup_steps", -1, ValueError),
        ("num_samples", 0, ValueError),
        ("num_samples", 2.5, TypeError),
        ("thinning", 0, ValueError),
        ("seed", None, TypeError),
    ],
)
def test_bad_arguments(name, value, error):
    with pytest.raises(error, match=f"`{name}` must be"):
        fit(saas(), **{name: value})


@pytest.mark.parametrize("name", ["num_samples", "warmup_steps"])
@pytest.mark.parametrize("count", [10**13, 10**30])
def test_a_chain_that_can_never_fit_in_memory_is_refused(name, count, monkeypatch):
    monkeypatch.setattr(nuts, "fit_fully_bayesian_model_nuts", None)
    with pytest.raises(MemoryError, match=f"`{name}` is too large.* GB"):
        fit(saas(), **{name: count})


def test_depth_and_thinning_may_be_as_large_as_one_likes():
    first = lengthscales(max_tree_depth=30, thinning=10)
    assert lengthscales(max_tree_depth=10**30, thinning=10**30).equal(first)


class Sharing(SaasPyroModel):
    """While it loads, it draws a number, and so does another thread."""

    def load_mcmc_samples(self, mcmc_samples):
        self.drawn = torch.rand(3), in_another_thread(torch.rand, 3)
        return super().load_mcmc_samples(mcmc_samples)


def test_another_thread_draws_no_number_twice():
    model = saas_with(Sharing)
    expected = torch.rand(6, generator=torch.Generator().manual_seed(1))
    torch.manual_seed(1)
    assert fit(model).evaluator == "fused"
    own, others = model.pyro_model.drawn
    assert own.equal(expected[:3]) and torch.cat([others, torch.rand(3)]).equal(expected)


def test_other_models_are_refused():
    for model in (SingleTaskGP(**data()), ModelListGP(SingleTaskGP(**data())), None):
        with pytest.raises(AttributeError, match="Pass a fully Bayesian model"):
            fit(model)


def test_jax_compiles_nothing(caplog):
    import jax

    models = [build() for build in MODELS.values()] + [saas(**data(7))]
    with jax.log_compiles():
        for model in models:
            fit(model, thinning=1, num_samples=13)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_memory_does_not_grow():
    def held_after(models):
        while models:
            fit(models.pop(), max_tree_depth=2)
        gc.collect()
        sys._clear_type_cache()  # It keeps up to 4,096 names that torch has looked up.
        return tracemalloc.get_traced_memory()[0]

    models = [saas(**data(n)) for n in range(40, 44)]
    tracemalloc.start()
    try:
        first, last = held_after([models.pop()]), held_after(models)
    finally:
        tracemalloc.stop()
    assert last - first < 20_000


def test_the_function_can_be_imported_without_jax():
    code = "import os, sys; sys.modules['jax'] = None; import botorch_dbe.fitting.nuts; os._exit(0)"
    subprocess.run([sys.executable, "-c", code], check=True)
