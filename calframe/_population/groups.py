"""The simulator at the measurements, as a function of a population's values and groups' offsets.

Both are on each parameter's own scale. Every call moves all groups at once, so that the calls of
each group do not grow with their number.
"""

import numpy as np
from scipy import sparse

from calframe._base.arrays import Array, Indices
from calframe._data.variables import Space, Variable
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.steps import StepSizes
from calframe._simulation.model import Section
from calframe._simulation.setup import Setup

# The limits here are chosen, as shares of a parameter's size. The step that shows how the slopes
# change; and the distance from the bounds that leaves room for it.
BENDING_STEP, _MARGIN = 1e-3, 2e-3
# A size is at least this share of the range.
_LEAST_SIZE = 1e-6


class Groups:
    """The groups of a `setup`, with sizes that suit the population's values `start`.

    Attributes
    ----------
    space : Space
        The population's parameters, of which `free` are fitted and `random` vary.
    count : int
        The groups, including any that have no measurement.
    group : (n,) array
        That of each measurement. `sums` (count, n) adds up each group's rows.
    limits : (2, parameters) array
        What no value passes.
    sizes : (parameters,) array
    """

    def __init__(self, setup: Setup, start: Array) -> None:
        responses, labelling = setup.responses, setup.responses.layout.labelling
        assert labelling is not None
        self._whole, self._sources = setup.parameters, labelling.sources
        self._section, self.space = setup.model.at(responses.x), labelling.population(self._whole)
        self._logs = np.array([v.log for v in self._whole.variables])
        self._origins, self._varied = labelling.origins, labelling.random_entries
        self.free, self.random = (
            np.flatnonzero(self.space.continuous),
            self._origins[self._varied[0]],
        )
        points, n = responses.layout.own_points(responses.x), len(responses.x)
        self._entries = np.empty((n, len(labelling.parameters)), np.intp)
        for rows, entries in labelling.parts(points):
            self._entries[rows] = entries
        self.count, first = len(self._varied), self._varied[0, 0]
        self.group: Indices = self._entries[:, self._sources[first]] - first
        self.sums = sparse.csr_array((np.ones(n), (self.group, np.arange(n))), (self.count, n))
        self._declared = labelling.shared.sources
        bounds = self.space.warp(np.array([self.space.lower, self.space.upper]))
        sizes = np.where([v.log for v in self.space.variables], 1.0, np.abs(start))
        scanned = np.ptp(self.space.warp(np.array([v.scanned for v in self.space.variables]).T), 0)
        sizes = np.clip(sizes, _LEAST_SIZE * scanned, scanned)
        self._sizes = np.bincount(self._declared, sizes) / np.bincount(self._declared)
        self.sizes = self._sizes[self._declared]
        self.limits = bounds + np.outer([_MARGIN, -_MARGIN], self.sizes)
        # A coordinate of 1 leaves a parameter where it is, and 2 adds its size to every entry.
        self._shifts = Space([Variable(name, 0, 2) for name in labelling.parameters])
        self._steps = StepSizes(self._shifts)

    def thetas(self, values: Array, offsets: Array) -> Array:
        """The whole θ (…, entries), from `values` (…, parameters) and `offsets` (…, count, k)."""
        return self._unwarped(self._warped(values, offsets))

    def _warped(self, values: Array, offsets: Array) -> Array:
        warped = values[..., self._origins]
        warped[..., self._varied] += offsets
        return warped

    def _unwarped(self, warped: Array) -> Array:
        with np.errstate(over="ignore"):
            thetas = np.exp(warped, where=self._logs, out=warped.copy())
        return np.asarray(np.clip(thetas, self._whole.lower, self._whole.upper))

    def inside(self, values: Array, offsets: Array) -> Array:
        """The `offsets`, as far as the limits allow them."""
        return np.clip(offsets, *(self.limits - values)[:, self.random])

    def means(self, values: Array, offsets: Array) -> Array:
        """The simulator (n,)."""
        return self._section.mean(self.thetas(values, offsets)[None])[0]

    def slopes(self, values: Array, offsets: Array, by: Indices, moved: int | None = None) -> Array:
        """Each row's slopes (n, ·) `by` some of the declared parameters.

        They are taken with the declared parameter `moved` a `BENDING_STEP` further, if one is.
        """
        shifted = _Shifted(self, self._warped(values, offsets))
        lineariser, u = (
            Lineariser(self._shifts, shifted, self._steps),
            np.full(len(self._sizes), 0.5),
        )
        if not self._steps.measured:
            self._steps.measure(lambda units: lineariser.values((), units), u)
        if moved is not None:
            u[moved] += BENDING_STEP / 2
        return lineariser.slopes((), u[None], central=True, columns=by)[0] / (2 * self._sizes[by])

    def shifted(self, warped: Array, shifts: Array) -> Array:
        """The simulator (m, n) with each of the `shifts` (m, declared), in sizes."""
        return self._section.mean(self._unwarped(warped + (shifts * self._sizes)[:, self._sources]))

    def declared(self, parameters: Indices) -> Indices:
        """The place of each of the population's `parameters` among those that were declared."""
        return self._declared[parameters]

    def by_population(self, columns: Array) -> Array:
        """`columns` (n, ·), one for each declared parameter that is free, by the `free` ones."""
        declared = self.declared(self.free)
        serves = self._origins[self._entries[:, declared]] == self.free
        return columns[:, np.unique(declared, return_inverse=True)[1]] * serves

    def unwarped(self, values: Array) -> Array:
        """The population's `values` (…, parameters) in the user's units."""
        logs = [v.log for v in self.space.variables]
        with np.errstate(over="ignore"):
            plain = np.exp(values, where=logs, out=np.array(values))
        return np.asarray(np.clip(plain, self.space.lower, self.space.upper))


class _Shifted(Section):
    def __init__(self, groups: Groups, warped: Array) -> None:
        self._groups, self._warped, self.size = groups, warped, len(groups.group)

    def mean(self, thetas: Array) -> Array:
        return self._groups.shifted(self._warped, thetas - 1)
