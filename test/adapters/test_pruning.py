"""Our `is_non_dominated` and our pruning, beside BoTorch's."""

import tracemalloc
from itertools import product
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from ax_helpers import start, suggest
from botorch.acquisition.multi_objective import utils
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.monte_carlo import qNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import pareto as theirs
from botorch.utils.multi_objective.pareto import is_non_dominated
from hypothesis import given, seed
from hypothesis import strategies as st

from botorch_dbe import patch
from botorch_dbe.adapters import pruning
from botorch_dbe.adapters.box_decomposition import with_quick_constructor

ours = pruning.with_quick_fronts(is_non_dominated)
DTYPES = [torch.float64, torch.float32, torch.int64, torch.int32, torch.bfloat16, torch.bool]


def assert_same_masks(Y):
    for options in product([True, False], repeat=2):
        torch.testing.assert_close(ours(Y, *options), is_non_dominated(Y, *options))


@pytest.fixture
def spy(monkeypatch):
    monkeypatch.setattr(pruning, "non_dominated", spy := Mock(wraps=pruning.non_dominated))
    return spy


@seed(0)
@given(
    batch=st.sampled_from([(), (1,), (5,), (2, 3), (0,)]),
    n=st.integers(0, 40),
    m=st.integers(1, 4),
    levels=st.sampled_from([2, 4, 1000]),
    odd=st.lists(st.sampled_from([np.inf, -np.inf, -0.0, 1e308, np.nan]), max_size=3),
    draw=st.integers(0, 2**32),
)
@pytest.mark.parametrize("by_loop", [False, True])
@pytest.mark.parametrize("size", [None, 16])
def test_the_mask_is_botorchs(size, by_loop, batch, n, m, levels, odd, draw):
    """With a small `size`, these few points go through all of our blocks and pieces."""
    rng = np.random.default_rng(draw)
    values = rng.integers(levels, size=(*batch, n, m)).astype(float)
    if rng.random() < 0.5:  # A long front.
        values[..., 0] -= values[..., 1:].sum(-1)
    dtype = DTYPES[rng.integers(len(DTYPES))]
    for value in odd if dtype.is_floating_point else []:
        values[rng.random(values.shape) < 0.1] = value
    Y = torch.from_numpy(values).to(dtype)
    if rng.random() < 0.3:
        Y = Y.transpose(0, -1).contiguous().transpose(0, -1)
    with pytest.MonkeyPatch.context() as monkeypatch:
        if by_loop:  # BoTorch's way for large inputs.
            monkeypatch.setattr(theirs, "MAX_BYTES", 0)
        for name in ["MAX_POINTS", "MAX_COMPARISONS", "MIN_COMPARISONS"] if size else []:
            monkeypatch.setattr(pruning, name, size)
        assert_same_masks(Y)


def test_unusual_tensors():
    Y = torch.rand(3, 20, 2, generator=torch.Generator().manual_seed(0))
    assert_same_masks(Y.clone().requires_grad_())
    assert_same_masks(Y[:1].expand(4, -1, -1))
    assert_same_masks(torch.tensor([[2**62, 0], [2**62 + 1, 0], [-(2**63), 1]]))
    assert ours(Y.to("meta")).is_meta
    mapped = torch.vmap(lambda one: ours(one, deduplicate=False))(Y)
    assert torch.equal(mapped, is_non_dominated(Y, deduplicate=False))


@pytest.mark.parametrize("shape", [(2000, 200, 3), (1, 400_000, 3)])
def test_memory_beyond_the_mask_is_bounded(shape):
    rng = np.random.default_rng(0)
    points = rng.normal(size=shape[1:]) + 0.1 * rng.normal(size=shape)
    tracemalloc.start()
    mask = pruning.non_dominated(points, True, True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < mask.nbytes + 2.5e6 < points.nbytes / 3


def test_the_patch_serves_it(spy):
    Y = torch.rand(8, 100, 3, generator=torch.Generator().manual_seed(0))
    with patch() as handle:
        mask = is_non_dominated(Y, False, deduplicate=False)
    assert torch.equal(mask, is_non_dominated(Y, False, deduplicate=False))
    assert spy.call_count == 1 and "neither" in handle.summary()


def built(kind, **options):
    """The function's state, and that of the generator after its constructor."""
    torch.manual_seed(0)
    X = torch.rand(20, 3, dtype=torch.float64)
    model = SingleTaskGP(X, X.sin()).eval()
    sampler = SobolQMCNormalSampler(torch.Size([4]))
    arguments = {"ref_point": [0.2] * 3, "prune_baseline": True, "sampler": sampler} | options
    return kind(model=model, X_baseline=X, **arguments).state_dict(), torch.get_rng_state()


WEIGHTED = WeightedMCMultiOutputObjective(torch.tensor([1.0, -1.0]), [0, 1])


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
@pytest.mark.parametrize(
    "kind", [qLogNoisyExpectedHypervolumeImprovement, qNoisyExpectedHypervolumeImprovement]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prune_baseline": False},
        {"ref_point": [9.0] * 3},
        {"X_pending": torch.full((1, 3), 0.5, dtype=torch.float64), "incremental_nehvi": False},
        {"objective": WEIGHTED, "ref_point": [0, -1], "constraints": [lambda Y: Y[..., 2] - 0.5]},
    ],
)
def test_the_quick_constructor_builds_botorchs_function(kind, options, spy):
    quick = built(with_quick_constructor(kind), **options)
    torch.testing.assert_close(quick, built(kind, **options), rtol=0, atol=0)
    assert spy.call_count == options.get("prune_baseline", True)
    assert utils.is_non_dominated is is_non_dominated


def test_our_ax_strategy_prunes_with_it(spy):
    client = start(objective="a, b")
    assert [report.evaluator for report in suggest(client)[1]] == ["fused"]
    assert [call.args[0].shape for call in spy.call_args_list] == [(2048, 5, 2)]


def test_a_replaced_is_non_dominated_still_prunes(monkeypatch, spy):
    monkeypatch.setattr(utils, "is_non_dominated", own := Mock(wraps=is_non_dominated))
    built(with_quick_constructor(qLogNoisyExpectedHypervolumeImprovement))
    assert (own.call_count, spy.call_count) == (1, 0)
