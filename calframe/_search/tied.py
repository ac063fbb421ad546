"""Least squares over a few parameters, to which some entries of a long θ are tied."""

from dataclasses import dataclass, replace

import numpy as np

from calframe._algebra.covariance import Diagonal
from calframe._base.arrays import Array, Indices
from calframe._data.variables import Space
from calframe._linearisation.lineariser import Lineariser
from calframe._search.basin import Basin, basin_at
from calframe._search.findings import RIVAL
from calframe._search.objective import Objective
from calframe._search.search import Search
from calframe._simulation.model import Section, Wrapper
from calframe._simulation.setup import Setup

# The limits here are chosen. These minima are only starts, so this relative offset is enough.
_OFFSET = 1e-4
# Distances that agree to this share are a tie.
_TIE = 1e-3


@dataclass(frozen=True, eq=False)
class _Ties:
    """A whole `theta`, whose `entries` are taken from these `sources` in a short one."""

    theta: Array
    entries: Indices
    sources: Indices

    def whole(self, thetas: Array) -> Array:
        whole = np.tile(self.theta, (len(thetas), 1))
        whole[:, self.entries] = thetas[:, self.sources]
        return whole


class _TiedSection(Wrapper):
    def __init__(self, inner: Section, ties: _Ties) -> None:
        super().__init__(inner)
        self._ties, self.has_slopes = ties, False

    def mean(self, thetas: Array) -> Array:
        return self.inner.mean(self._ties.whole(thetas))


def pooled_minima(setup: Setup, rows: Indices, seed: int) -> list[Array]:
    """The whole θ that fit these `rows` best or nearly, if all labels share their values."""
    labelling, whole = setup.responses.layout.labelling, setup.parameters
    assert labelling is not None
    ties = _Ties(whole.lower, np.arange(len(whole.names)), labelling.sources)
    space = labelling.declared(whole)
    return _thetas(space, ties, _minima(setup, rows, space, ties, seed))


def own_minima(setup: Setup, rows: Indices, theta: Array, own: Indices, seed: int) -> list[Array]:
    """The same, if only the `own` entries of `theta` move. Among ties the nearest comes first."""
    space = Space([replace(setup.parameters.variables[j], initial=theta[j]) for j in own])
    ties, start = _Ties(theta, own, np.arange(len(own))), basin_at(space, theta[own]).u
    basins = _minima(setup, rows, space, ties, seed)
    tied = [basin for basin in basins if basin.distance <= (1 + _TIE) * basins[0].distance]
    first = min(tied, key=lambda basin: float(np.linalg.norm(basin.u - start)))
    return _thetas(space, ties, [first, *(basin for basin in basins if basin is not first)])


def _minima(setup: Setup, rows: Indices, space: Space, ties: _Ties, seed: int) -> list[Basin]:
    responses = setup.responses
    x, y, sd = responses.x[rows], responses.y[rows], responses.noise_sd
    section = _TiedSection(setup.model.at(x), ties)
    noise = Diagonal(sd[rows] ** 2 if sd is not None and sd.all() else np.ones(len(y)))
    objective = Objective.whitened(Lineariser(space, section), x, y, noise, _OFFSET)
    basins = Search(space, seed).minima(objective)
    return [basin for basin in basins if basin.distance <= RIVAL * basins[0].distance]


def _thetas(space: Space, ties: _Ties, basins: list[Basin]) -> list[Array]:
    return list(ties.whole(np.array([space.from_unit(b.u, b.levels) for b in basins])))
