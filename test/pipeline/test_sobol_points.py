"""The raw samples' Sobol points are torch's, bit for bit."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.quasirandom import SobolEngine

from botorch_dbe.pipeline.starts import sobol


@settings(max_examples=25)
@given(n=st.integers(1, 600), d=st.integers(1, 70), seed=st.none() | st.integers(0, 2**40))
def test_the_points_and_the_global_generator_are_the_same(n, d, seed):
    assert sobol.agrees_with(SobolEngine._scramble)
    torch.manual_seed(n)
    theirs = SobolEngine(d, scramble=True, seed=seed).draw(n, dtype=torch.float64)
    state = torch.get_rng_state()
    torch.manual_seed(n)
    assert torch.from_numpy(sobol.sobol_points(n, d, seed)).equal(theirs)
    assert torch.get_rng_state().equal(state)


def test_torch_scrambles_if_ours_differs(monkeypatch):
    monkeypatch.setattr(sobol._ScrambledByWords, "_scramble", lambda engine: None)
    monkeypatch.setattr(sobol, "scramble_by_words", lambda engine: None)
    monkeypatch.setattr(sobol, "agrees_with", sobol.agrees_with.__wrapped__)
    theirs = SobolEngine(3, scramble=True, seed=1).draw(8, dtype=torch.float64)
    assert torch.from_numpy(sobol.sobol_points(8, 3, 1)).equal(theirs)
