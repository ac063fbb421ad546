"""The map between free coordinates and θ, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from calframe._data.declarations import parse_parameters, parse_variable
from calframe._data.variables import Space

SPACE = parse_parameters(
    {
        "a": (-2, 6),
        "k": {"bounds": [0.01, 100], "scale": "log"},
        "fixed": {"value": 7},
        "kind": {"levels": [1, 5, 20]},
    }
)


def test_unit_coordinates_are_even_on_each_scale():
    units = np.array([[0, 0], [0.25, 0.75], [1, 1]])
    thetas = SPACE.from_unit(units, (7, 5))
    assert thetas == pytest.approx(np.array([[-2, 0.01, 7, 5], [0, 10, 7, 5], [6, 100, 7, 5]]))
    assert thetas[-1].tolist() == [6, 100, 7, 5]
    assert SPACE.to_unit(thetas) == pytest.approx(units)
    assert SPACE.stretch(thetas[1]) == pytest.approx([8, 10 * np.log(1e4)])


def test_levels_share_their_axis_of_the_cube():
    cube = np.array([[0.5, 0.5, share] for share in (0, 0.3, 0.4, 0.7, 1)])
    thetas = SPACE.from_cube(cube)
    assert thetas[:, 3].tolist() == [1, 1, 5, 20, 20]
    assert SPACE.from_cube(SPACE.to_cube(thetas)) == pytest.approx(thetas)


@pytest.mark.parametrize(
    ("keys", "prior"),
    [
        ({"bounds": [0, 8]}, stats.norm(3, 1)),
        ({"bounds": [0.1, 50], "scale": "log"}, stats.lognorm(0.5, scale=2)),
        ({}, stats.norm(3, 1)),
    ],
    ids=["bounded", "log scale", "open"],
)
def test_the_prior_on_the_cube_is_the_users_prior_on_theta(keys, prior):
    variable = parse_variable("parameters", "p", keys | {"prior": prior}, None)
    space = Space([variable.with_focus()])
    units = space.to_unit(np.array([[1.0], [2.5], [4.0]]))
    thetas = space.from_unit(units)
    stretch = (space.from_unit(units + 1e-7) - space.from_unit(units - 1e-7)) / 2e-7
    assert space.stretch(thetas) == pytest.approx(stretch, rel=1e-6)
    expected = prior.logpdf(thetas[:, 0]) + np.log(stretch[:, 0])
    assert np.diff(space.log_prior(thetas)) == pytest.approx(np.diff(expected), abs=1e-5)
