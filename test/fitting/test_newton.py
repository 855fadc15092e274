"""Newton steps in large exact fits. Small data stand in for large ones here."""

import numpy as np
import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dbe import StopReason, fit_gpytorch_mll_fused, record, same_as_botorch
from botorch_dbe.adapters.likelihood import exact
from botorch_dbe.adapters.likelihood.information import AverageInformation
from botorch_dbe.adapters.likelihood.reading import read_loss
from botorch_dbe.benchmarks import models, problems

KINDS = "plain", "matern", "gamma_priors", "known_noise"


def made(kind, n=260):
    model = getattr(models, kind)(*problems.observations(n, 6, 1, 1))
    return ExactMarginalLogLikelihood(model.likelihood, model).train()


def ended(mll, **options):
    with record() as reports:
        fit_gpytorch_mll_fused(mll, optimizer_kwargs={"options": options})
    assert reports[0].evaluator == "fused"
    return reports[0].restarts[0]


@pytest.mark.parametrize("kind", KINDS)
def test_the_information_is_that_of_gpytorchs_matrix(kind, monkeypatch):
    monkeypatch.setattr(exact, "_MIN_NEWTON", 0)
    mll = made(kind)
    loss, gp = read_loss(mll), mll.model
    raw = loss.hyper.read()

    def marginal(raw):
        loss.hyper.write(raw)
        with torch.no_grad():
            found = gp.likelihood(gp(*gp.train_inputs))
            return found.mean.numpy().copy(), found.covariance_matrix.numpy()

    mean, K = marginal(raw)
    alpha = np.linalg.solve(K, gp.train_targets.numpy() - mean)
    moved = [marginal(raw + step) for step in 1e-7 * np.eye(raw.size)]
    U = np.array([(other - K) @ alpha for _, other in moved]).T / 1e-7
    M = np.array([other - mean for other, _ in moved]).T / 1e-7
    expected = (U.T @ np.linalg.solve(K, U) / 2 + M.T @ np.linalg.solve(K, M)) / len(K)
    np.testing.assert_allclose(loss.with_hessian(raw)[2], expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_it_ends_as_high_in_fewer_evaluations(kind, monkeypatch):
    plain = ended(made(kind))
    monkeypatch.setattr(exact, "_MIN_NEWTON", 0)
    newton = ended(made(kind))
    assert newton.stop_reason is StopReason.CONVERGED and newton.value < plain.value + 1e-5
    assert newton.evaluations < plain.evaluations


def test_limits_hold_and_a_useless_hessian_costs_only_time(monkeypatch):
    plain = ended(made("plain"))
    monkeypatch.setattr(exact, "_MIN_NEWTON", 0)
    short = ended(made("plain"), maxiter=2)
    assert (short.iterations, short.stop_reason) == (2, StopReason.MAX_ITERATIONS)
    monkeypatch.setattr(AverageInformation, "__call__", lambda *_: np.full((8, 8), np.nan))
    assert ended(made("plain")).value == pytest.approx(plain.value, abs=1e-6)


def test_only_large_default_fits_of_known_form_take_them(monkeypatch):
    cases = ("plain", 599), ("plain", 600), ("warped", 600), ("no_priors", 600)
    assert [read_loss(made(*one)).has_hessian for one in cases] == [False, True, False, False]
    monkeypatch.setattr(AverageInformation, "__call__", None)
    with same_as_botorch():
        assert ended(made("plain", 600), maxiter=1).iterations == 1
