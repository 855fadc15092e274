"""Under `patch()`, a scrambled Sobol sequence is bit for bit the same."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.quasirandom import SobolEngine

from botorch_dbe import patch
from botorch_dbe.patching import sobol


@settings(max_examples=10)
@given(dimension=st.integers(60, 300), seed=st.none() | st.integers(0, 2**40))
def test_the_sequence_and_the_global_generator_are_the_same(dimension, seed):
    def drawn():
        torch.manual_seed(dimension)
        engine = SobolEngine(dimension, scramble=True, seed=seed)
        return engine.sobolstate, engine.draw(9, dtype=torch.float64), torch.get_rng_state()

    theirs = drawn()
    with patch():
        assert all(map(torch.equal, drawn(), theirs))


def test_ours_is_used_only_while_it_agrees_with_torch():
    assert sobol.agrees_with(SobolEngine._scramble)
    engine = SobolEngine(100)
    sobol.with_quick_scramble(lambda engine: engine.shift.fill_(7))(engine)
    assert (engine.shift == 7).all()
