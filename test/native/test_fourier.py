"""The compiled sums of Fourier features, against their twin in array code."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe.gp.backend import COMPILED, NUMPY
from botorch_dbe.gp.posterior.paths import FourierSums

pytestmark = pytest.mark.skipif(COMPILED.loops is None, reason="The loops are not built.")


def sums(xp, rng, count, d):
    frequencies = rng.normal(size=(d, count))
    return FourierSums(xp, frequencies, rng.random((3, count)), rng.normal(size=(3, count)), 1.0)


@given(
    st.integers(0, 999), st.integers(1, 70), st.integers(1, 5), st.sampled_from([0, 1, 1e3, 1e8])
)
def test_the_loop_equals_array_code(seed, count, d, size):
    results = []
    for xp in (NUMPY, COMPILED):
        rng = np.random.default_rng(seed)
        Z = size * rng.normal(size=(5, 1, d))
        Z[0] = np.nan
        values, pullback = sums(xp, rng, count, d)(Z, rng.integers(3, size=5))
        results.append(np.append(values, pullback(rng.normal(size=5))))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-14 * count * (1 + size))


@pytest.mark.parametrize("path", [-1, 3])
def test_an_unknown_path_is_refused(path):
    with pytest.raises(ValueError, match="path"):
        sums(COMPILED, np.random.default_rng(0), 4, 2)(np.zeros((1, 1, 2)), np.array([path]))
