"""A linearisation about one θ that can be stored, and then be made at any x."""

from dataclasses import dataclass

import numpy as np

from calframe._base.arrays import Array
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.walls import Edge
from calframe._simulation.model import Section


@dataclass(frozen=True, eq=False)
class Stencil:
    """`thetas`: a θ, then that θ with each unit coordinate moved by its entry of `steps`.

    For a simulator with coarse rounding, the same moves backward may follow.
    """

    thetas: Array
    steps: Array

    @classmethod
    def around(
        cls,
        lineariser: Lineariser,
        levels: tuple[float, ...],
        u: Array,
        edge: Edge | None = None,
        *,
        long: bool = False,
    ) -> "Stencil":
        """With the steps of one-sided differences, whose values a descent has often paid for.

        `long` steps are those of central differences, and are chosen at no call.
        """
        long = long or lineariser.steps.coarse
        lengths = lineariser.steps.central(u) if long else lineariser.steps.one_sided(u)
        u = lineariser.with_room(levels, u[None], lengths[None])[0]
        if long or not len(u) or lineariser.section.has_slopes:
            steps = np.where(u + lengths > 1, -lengths, lengths)
            if walls := lineariser.walls(levels, edge):
                steps[~walls.allow(u + np.diag(steps))] *= -1
        else:
            every = np.arange(len(u))
            steps = lineariser.one_sided_steps(levels, u[None], every, lengths[None])[1][0]
        points, back = np.vstack([u, u + np.diag(steps)]), u - np.diag(steps)
        if lineariser.steps.coarse and not lineariser.section.has_slopes:
            walls = lineariser.walls(levels, edge)
            if np.all(np.abs(back - 0.5) <= 0.5) and (not walls or walls.allow(back).all()):
                points = np.vstack([points, back])
        return cls(lineariser.space.from_unit(points, levels), steps)

    def expand(self, section: Section) -> tuple[Array, Array]:
        """The values (n,), and their slopes (n, q) by the unit coordinates; 0 where not finite."""
        exact = section.slopes(self.thetas[:1]) if section.has_slopes else None
        if exact is None or len(self.thetas) > 1 + len(self.steps):
            values = section.mean(self.thetas)
            ahead, behind = np.split(values[1:], [len(self.steps)])
            changes = (ahead - behind) / 2 if len(behind) else ahead - values[0]
            return values[0], _finite(changes.T / self.steps)
        moves = self.thetas[1:] - self.thetas[0]
        lacking = (moves != 0) @ ~np.isfinite(exact[0]).all(axis=0)
        values = section.mean(self.thetas[np.append(True, lacking)])
        changes = _finite(exact[0]) @ moves.T
        changes[:, lacking] = (values[1:] - values[0]).T
        return values[0], _finite(changes / self.steps)


def _finite(slopes: Array) -> Array:
    return np.where(np.isfinite(slopes), slopes, 0.0)
