"""Differenced slopes and second derivatives, against their closed forms."""

import numpy as np
import pytest

from calframe._base.expressions import parse_constraints
from calframe._data.declarations import parse_parameters
from calframe._data.variables import Space
from calframe._linearisation.curvature import curvature
from calframe._linearisation.lineariser import Lineariser
from calframe._simulation.model import Section

X = np.linspace(0, 3, 20)
SPACE = parse_parameters({"a": (0, 4), "k": {"bounds": [0.1, 10], "scale": "log"}})


class Function(Section):
    def __init__(self, function, slopes=None):
        self.function, self.exact, self.has_slopes = function, slopes, slopes is not None
        self.size, self.batches = len(X), []

    def mean(self, thetas):
        self.batches.append(thetas)
        return np.array([self.function(theta) for theta in thetas])

    def slopes(self, thetas):
        return np.array([self.exact(theta) for theta in thetas])


def decay(theta):
    return theta[0] * np.exp(-theta[1] * X)


def decay_slopes(theta):
    return np.column_stack([np.exp(-theta[1] * X), -X * decay(theta)])


def in_units(units):
    """The slopes by unit coordinates."""
    thetas = SPACE.from_unit(units)
    return np.array([decay_slopes(theta) * [4, theta[1] * np.log(100)] for theta in thetas])


@pytest.mark.parametrize(("central", "error"), [(False, 1e-5), (True, 1e-8)])
def test_differences_stay_inside_the_bounds_and_come_in_batches(central, error):
    units, section = np.array([[0.3, 0.6], [1, 0], [0, 1], [1, 1]]), Function(decay)
    values, slopes = Lineariser(SPACE, section).linearise((), units, central=central)
    assert values == pytest.approx(np.array([decay(theta) for theta in SPACE.from_unit(units)]))
    assert slopes == pytest.approx(in_units(units), abs=10 * error)
    asked = np.vstack(section.batches)
    assert ((asked >= SPACE.lower) & (asked <= SPACE.upper)).all()
    assert len(section.batches) <= 2


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("wall", ["constraint", "nan"])
def test_differences_turn_away_from_a_wall(central, wall):
    space = Space(SPACE.variables, parse_constraints("a + k <= 3" if wall != "nan" else [], "ak"))
    section = Function(lambda theta: decay(theta) * (1 if theta.sum() <= 3 else np.nan))
    units = SPACE.to_unit(np.array([[2 - 1e-12, 1]]))
    slopes = Lineariser(space, section).slopes((), units, central=central)
    assert slopes == pytest.approx(in_units(units), abs=1e-4)
    assert (np.vstack(section.batches).sum(axis=1).max() <= 3) == (wall == "constraint")


@pytest.mark.parametrize("rounded", [lambda y: y.round(5), lambda y: y.astype("f4").astype(float)])
def test_steps_follow_the_measured_precision(rounded):
    lineariser, u = Lineariser(SPACE, Function(lambda t: rounded(decay(t)))), np.array([0.5, 0.55])
    lineariser.steps.measure(lambda units: lineariser.values((), units), u)
    assert lineariser.slopes_at((), u, central=True) == pytest.approx(
        in_units(u[None])[0], abs=0.01
    )


def test_only_the_slopes_that_a_jacobian_lacks_are_differenced():
    section, u = Function(decay, lambda t: decay_slopes(t) * [np.nan, 1]), np.array([[0.3, 0.6]])
    assert Lineariser(SPACE, section).slopes((), u, central=True) == pytest.approx(in_units(u))
    assert np.ptp(np.vstack(section.batches)[:, 1]) == 0


@pytest.mark.parametrize("way", ["one-sided", "central", "exact"])
def test_mixed_second_derivatives_are_kept_for_many_parameters(way):
    rng, q = np.random.default_rng(0), 20
    rates, weights, u = rng.normal(size=(len(X), q)) / 3, rng.normal(size=len(X)), rng.random(q)
    slopes = (lambda t: np.exp(rates @ t)[:, None] * rates) if way == "exact" else None
    space = parse_parameters({f"p{j}": (0, 1) for j in range(q)})
    lineariser = Lineariser(space, Function(lambda t: np.exp(rates @ t), slopes))
    hessian = curvature(lineariser, (), u, lambda rows: rows @ weights, central=way == "central")
    expected = rates.T @ (rates * (weights * np.exp(rates @ u))[:, None])
    assert hessian == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())
