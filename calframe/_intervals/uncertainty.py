"""What is known of θ's error: intervals, standard errors and draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calframe._base.arrays import Array
from calframe._data.variables import Space
from calframe._intervals.local_model import Region
from calframe._search.estimate import Estimate

DRAWS = 200
Ranges = list[list[tuple[float, float]]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """What is known of θ's error, by parameter.

    Attributes
    ----------
    ranges : list of lists of (low, high)
        The pieces of each 95% interval, in order.
    budget : (3, parameters) array
        The variances from the field, the emulator and the quadrature; NaN where there are none.
    correlation : (parameters, parameters) array
    open : dict
        By name, the sides, "below" and "above", on which the data set no limit.
    likelihood : bool
        Whether the cost is a log-likelihood, whose ratio then decides between minima.
    moves : (draws, q) array or None
        Draws of the linearised error in unit coordinates.
    regions : list of Region
        The plausible θ about each minimum.
    extremes, pilot_extremes : (·, parameters) arrays
        θ at the intervals' ends; and the other pilots that fit as well, where slopes do not lead.
    """

    method: str
    degrees_of_freedom: float
    ranges: Ranges
    budget: Array
    correlation: Array
    draws: Array
    open: dict[str, list[str]] = field(default_factory=dict)
    likelihood: bool = False
    discrepancy_range: dict[str, tuple[float, float]] = field(default_factory=dict)
    moves: Array | None = None
    regions: Sequence[Region] = ()
    extremes: Array
    pilot_extremes: Array

    def applied(self, estimate: Estimate, space: Space) -> Estimate:
        """`estimate` with these intervals."""
        pieces = dict(zip(space.names, self.ranges, strict=True))
        details = {"method": self.method, "degrees_of_freedom": self.degrees_of_freedom}
        sources = ("field", "emulator", "quadrature")
        return replace(
            estimate,
            interval={name: (each[0][0], each[-1][1]) for name, each in pieces.items()},
            ranges={name: each for name, each in pieces.items() if len(each) > 1},
            discrepancy_range=self.discrepancy_range,
            standard_error=space.label(np.sqrt(self.budget.sum(axis=0))),
            error_budget={
                name: dict(zip(sources, column.tolist(), strict=True))
                for name, column in zip(space.names, np.sqrt(self.budget).T, strict=True)
            },
            correlation=self.correlation,
            draws=self.draws,
            diagnostics={**estimate.diagnostics, "uncertainty": details | {"open": self.open}},
        )


def merged(pieces: list[tuple[float, float]], gap: float = 0.0) -> list[tuple[float, float]]:
    """The `pieces` in order, with those joined that come within `gap` of each other."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted(pieces):
        if joined and low <= joined[-1][1] + gap:
            joined[-1] = joined[-1][0], max(joined[-1][1], high)
        else:
            joined.append((low, high))
    return joined


def shares_of(variances: Array) -> Array:
    """The shares (2, q) of the field and the emulator in their `variances`; the field's if 0."""
    total = variances.sum(axis=0)
    return np.where(total > 0, variances / np.where(total > 0, total, 1), [[1], [0]])
