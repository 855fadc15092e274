import numpy as np
import pytest
from scipy.stats import norm

from botorch_dbe.ax.warps import Bilog, RankWarp

NONE = np.array([])
VALUES = {
    "wide": np.random.default_rng(0).lognormal(0, 4, 21),
    "ties": np.array([3.0, 3, 3, 1, 1, 7, 9, 9]),
    "two": np.array([1.0, 2.0]),
    "constant": np.full(4, 3.0),
    "tiny": 1e-12 * np.arange(8.0) ** 3,
}


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_they_increase_and_invert_also_beyond_the_data(values):
    reach = np.ptp(values) or 1.0
    y = np.unique(np.r_[values, values.min() + reach * np.linspace(-1.03, 2.03, 40)])
    warps = [Bilog(values, values[0]), RankWarp(values, values[:2], True)]
    for warp in [*warps, RankWarp(values, NONE, True), RankWarp(values, NONE, False)]:
        assert (np.diff(warp.forward(y)) > 0).all()
        np.testing.assert_allclose(warp.inverse(warp.forward(y)), y, atol=1e-9 * reach)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worse_half_takes_normal_quantiles_and_the_better_half_keeps_its_shape(sign):
    values = sign * np.array([-1e6, -1e3, 0, 1, 5])
    expected = [*norm.ppf([0.1, 0.3]), *np.array([0, 1, 5]) / np.sqrt(26 / 3)]
    np.testing.assert_allclose(sign * RankWarp(values, NONE, sign < 0).forward(values), expected)


def test_a_plateau_is_pulled_in_even_if_most_values_lie_on_it():
    values = np.r_[np.full(20, -50.0), 0.2, 0.5, 0.9, 1.0]
    low, middle, high = RankWarp(values, NONE, False).forward(np.array([-50, 0.5, 1.0]))
    assert middle - low < high - middle


def test_a_crowd_in_the_worse_half_is_not_magnified():
    values = np.r_[-3 + 1e-6 * np.arange(10), np.arange(11.0)]
    images = RankWarp(values, NONE, False).forward(values)
    assert np.ptp(images[:10]) < 1e-5 * (images[-1] - images[-2])


def test_the_better_feasible_values_keep_their_shape_behind_better_infeasible_ones():
    values = np.array([-900, -500, -100, -90, 0, 1, 2, 3, 4, 5, 6.0])
    slopes = np.diff(RankWarp(values, values[:4], False).forward(values)) / np.diff(values)
    np.testing.assert_allclose(slopes[2:], slopes[-1])


def test_a_crowd_at_the_bound_does_not_sharpen_the_bilog():
    values = 2 + np.r_[1e-6 * np.arange(1, 13), -4, -2, -1, 1, 2, 3, 4, 5]
    assert Bilog(values, 2.0).forward(values[11]) < 1e-4
