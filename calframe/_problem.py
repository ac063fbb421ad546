"""A calibration problem, as estimators and norms see it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from calframe._domain import Domain
from calframe._errors import InputError
from calframe._findings import findings
from calframe._interfaces import DiscreteNorm, Estimate, FittedSurrogate, Norm, Surrogate
from calframe._kernels import Array
from calframe._model import Emulator
from calframe._observations import Observations
from calframe._search import Objective, search
from calframe._variables import Space

_log = logging.getLogger("calframe")


@dataclass(kw_only=True, eq=False)
class Problem:
    """What an estimator works on. The core builds it.

    Attributes
    ----------
    x, y : (N, d) and (N,) arrays
        The measurements, sorted so that their order in the file cannot matter.
    noise_sd : (N,) array or None
        Their known noise, zeros for exact data; None if it is to be estimated.
    observations : Observations
        The measurements with replicates pooled.
    domain : Domain
    norm : Norm
        The study's norm, L2 if it names none.
    seed : int
    """

    x: Array
    y: Array
    noise_sd: Array | None
    observations: Observations
    domain: Domain
    norm: Norm
    seed: int
    _space: Space
    _model: Callable[[Array, Array], Array]
    _field_surrogate: Surrogate
    _rho: bool = False
    _warnings: list[dict[str, str]] = field(default_factory=list)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The entries of θ in order, ending in "rho" if the estimator has the multiplier."""
        return self._space.names

    @property
    def parameter_bounds(self) -> Array:
        """The low and high end of each parameter, shape (q, 2)."""
        return np.column_stack([self._space.lower, self._space.upper])

    @cached_property
    def reality(self) -> FittedSurrogate:
        """The field surrogate, fitted to the measurements when first asked for."""
        _log.info("Fitting the field surrogate to %d points", len(self.observations.y))
        return self._field_surrogate.fit(self.observations, np.random.default_rng([self.seed, 2]))

    def simulate(self, x: Array, theta: Array) -> Array:
        """The simulator, or its surrogate, at the rows of `x` (n, d) for `theta` (q,)."""
        return theta[-1] * self._model(x, theta[:-1]) if self._rho else self._model(x, theta)

    def warn(self, code: str, message: str) -> None:
        """Add a warning to the result. The message should say what to do next."""
        if (warning := {"code": code, "message": message}) not in self._warnings:
            self._warnings.append(warning)

    def minimize(self, norm: Norm, values: Array | None = None) -> Estimate:
        """Search all of Θ for the least distance between reality and the simulator.

        Parameters
        ----------
        norm : Norm
        values : array, optional
            Reality at the norm's points, for a norm whose points are fixed. By default the
            field surrogate supplies it.
        """
        norm = norm.adapt(self)

        def objective_at(level: int) -> Objective:
            discrete = norm.discretize(self.domain, level)
            target = self._target(discrete) if values is None else values
            return Objective(self._space, discrete, target, self.simulate)

        found = search(objective_at, self.seed)
        for warning in findings(found):
            self.warn(*warning)
        return found.estimate(**norm.describe())

    def _target(self, norm: DiscreteNorm) -> Array:
        data = self.observations
        if data.exact and np.array_equal(norm.points, data.x):
            return data.y
        stand_ins = {"field_surrogate": self.reality}
        if isinstance(self._model, Emulator):
            stand_ins["surrogate"] = self._model.fitted
        for role, fitted in stand_ins.items():
            if fitted.smoothness <= norm.derivatives:
                raise InputError(
                    f"The norm takes derivatives of order {norm.derivatives}, but the {role} "
                    f"kernel (Matérn ν = {fitted.smoothness:g}) is too rough to have them. Set "
                    f"{role}.kernel.nu above {norm.derivatives}, or use the Gaussian family."
                )
        return self.reality.mean(norm.points)
