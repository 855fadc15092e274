"""The kernel matrix of many features, whose matrix products must lose no digits of small gaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe.gp.backend import COMPILED as xp
from botorch_dbe.gp.prior.stationary import COMPILED, stationary_gram

pytestmark = pytest.mark.skipif(xp.loops is None, reason="the loops are not built")


@given(
    st.sampled_from(COMPILED),
    st.integers(1, 40),
    st.integers(90, 130),
    st.sampled_from([1e-3, 0.1, 1e3, 1e6]),
    st.integers(0, 1000),
)
def test_it_is_what_the_differences_give(radial, n, d, spread, seed):
    rng = np.random.default_rng(seed)
    z = spread * rng.normal(size=(n, d))
    # Half of the points lie beside others, or on them.
    gaps = rng.choice([0.0, 1e-5, 0.05], (n // 2, 1)) * rng.normal(size=(n // 2, d))
    z[: n // 2] = z[n - n // 2 :] + gaps
    by = rng.normal(size=(n, n))
    by += by.T
    K, pullback = stationary_gram(xp, radial, z[None])
    differences = z - z[:, None]
    expected, slopes = radial(xp, (differences**2).sum(-1))
    np.testing.assert_allclose(K[0], expected, rtol=0, atol=1e-13)
    by_z = 2 * ((by * slopes())[..., None] * differences).sum(1)
    np.testing.assert_allclose(pullback(by[None])[0], by_z, atol=1e-12 * abs(by_z).max() + 1e-200)
