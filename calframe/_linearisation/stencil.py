"""The simulator near one θ as a linear function, from one call for each parameter."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calframe._base.arrays import Array
from calframe._linearisation.differences import forward_steps
from calframe._search.basin import Basin
from calframe._search.objective import Objective
from calframe._simulation.model import Section


@dataclass(frozen=True, eq=False)
class Stencil:
    """`thetas`: a θ, then that θ with each unit coordinate moved by its entry of `steps`."""

    thetas: Array
    steps: Array

    @classmethod
    def around(cls, objective: Objective, basin: Basin, *, central: bool = False) -> "Stencil":
        """With the steps of a descent's one-sided differences, or its longer `central` ones."""
        u, levels = basin.u, basin.levels
        shifts = np.diag(steps := objective.steps(u, central))
        u = objective.with_room(levels, u, steps)
        if central or not len(u):
            shifts = np.where(u + shifts > 1, -shifts, shifts)
            if walls := objective.walls(levels, basin.edge):
                shifts[~walls.allow(u + shifts)] *= -1
        else:
            shifts = forward_steps(partial(objective.many, levels), u, shifts)[0]
        thetas = objective.space.from_unit(np.vstack([u, u + shifts]), levels)
        return cls(thetas, shifts.diagonal().copy())

    def expand(self, section: Section) -> tuple[Array, Array]:
        """The values (n,), and their slopes (n, q) by the unit coordinates; 0 where not finite."""
        values = section.mean(self.thetas)
        slopes = (values[1:] - values[0]).T / self.steps
        return values[0], np.where(np.isfinite(slopes), slopes, 0.0)
