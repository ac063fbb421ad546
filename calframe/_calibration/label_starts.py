"""Starts for a search with many labels, from searches that each have few parameters.

A scan of all the entries of θ at once would seldom put every label into its right basin. So the
labels first share their values, and then each is searched by itself.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._calibration.assembly import Assembly
from calframe._data.labelling import Labelling
from calframe._search.minima import NoDistance
from calframe._search.tied import own_minima, pooled_minima

# The limits here are chosen. Up to this many entries of θ are scanned together.
_MOST_SCANNED = 8
# The labels' rival minima that get a start of their own.
_MOST_RIVALS = 3


def with_labels_searched(assembly: Assembly) -> Assembly:
    """With starts from such searches in the place of a scan, if the labels are many."""
    labelling, many = assembly.layout.labelling, len(assembly.space.free) > _MOST_SCANNED
    if labelling and many and not labelling.random and assembly.search.method == "global":
        with suppress(NoDistance):
            local = replace(assembly.search, method="local")
            return replace(assembly, starts=_starts(assembly, labelling), search=local)
    return assembly


def _starts(assembly: Assembly, labelling: Labelling) -> list[Array]:
    setup = replace(assembly.setup, simulator=assembly.direct.remembering())
    points, seed = assembly.layout.own_points(setup.responses.x), assembly.settings.seed
    best, *rivals = pooled_minima(setup, np.arange(len(points)), seed)
    local, others = np.isin(labelling.parameters, list(labelling.per)), []
    for rows, entries in labelling.parts(points):
        best, *theirs = own_minima(setup, rows, best, own := entries[local], seed)
        others += [(own, theta[own]) for theta in theirs[:1]]
    for own, values in others[:_MOST_RIVALS]:
        rivals.append(best.copy())
        rivals[-1][own] = values
    return [best, *rivals]
