"""The distance between reality and the simulator as a function of θ."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from calframe._algebra.covariance import Covariance, Diagonal
from calframe._base.arrays import EPS, Array, Indices
from calframe._linearisation.lineariser import LevelsOf, Lineariser, chain
from calframe._linearisation.steps import StepSizes
from calframe._search.basin import Basin, Levels
from calframe._search.discrete_norm import DiscreteNorm, p_norm, p_norms
from calframe._search.policy import FRUGAL, THOROUGH
from calframe._search.roughness import Roughness
from calframe._simulation.meter import Meter

# Values held at once when many θ are evaluated.
_BATCH = 2**20
# The least relative offset that one-sided differences can reach: their slopes hold seven digits.
ONE_SIDED_OFFSET = 1e-6


class Objective:
    """The distance in a discrete `norm` between `target` and the `lineariser`'s section.

    Parameters
    ----------
    batches : bool
        Whether the norm's residuals are known to be linear, and take many differences as columns.
    offset : float
        Descents end at this relative offset; 0 goes on until rounding.

    Attributes
    ----------
    best : Basin
        The lowest point that a scan or a descent has met.
    floor : float
        Distances closer than this differ by rounding only.
    covariance : Covariance or None
        What whitens the differences, if it was made by `whitened`.
    roughness : Roughness
        That about its best minimum, once that is polished.
    central : bool
        Whether its precise slopes are central differences.
    """

    def __init__(
        self,
        lineariser: Lineariser,
        norm: DiscreteNorm,
        target: Array,
        *,
        batches: bool = False,
        offset: float = 0.0,
    ) -> None:
        self.lineariser, self.norm, self.target = lineariser, norm, target
        self.space, self.section = lineariser.space, lineariser.section
        self.steps, self.offset, self._batches = lineariser.steps, offset, batches
        self.policy = THOROUGH if self.section.meter is None else FRUGAL
        self.meter, self.best = self.section.meter or Meter(), Basin(np.empty(0), ())
        self.central = not self.policy.one_sided or offset < ONE_SIDED_OFFSET
        self.covariance: Covariance | None = None
        self.roughness = Roughness()
        whole = norm.vector(target)
        self.size, self.floor = len(whole), 1e-12 * p_norm(whole, norm.p)

    @classmethod
    def whitened(
        cls,
        lineariser: Lineariser,
        x: Array,
        target: Array,
        covariance: Covariance,
        offset: float = 0.0,
    ) -> "Objective":
        """Generalised least squares, for differences at `x` that have this `covariance`."""
        norm = DiscreteNorm(points=x, residuals=covariance.whiten, exact=True)
        objective = cls(lineariser, norm, target, batches=True, offset=offset)
        objective.covariance = covariance
        if not covariance.correlated:
            objective.factor = covariance.whiten(np.ones(len(x)))
        return objective

    @classmethod
    def unweighted(cls, lineariser: Lineariser, x: Array, target: Array) -> "Objective":
        """Ordinary least squares at `x`."""
        return cls.whitened(lineariser, x, target, Diagonal(np.ones(len(x))))

    @cached_property
    def _probes(self) -> Array:
        return np.sin(np.outer([1.0, 2.3], np.arange(1, len(self.target) + 1)))

    @cached_property
    def factor(self) -> Array | None:
        """What each difference is multiplied by, if the residuals are no more than that."""
        if self._batches or self.norm.residuals is None or self.size != len(self.target):
            return None
        factor, probe = self.norm.vector(np.ones(len(self.target))), self._probes[0]
        return factor if _same(self.norm.vector(probe), factor * probe) else None

    @cached_property
    def linear(self) -> bool:
        """Whether the residuals are a linear map of the differences."""
        if self._batches or self.factor is not None or self.norm.residuals is None:
            return self.norm.residuals is not None
        (a, b), vector = self._probes, self.norm.vector
        return _same(vector(a - 3 * b), vector(a) - 3 * vector(b))

    @property
    def side_by_side(self) -> bool:
        """Whether descents gain by sharing their evaluations."""
        return self.section.batched or not self.policy.scans_in_stages

    def apply(self, differences: Array) -> Array:
        """The residuals (m, R) of many differences (m, n); NaN for those that are not finite."""
        if self.factor is not None:
            with np.errstate(all="ignore"):
                return differences * self.factor
        if self._batches and np.isfinite(differences).all():
            return self.norm.residuals(differences.T).T  # type: ignore[misc]
        vector, failed = self.norm.vector, np.full(self.size, np.nan)
        return np.array([vector(row) if np.isfinite(row).all() else failed for row in differences])

    def pull_back(self, weights: Array) -> Array:
        """Weights (l, R) on linear residuals as weights (l, n) on the differences."""
        if self.factor is not None:
            return weights * self.factor
        if self.covariance is not None:
            return self.covariance.pull_back(weights.T).T
        n = len(self.target)
        return np.array([weights @ self.norm.vector(np.eye(1, n, i)[0]) for i in range(n)]).T

    def differences(self, levels: LevelsOf, units: Array) -> Array:
        return self.target - self.lineariser.values(levels, units)

    def many(self, levels: LevelsOf, units: Array) -> Array:
        """The residuals (m, R) at each row of `units`."""
        return self.apply(self.differences(levels, units))

    def residuals(self, levels: Levels, u: Array) -> Array:
        return self.many(levels, u[None])[0]

    def works(self, levels: Levels, u: Array) -> bool:
        return bool(np.isfinite(self.residuals(levels, u)).all())

    def distance(self, levels: Levels, u: Array) -> float:
        return p_norm(self.residuals(levels, u), self.norm.p)

    def distances(self, levels: Levels, units: Array) -> Array:
        step = max(_BATCH // len(self.target), 1)
        blocks = (self.many(levels, units[i : i + step]) for i in range(0, len(units), step))
        values = np.concatenate([p_norms(block, self.norm.p) for block in blocks])
        self.note(levels, units[values.argmin()], float(values.min()))
        return values

    def note(self, levels: Levels, u: Array, distance: float) -> None:
        if distance < self.best.distance:
            self.best, self.meter.best = Basin(u, levels, distance, converged=False), distance

    def measure_precision(self, basin: Basin) -> None:
        """Learn the precision of the residuals at `basin`, unless it is known."""
        self.steps.measure(partial(self.many, basin.levels), basin.u)

    @property
    def resolution(self) -> float:
        """See `StepSizes.resolution`."""
        return self.steps.resolution(self.central)

    def is_central(self, rough: bool) -> bool:
        return self.central and not (rough and self.policy.one_sided)

    def slopes(self, basin: Basin, *, rough: bool = False) -> Array:
        """The Jacobian (R, q) of the residuals at `basin`."""
        levels, u = basin.levels, basin.u
        slopes = self.lineariser.slopes_at(levels, u, central=self.is_central(rough))
        return self._of_residuals(levels, u[None], slopes[None])[0]

    def many_slopes(
        self, levels: LevelsOf, units: Array, *, rough: bool, columns: Indices | None = None
    ) -> Array:
        """The Jacobians (m, R, q) at each row of `units`, or some `columns` of them."""
        central = self.is_central(rough)
        if len(units) == 1 and columns is None and isinstance(levels, tuple):
            slopes = self.lineariser.slopes_at(levels, units[0], central=central)[None]
        else:
            slopes = self.lineariser.slopes(levels, units, central=central, columns=columns)
        return self._of_residuals(levels, units, slopes)

    def _of_residuals(self, levels: LevelsOf, units: Array, slopes: Array) -> Array:
        m, n, q = slopes.shape
        if self.factor is not None:
            return slopes * -self.factor[:, None]
        if not q:
            return np.empty((m, self.size, 0))
        if self.linear:
            return -self.apply(slopes.mT.reshape(-1, n)).reshape(m, q, -1).mT
        chained, least = [], 1e-6 * float(np.linalg.norm(self.target)) + 1e-100
        for differences, of_values in zip(self.differences(levels, units), slopes, strict=True):
            change = EPS ** (1 / 3) * max(float(np.linalg.norm(differences)), least)
            chained.append(chain(self.norm.vector, differences, -of_values, change))
        return np.nan_to_num(chained, posinf=0, neginf=0)


# The objective at a level of the quadrature, with the steps of a similar one if there is one.
ObjectiveAt = Callable[[int, StepSizes | None], Objective]


def _same(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-7 * np.abs(b).max())
