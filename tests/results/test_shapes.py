import numpy as np
import pytest

from tfp_nested_rhat._results.shapes import cut_circles


@pytest.mark.parametrize("offset", [0, 0.1, 0.3])
def test_an_angle_whose_mode_is_near_the_cut_is_named(offset):
    draws = np.random.default_rng(0).vonmises(np.pi - offset, 25, (2048, 1))
    assert "at -3.14 and 3.14" in cut_circles(draws, ["angle"])


@pytest.mark.parametrize("share", [0.005, 0.1, 0.5])
def test_two_modes_that_happen_to_span_a_turn_are_no_angle(share):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2048, 100)) + 30 * (rng.random((2048, 1)) < share)
    assert not cut_circles(draws * 6.25 / np.ptp(draws, axis=0), list(map(str, range(100))))
