"""Whole searches with look-ahead functions, on well and badly conditioned set-ups.

Wherever BoTorch returns, we return, with no false alarm and with the function's own value.
"""

import os
import warnings

import pytest
import torch
from botorch.optim import optimize_acqf
from helpers import assert_raises_the_same, cube, overridden
from look_ahead import look_ahead_set_up

from botorch_dbe import optimize_acqf_decoupled, record

USUAL = 20
CASES = int(os.environ.get("DIFFERENTIAL_CASES", 5 * USUAL)) // 5
# Of the usual cases, BoTorch has no answer for just these.
NO_ANSWER = ()
OPTIONS = {"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 8}


def optimized(optimizer, set_up, seed):
    torch.manual_seed(seed)
    acqf, bounds = set_up.acqf, cube(set_up.d, set_up.draw.dtype)
    q = set_up.points(1).shape[1] if hasattr(acqf, "batch_sizes") else set_up.q
    return optimizer(acqf, bounds, q, 2, 8, options=OPTIONS, return_full_tree=True)


@pytest.mark.parametrize("seed", range(CASES))
def test_against_botorch(seed):
    set_up = look_ahead_set_up(seed)
    with warnings.catch_warnings(record=True) as caught, record() as reports:
        warnings.simplefilter("always")
        try:
            X, value = optimized(optimize_acqf_decoupled, set_up, seed)
        except Exception as error:
            assert_raises_the_same(error, optimized, optimize_acqf, look_ahead_set_up(seed), seed)
            assert seed in NO_ANSWER or seed >= USUAL, error
            pytest.skip(f"BoTorch raises the same error: {error}")
    assert seed not in NO_ANSWER
    assert not [one.message for one in caught if "evaluator gave" in str(one.message)]
    assert value.isfinite() and ((X >= 0) & (X <= 1)).all()
    if set_up.draw.benign:
        assert reports[-1].evaluator != "autograd", reports[-1].fallback_reason
        rows = X[None] if hasattr(set_up.acqf, "num_pareto") else torch.stack([X, X])
        torch.testing.assert_close(value, set_up.acqf(rows)[0].detach(), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("subclass", [False, True])
def test_each_restart_of_a_hypervolume_knowledge_gradient_has_its_own_value(subclass):
    acqf = look_ahead_set_up(1, "qHVKG", benign=True).acqf
    if subclass:
        acqf.__class__ = overridden(type(acqf))
    X, values = optimize_acqf_decoupled(
        acqf, cube(3), 1, 3, 8, OPTIONS, return_best_only=False, return_full_tree=True
    )
    torch.testing.assert_close(values, torch.cat([acqf(one[None]) for one in X]).detach())
