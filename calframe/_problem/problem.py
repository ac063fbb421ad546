"""A calibration problem, as estimators and norms see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError
from calframe._data.domain import Domain
from calframe._data.observations import Observations
from calframe._data.responses import Field, Noise
from calframe._data.variables import Space
from calframe._inference.uncertainty import Errors, quantify
from calframe._problem.norm import Norm
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.findings import findings, loose, unidentified
from calframe._search.objective import Objective
from calframe._search.search import Found, search
from calframe._simulation.model import Model, Multiplied
from calframe._surrogates.choice import Choice, Reality, unwrapped
from calframe._surrogates.kernels import Kernel
from calframe._surrogates.surrogate import FittedSurrogate

# An interval that covers this share of a parameter's range says that the data hardly bear on it.
_LOOSE = 0.7
# With fewer degrees of freedom left for the noise, a surrogate may have taken it for signal.
_FEW = 7


@dataclass(kw_only=True, eq=False)
class Problem:
    """What an estimator works on. The core builds it.

    Several responses appear as one: each is multiplied by the root of its weight, and the last
    column of every `x` numbers the response (see `Domain`).

    Attributes
    ----------
    domain : Domain
    norm : Norm
        The study's norm, L2 if it names none.
    seed : int
    """

    domain: Domain
    norm: Norm
    seed: int
    _field: Field
    _space: Space
    _simulator: Model
    _field_surrogate: Choice
    _rho: bool = False
    _intervals: bool = True
    _found: Found | None = None
    _warnings: list[dict[str, str]] = field(default_factory=list)

    @property
    def x(self) -> Array:
        """The measurements' points (N, d), sorted so that their order in the file cannot matter."""
        return self._field.x

    @property
    def y(self) -> Array:
        """The measurements (N,)."""
        return self._field.y

    @property
    def noise_sd(self) -> Array | None:
        """Their known noise (N,), zeros for exact data; None if it is to be estimated."""
        return self._field.noise_sd

    @property
    def observations(self) -> Observations:
        """The measurements with replicates pooled."""
        return self._field.pooled

    @cached_property
    def weights(self) -> Array:
        """The weight (N,) of each measurement in a sum of squares; their mean is 1.

        They are inverse noise variances, unless the study weighs the responses itself.
        """
        field, weights = self._field, []
        pooled = field.layout.split(field.pooled.x)[1]
        for j, series in enumerate(field.series):
            own = np.ones(len(series.y))
            if not isinstance(series.noise_sd, str) and series.noise_sd.any():
                own = np.mean(series.noise_sd**2) / series.noise_sd**2
            elif isinstance(series.noise_sd, str) and not field.given.weights and pooled.any():
                noise = self._noise
                own /= np.mean((noise.relative * field.pooled.counts)[pooled == j]) * (
                    noise.level or 1
                )
            weights.append(own)
        return np.concatenate(weights) / np.concatenate(weights).mean()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The entries of θ in order, ending in "rho" if the estimator has the multiplier."""
        return self._space.names

    @property
    def parameter_bounds(self) -> Array:
        """The low and high end of each parameter, shape (q, 2)."""
        return np.column_stack([self._space.lower, self._space.upper])

    @property
    def reality(self) -> FittedSurrogate:
        """The field surrogate, fitted to the measurements when first asked for."""
        layout = self._field.layout
        plain = not layout.stacked and len(layout.inputs.sources) == len(layout.inputs.names)
        return unwrapped(self._reality.parts[0]) if plain else self._reality

    @cached_property
    def _reality(self) -> Reality:
        return Reality.fit(self._field, self._field_surrogate, self.seed)

    @cached_property
    def _noise(self) -> Noise:
        def pilot(response: int) -> float | None:
            try:
                return self._reality.parts[response].describe().get("noise_sd")
            except CalframeError:  # too few points, which the estimator itself may not mind
                return None

        return self._field.noise(pilot)

    @property
    def _model(self) -> Model:
        if not self._rho:
            return self._simulator
        return Multiplied(self._simulator, self._space.upper[-1] - self._space.lower[-1])

    def simulate(self, x: Array, theta: Array) -> Array:
        """The simulator, or its surrogate, at the rows of `x` (n, d) for `theta` (q,)."""
        return self._model.at(x).mean(np.asarray(theta, dtype=float)[None])[0]

    def warn(self, code: str, message: str) -> None:
        """Add a warning to the result. The message should say what to do next."""
        if (warning := {"code": code, "message": message}) not in self._warnings:
            self._warnings.append(warning)

    def minimize(
        self, norm: Norm, values: Array | None = None, *, residual_sd: ArrayLike | None = None
    ) -> Estimate:
        """Search all of Θ for the least distance between reality and the simulator.

        The estimate has intervals, which carry the errors of reality and of the emulator.

        Parameters
        ----------
        norm : Norm
        values : array, optional
            Reality at the norm's points, for a norm whose points are fixed. By default the
            field surrogate supplies it.
        residual_sd : float or array, optional
            With `values`, the norm's residuals count as independent noise of this size. By
            default it is estimated from them.
        """
        norm = norm.adapt(self)

        def objective_at(level: int) -> Objective:
            discrete = norm.discretize(self.domain, level)
            target = self._target(discrete) if values is None else values
            return Objective(self._space, discrete, target, self._model.at(discrete.points))

        self._found = found = search(objective_at, self.seed, getattr(norm, "_basins", None))
        flat = unidentified(found.objective, found.basins[0])
        for warning in findings(found, flat):
            self.warn(*warning)
        estimate = found.estimate(**norm.describe())
        if not self._intervals:
            return estimate
        errors = self._errors(found, values is not None, residual_sd, getattr(norm, "_ratio", None))
        if errors is not None:
            estimate = quantify(estimate, found, errors, flat, self.seed)
        self._judge_intervals(estimate, flat)
        return estimate

    def sample_posterior(
        self,
        *,
        kernel: Kernel | None,
        trend: Literal["zero", "constant", "linear"],
        priors: Mapping[str, Any],
        chains: int,
        ess: float,
        max_draws: int,
    ) -> Estimate:
        """Sample Kennedy and O'Hagan's posterior. The arguments are those of `bayes_ko`.

        `kernel` is that of the discrepancy, or None for a model without one.
        """
        from calframe._inference.bayes.posterior import Posterior
        from calframe._inference.bayes.sampling import sample

        return sample(self, Posterior(self, kernel, trend, priors), chains, ess, max_draws)

    def _measured(self, norm: DiscreteNorm) -> bool:
        data = self.observations
        return data.exact and np.array_equal(norm.points, data.x)

    def _target(self, norm: DiscreteNorm) -> Array:
        if self._measured(norm):
            return self.observations.y
        stand_ins = {"field_surrogate": self._reality, "surrogate": self._simulator}
        for role, fitted in stand_ins.items():
            if (nu := getattr(fitted, "smoothness", np.inf)) <= norm.derivatives:
                raise InputError(
                    f"The norm takes derivatives of order {norm.derivatives}, but the {role} "
                    f"kernel (Matérn ν = {nu:g}) is too rough to have them. Set "
                    f"{role}.kernel.nu above {norm.derivatives}, or use the Gaussian family."
                )
        return self._reality.mean(norm.points)

    def _errors(
        self, found: Found, given: bool, sd: ArrayLike | None, ratio: float | None
    ) -> Errors | None:
        """The error in the target of the search; None if nothing tells its size.

        `ratio` is that of the noise's variance to the residuals', in a norm that has fitted one.
        """
        objective, best, freedom = found.coarse, found.basins[0], self._field.freedom
        if not given and self._measured(objective.norm):
            return Errors()
        if not given and self._reality.knows_noise:
            left = self._reality.freedom(self._field)
            if left < _FEW and self._field.layout.inputs.names:
                self.warn(
                    "poor_surrogate",
                    "The measurements are too few to tell noise from the shape of reality, so the "
                    "intervals may be far too narrow. Give noise_sd, or add measurements.",
                )
            return Errors(reality=self._reality, freedom=min(freedom, left))
        r = objective.residuals(best.levels, best.u)
        if sd is None and ratio and self._noise.level:
            sd = np.sqrt(self._noise.level / ratio)
        elif sd is None and ratio and (left := self._noise.repeats + len(r) - len(best.u)) >= 1:
            sd, freedom = np.sqrt((r @ r + self._noise.scatter / ratio) / left), left
        if sd is not None:
            return Errors(residual_sd=np.full(len(r), np.asarray(sd, dtype=float)), freedom=freedom)
        if (freedom := len(r) - len(best.u)) < 1:
            return None
        squares, response = (
            np.full(len(r), np.mean(r**2)),
            self._field.layout.split(objective.norm.points)[1],
        )
        if len(response) == len(r) and np.bincount(response).min() >= 5:
            squares = (np.bincount(response, r**2) / np.bincount(response))[response]
        return Errors(residual_sd=np.sqrt(squares * len(r) / freedom), freedom=freedom)

    def _judge_intervals(self, estimate: Estimate, flat: list[str]) -> None:
        if not estimate.interval:
            self.warn(
                "no_interval",
                "There are no intervals: nothing is left over to show the size of the noise, or "
                "the norm has no linear residuals. Give noise_sd, or add measurements.",
            )
            return
        ends = self._space.to_unit(np.array(list(estimate.interval.values())).T)
        wide = [
            v.name
            for v, width in zip(self._space.free, ends[1] - ends[0], strict=True)
            if width > _LOOSE
        ]
        if names := [name for name in wide if name not in flat]:
            self.warn(*loose(names, f"the interval spans over {_LOOSE:.0%} of the range"))
