"""The translated densities of BoTorch's `PyroModel`s, against NumPyro."""

import numpy as np
import pytest
import torch
from botorch.models import fully_bayesian
from fully_bayesian_models import MODELS, NEEDS_NUMPYRO, data, saas
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe.adapters.bayesian import pyro_models
from botorch_dbe.adapters.bayesian.pyro_models import translate
from botorch_dbe.adapters.bayesian.pyro_replay import postprocess, read_observations
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import COMPILED

pytestmark = [pytest.mark.slow, NEEDS_NUMPYRO]


@pytest.fixture
def jax():
    """JAX in float64."""
    import jax

    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", before)


# Every part of these is in another model too, and JAX takes a second for each.
REPEATS = ("saas, known noise", "saas, transforms", "saas, no outputscale", "multitask")


@pytest.mark.parametrize("name", [name for name in MODELS if name not in REPEATS])
def test_the_density_and_its_gradient_are_numpyros(name, jax, monkeypatch):
    from numpyro.infer.util import potential_energy

    pyro_model = MODELS[name]().pyro_model
    compiled = translate(pyro_model)
    monkeypatch.setattr(COMPILED, "loops", None)
    by_arrays = translate(pyro_model)

    def log_density(position):
        sites = compiled.sites.items()
        raw = {name: position[site.entries].reshape(site.shape) for name, site in sites}
        return -potential_energy(pyro_model.sample, (), {}, raw)

    positions = np.random.default_rng(0).uniform(-2, 2, (5, compiled.density.size))
    unoptimized = {"xla_backend_optimization_level": 0}  # It compiles sooner.
    numpyros = jax.jit(jax.value_and_grad(log_density)).lower(positions[0]).compile(unoptimized)
    monkeypatch.undo()
    for position in positions:
        value, gradient = numpyros(position)
        for posterior in (compiled, by_arrays):
            ours = posterior.at(position)
            np.testing.assert_allclose(ours[0], value, rtol=1e-9)
            np.testing.assert_allclose(ours[1], gradient, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["saas", "linear"])
def test_the_draws_are_postprocessed_as_under_jax(name, jax):
    from numpyro import handlers

    def sites(values):
        """All that NumPyro keeps of a draw: the deterministic sites too."""
        trace = handlers.trace(handlers.substitute(pyro_model.sample, values)).get_trace()
        return {key: site["value"] for key, site in trace.items() if key != "Y"}

    pyro_model = MODELS[name]().pyro_model
    posterior = translate(pyro_model)
    draws = posterior.values(np.random.default_rng(0).normal(size=(4, posterior.density.size)))
    expected = pyro_model.postprocess_mcmc_samples(jax.jit(jax.vmap(sites))(draws))
    torch.testing.assert_close(postprocess(pyro_model, draws), expected)


@given(st.integers(0, 140), st.lists(st.integers(-3, 2), min_size=1, max_size=4), st.booleans())
def test_any_size_and_warping_passes_the_check_against_the_models_own_code(n, indices, known):
    model = saas(**data(n, known), use_input_warping=True, indices_to_warp=indices)
    assert translate(model.pyro_model).density.size == 6 + 2 * len(indices) + (not known)


def test_a_changed_prior_fails_the_check(monkeypatch):
    monkeypatch.setattr(fully_bayesian.SaasPyroModel.sample_lengthscale, "__defaults__", (0.11,))
    for n in (6, 140):
        with pytest.raises(Unsupported, match="SaasPyroModel has the log density"):
            translate(saas(**data(n)).pyro_model)


def test_a_missing_jacobian_fails_the_check(monkeypatch):
    monkeypatch.setattr(pyro_models, "_log_jacobian", lambda raw: raw.sum() * 0.0)
    with pytest.raises(Unsupported, match="has the log density"):
        translate(saas().pyro_model)


def test_a_replaced_kernel_function_is_noticed(monkeypatch):
    monkeypatch.setattr(fully_bayesian, "compute_dists", lambda X, lengthscale: X @ X.T)
    with pytest.raises(Unsupported, match="which is not BoTorch's"):
        translate(saas().pyro_model)


def test_the_data_are_those_that_numpyro_would_read_with_all_their_digits():
    pyro_model = saas().pyro_model
    X, Y = pyro_model.train_X.numpy(), pyro_model.train_Y.numpy()
    pyro_model.train_Y = 2 * pyro_model.train_Y  # `sample` does not read this.
    observations = read_observations(pyro_model)
    np.testing.assert_array_equal(observations.X, X)
    np.testing.assert_allclose(observations.Y, Y, rtol=1e-6)
