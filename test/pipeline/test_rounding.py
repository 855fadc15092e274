"""Searches among the points that post-processing can give: one-hot categories, and integers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from helpers import F64, close, cube, gp, linear, optimize, reported, sampler
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dbe import (
    optimize_acqf_mixed_alternating_decoupled,
    optimize_acqf_mixed_decoupled,
    record,
    same_as_botorch,
)
from botorch_dbe.pipeline import default_stages


def one_hot(*sizes):
    """It rounds two continuous features not at all, and each later group to its largest."""

    def rounding(X):
        first, *groups = X.split([2, *sizes], -1)
        return torch.cat([first, *(torch.eye(g.shape[-1]).to(X)[g.argmax(-1)] for g in groups)], -1)

    return rounding


def late_in_a_run(*sizes, seed=0, noisy=False):
    """The best combination has been tried so often that only points between levels are unknown."""
    X = torch.rand(30, 2 + sum(sizes), dtype=F64, generator=torch.manual_seed(seed))
    X = one_hot(*sizes)(X)
    X[15:, 2:] = X[0, 2:]
    Y = (X[:, 2:] * X[0, 2:]).sum(-1, keepdim=True) - (X[:, :2] - 0.4).square().sum(-1, True)
    model = gp(X, Y, lengthscale=0.8, input_transform=None)
    if noisy:
        return qLogNoisyExpectedImprovement(model, X, sampler())
    return LogExpectedImprovement(model, Y.max())


def best_real(acqf, *sizes, **keywords):
    rows = map(np.concatenate, product(*map(np.eye, sizes)))
    levels = [dict(enumerate(row.tolist(), 2)) for row in rows]
    if fixed := keywords.pop("fixed_features", None):
        levels = [level | fixed for level in levels]
    bounds = cube(2 + sum(sizes))
    return optimize_acqf_mixed_decoupled(acqf, bounds, 1, 8, levels, 128, **keywords)[1]


def without_it(monkeypatch):
    stages = replace(default_stages.CONTINUOUS, rounded=lambda *_: [])
    monkeypatch.setattr(default_stages, "CONTINUOUS", stages)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"fixed_features": {0: 0.1}},
        {"fixed_features": {2: 0.0, 3: 0.0, 4: 1.0}},
        {"inequality_constraints": [linear([0, 1], [1.0, 1.0], 1.2)]},
    ],
)
def test_the_candidate_is_the_best_real_one(keywords):
    acqf, rounding = late_in_a_run(3, 4), one_hot(3, 4)
    X, value, report = reported(acqf, cube(9), 1, 8, 256, post_processing_func=rounding, **keywords)
    assert torch.equal(X, rounding(X))
    close(value, best_real(acqf, 3, 4, **keywords), atol=1e-3)
    assert (report.evaluator, report.value) == ("fused", value.item())


def test_rounding_alone_loses_that_maximum(monkeypatch):
    acqf = late_in_a_run(3, 4)
    without_it(monkeypatch)
    _, value, report = reported(acqf, cube(9), 1, 8, 256, post_processing_func=one_hot(3, 4))
    assert value < best_real(acqf, 3, 4) - 0.1
    assert report.value == value < max(restart.value for restart in report.restarts)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.lists(st.integers(2, 4), min_size=1, max_size=3), st.booleans())
def test_a_candidate_is_real_and_never_worse_for_it(seed, sizes, joint):
    acqf, rounding = late_in_a_run(*sizes, seed=seed, noisy=joint), one_hot(*sizes)
    arguments = acqf, cube(2 + sum(sizes)), 1 + joint, 2, 16
    keywords = {"post_processing_func": rounding, "options": {"seed": 0, "maxiter": 10}}
    X, value = optimize(*arguments, **keywords)
    with pytest.MonkeyPatch.context() as monkeypatch:
        without_it(monkeypatch)
        assert value >= optimize(*arguments, **keywords)[1] - 1e-9
    assert torch.equal(X, rounding(X))


def test_the_cost_does_not_grow_with_the_product_of_the_levels():
    sizes = (5,) * 8
    acqf = late_in_a_run(*sizes)
    X, value, report = reported(acqf, cube(42), 1, 8, 256, post_processing_func=one_hot(*sizes))
    assert len(report.added_restarts) < 60
    neighbours = X.repeat(40, 1)
    for j in range(40):
        neighbours[j, 2 + j // 5 * 5 : 7 + j // 5 * 5] = torch.eye(5)[j % 5]
    assert acqf(neighbours[:, None]).max() <= value + 1e-3 * abs(value)


@pytest.mark.parametrize("alternating", [False, True])
def test_beside_an_integer(alternating):
    acqf, values = late_in_a_run(3, 4), [0.0, 0.5, 1.0]
    keywords = {"num_restarts": 8, "raw_samples": 256, "post_processing_func": one_hot(3, 4)}
    if alternating:
        X, value = optimize_acqf_mixed_alternating_decoupled(acqf, cube(9), {0: values}, **keywords)
    else:
        levels = [{0: one} for one in values]
        X, value = optimize_acqf_mixed_decoupled(
            acqf, cube(9), 1, fixed_features_list=levels, **keywords
        )
    assert X[0, 0].item() in values
    assert value >= max(best_real(acqf, 3, 4, fixed_features={0: one}) for one in values) - 1e-3


def test_a_sequential_batch_has_no_repeats():
    keywords = {"post_processing_func": one_hot(3), "sequential": True}
    X, _ = optimize(
        late_in_a_run(3, noisy=True), cube(5), 3, fixed_features={0: 0.4, 1: 0.4}, **keywords
    )
    assert len(X.unique(dim=0)) == 3


def test_what_rounding_leaves_alone_is_searched_again():
    """The best x₁ depends on x₀, so rounding x₀ leaves it wrong."""
    X = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 7, dtype=F64)])
    Y = -4 * (X[:, :1] - X[:, 1:]).square() - (X[:, :1] - 0.7).square()
    acqf = LogExpectedImprovement(gp(X, Y), -0.5)
    keywords = {"post_processing_func": lambda X: torch.cat([X[..., :1].round(), X[..., 1:]], -1)}
    found, value = optimize(acqf, cube(2), **keywords)
    close(value, optimize(acqf, cube(2), fixed_features={0: 1.0})[1])
    with same_as_botorch():
        assert found[0, 1] > optimize(acqf, cube(2), **keywords)[0][0, 1] + 0.1


def test_post_processing_that_raises_at_a_probe_is_left_alone():
    def rounding(X):
        if len(X) == 5:  # The probes and one end.
            raise KeyError("no such point")
        return one_hot(3)(X)

    X, _ = optimize(late_in_a_run(3), cube(5), 1, 2, post_processing_func=rounding)
    assert torch.equal(X, one_hot(3)(X))


def test_an_alternating_search_takes_fewer_rounds_than_in_turns_of_eight_iterations():
    found = []
    for options in ({}, {"maxiter_continuous": 8}):
        with record() as reports:
            optimize_acqf_mixed_alternating_decoupled(
                late_in_a_run(3, 4), cube(9), {0: [0.0, 0.5, 1.0]}, options=options | {"seed": 0}
            )
        found.append((len(reports[0].batch_sizes), reports[0].value))
    assert found[0][0] < found[1][0]
    assert found[0][1] >= found[1][1] - 1e-6
