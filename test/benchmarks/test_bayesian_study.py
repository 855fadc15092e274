"""Our NUTS against a real chain of BoTorch's, and the rows for fully Bayesian models."""

import math
from dataclasses import replace

import numpy as np
import pytest

from botorch_dbe import record
from botorch_dbe.benchmarks import bayesian_study as study
from botorch_dbe.benchmarks.bayesian_workloads import BAYESIAN_WORKLOADS

pytestmark = pytest.mark.slow

TINY = study.DataSet("SAAS", n=10, d=3, known_noise=False, seed=0)
LENGTHS = {"warmup_steps": 256, "num_samples": 1024}


def test_the_same_posterior_as_botorchs():
    theirs = study.botorch_chain(TINY, **LENGTHS)
    row = study.compare(TINY, theirs, **LENGTHS)
    # With some 500 effective draws on each side, chance puts quantiles about 0.07 apart.
    assert row["quantile gap to BoTorch"] < 0.13
    assert row["our median ESS"] > 0.6 * row["BoTorch median ESS"]
    assert row["our divergences"] <= row["BoTorch divergences"] + 10
    assert row["our held-out log density"] > row["BoTorch held-out log density"] - 0.1

    # The same bound tells apart the posterior of other data.
    other = study.our_chain(replace(TINY, seed=1), seed=0, **LENGTHS)
    assert study.quantile_distance(other, theirs) > 0.26


def test_the_measures_on_draws_with_known_answers():
    draws = np.random.default_rng(0).standard_normal((4000, 3))
    independent = study.Chain(draws, np.full((4000, 2), -1.5), divergences=0)
    repeated = replace(independent, draws=draws[:1000].repeat(4, axis=0))
    shifted = replace(independent, draws=draws + 2)  # Together they have a variance of 2.
    assert study.sample_sizes(independent) == pytest.approx(4000, rel=0.2)
    assert study.sample_sizes(repeated) == pytest.approx(1000, rel=0.2)
    assert study.quantile_distance(independent, shifted) == pytest.approx(2**0.5, rel=0.02)
    assert study.predictive_density(independent) == pytest.approx(-1.5)


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 7])
def test_each_model_of_the_study_is_sampled_by_us(seed):
    data = replace(study.DataSet.numbered(seed), n=8, d=3)
    chain = study.our_chain(data, seed, warmup_steps=16, num_samples=16)
    assert len(chain.draws) == 16 and np.isfinite(chain.draws).all()
    assert math.isfinite(study.predictive_density(chain))


def test_a_row_has_one_more_point_for_each_seed():
    call = replace(BAYESIAN_WORKLOADS["nuts"], n=6, d=6).prepare(True, 2)
    with record() as reports:
        model = call.run()
    assert [report.evaluator for report in reports] == ["fused"]
    assert len(model.train_targets) == 8 and math.isfinite(call.score(model))
