"""The noise of pooled measurements."""

import pytest

from calframe import Observations

X, Y = [0, 0, 0, 1], [1.0, 2.0, 6.0, 5.0]


def test_unknown_noise_is_relative_and_keeps_the_replicates_scatter():
    noise = Observations.pool(X, Y).noise
    assert (noise.known, noise.level, noise.repeats) == (False, None, 2)
    assert noise.relative == pytest.approx([1 / 3, 1])
    assert noise.scatter == pytest.approx(2**2 + 1**2 + 3**2)


def test_known_noise_is_that_of_a_weighted_mean():
    noise = Observations.pool(X, Y, [1.0, 1.0, 2.0, 3.0]).noise
    assert noise.variance == pytest.approx([1 / (1 + 1 + 1 / 4), 9])
    assert noise.level == pytest.approx((3 / 2.25 + 9) / 2)
    assert noise.relative * noise.level == pytest.approx(noise.variance)
    assert (noise.exact, noise.repeats) == (False, 0)


def test_exact_values_have_no_noise():
    noise = Observations.pool([0, 1], [1.0, 2.0], 0).noise
    assert (noise.exact, noise.level) == (True, 0)
