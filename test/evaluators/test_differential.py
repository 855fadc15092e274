"""Wherever BoTorch returns, we return, with no false alarm and with the function's own values.

On a benign set-up, BoTorch's starts and steps also lead us to its candidate.

`DIFFERENTIAL_CASES=3000 pytest test/evaluators/test_differential.py` runs more set-ups.
"""

import os
import warnings

import numpy as np
import pytest
import torch
from botorch.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from helpers import COUPLES, assert_raises_the_same, cube
from models import MODELS
from set_ups import random_set_up

from botorch_dbe import accelerate, optimize_acqf_decoupled, record, same_as_botorch

USUAL = 150
CASES = int(os.environ.get("DIFFERENTIAL_CASES", USUAL))
# Their functions change with the batch, and with the last digits of a point. They draw from the
# first 14 models.
UNSTEADY = 167, 232
OPTIONS = {"maxiter": 4, "num_inner_restarts": 2, "raw_inner_samples": 8}
# Of the usual cases, BoTorch has no answer for just these. Any other that fails is our fault.
NO_ANSWER = 2, 46, 57


def set_up_for(seed):
    return random_set_up(seed, among=list(MODELS)[:14] if seed in UNSTEADY else MODELS)


def skip(seed, reason):
    """A case that compares nothing is counted as skipped."""
    assert seed in NO_ANSWER or (seed >= USUAL and seed not in UNSTEADY), reason
    pytest.skip(reason)


def optimized(optimizer, set_up, seed, options=OPTIONS):
    torch.manual_seed(seed)
    bounds = cube(set_up.d, set_up.draw.dtype)
    return optimizer(set_up.acqf, bounds, set_up.q, 2, 16, options=options, return_full_tree=True)


def assert_botorchs_candidate(set_up, seed):
    options = {"maxiter": 4}  # With any key for fantasies, BoTorch would couple its restarts.
    with same_as_botorch():
        ours = optimized(optimize_acqf_decoupled, set_up, seed, options)
    theirs = optimized(optimize_acqf, set_up, seed, options)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", sorted({*range(CASES), *UNSTEADY}))
def test_against_botorch(seed):
    with warnings.catch_warnings(record=True) as caught, record() as reports:
        warnings.simplefilter("always")
        try:
            set_up = set_up_for(seed)
        except RuntimeError as error:
            skip(seed, f"BoTorch cannot build this function: {error}")
        try:
            X, value = optimized(optimize_acqf_decoupled, set_up, seed)
        except Exception as error:
            assert_raises_the_same(error, optimized, optimize_acqf, set_up_for(seed), seed)
            skip(seed, f"BoTorch raises the same error: {error}")
        assert seed not in NO_ANSWER
        acqf, points = set_up.acqf, set_up.points(24)
        with torch.no_grad():
            fast, true = accelerate(acqf)(points), acqf(points)
    assert not [one.message for one in caught if "evaluator gave" in str(one.message)]
    assert value.isfinite() and ((X >= 0) & (X <= 1)).all()
    assert fast[true.isfinite()].isfinite().all()
    if set_up.draw.benign:
        assert not [one for one in reports if "evaluator" in (one.fallback_reason or "")]
        # GPyTorch's own Matérn-1/2 is off by the root of round-off, which a value can amplify.
        torch.testing.assert_close(fast, true, rtol=1e-5, atol=1e-7)
        torch.testing.assert_close(
            value, acqf(torch.stack([X, X]))[0].detach(), rtol=1e-6, atol=1e-7
        )
        # Through a fantasy BoTorch's gradient is partial, so its steps are not ours.
        if not COUPLES and not isinstance(acqf, OneShotAcquisitionFunction):
            assert_botorchs_candidate(set_up, seed)
    else:
        scale = 1.0 if getattr(acqf, "_log", False) else true.abs().nanmedian().item()
        close = np.isclose(fast, true, rtol=0.05, atol=0.01 * scale + 1e-12 * set_up.draw.scale)
        assert close[true.isfinite()].mean() >= 0.75
