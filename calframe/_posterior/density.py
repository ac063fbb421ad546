"""The interface of samplers, and the density that they are given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from calframe._algebra.normal import scaled_root
from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data.parameters import Parameters
from calframe._posterior.gradient import gradient
from calframe._posterior.posterior import Posterior
from calframe._posterior.scatter import scatter
from calframe._posterior.standardised import Standardised
from calframe._posterior.valley import find_valley


@dataclass(frozen=True)
class Progress:
    """What the core sends to a sampler that yields.

    It `wants` that many more draws a chain before it next judges them. `ess` is the least effective
    sample size when it last did.

    Examples
    --------
    >>> calframe.Progress(wants=200, ess=340.0).wants
    200
    """

    wants: int
    ess: float


class LogDensity:
    """The log posterior up to a constant, for many points at once.

    log p(θ, ψ | y) = log p(y | θ, ψ) + log p(θ) + log p(ψ), for the model's settings ψ.

    A point has the parameters' unit coordinates, and then the logarithms of the model's settings.
    The core builds it.

    Attributes
    ----------
    parameters : Parameters
    settings : tuple of str
    dimension : int
    chains, ess, max_draws
        The estimator's options. A sampler may return any number of chains from 2.
    means, covariances : (c, dimension) and (c, dimension, dimension) arrays
        Normal guesses: first at the prior, then about each least-squares minimum, best first.
    ridge : bool
        Whether the data leave a straight line of θ open at the best of those.
    cloud : int
        How many θ are worth evaluating for one value of the settings, through `shared`.

    Examples
    --------
    >>> from calframe_samplers import AdaptiveSampler
    >>> class Looking(AdaptiveSampler):
    ...     def sample(self, density, rng):
    ...         print(density(density.start(8, rng)).shape)
    ...         return super().sample(density, rng)
    >>> estimator = {"name": "bayes_ko", "discrepancy": "none", "sampler": Looking()}
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x + x**2, parameters=box, estimator=estimator)
    (8,)
    """

    def __init__(
        self,
        posterior: Posterior,
        guesses: tuple[Array, Array],
        ridge: bool,
        wanted: tuple[int, float, int],
    ) -> None:
        self._posterior, self.ridge = posterior, ridge
        self.chains, self.ess, self.max_draws = wanted
        self.parameters = Parameters(posterior.space)
        model = self._model = posterior.model
        self.settings = tuple(setting.name for setting in model.settings)
        q = self._q = posterior.q
        self.dimension = size = q + len(self.settings)
        centres = np.tile([setting.centre for setting in model.settings], (len(guesses[0]), 1))
        self.means = np.hstack([guesses[0], centres])
        self.covariances = np.zeros((len(centres), size, size))
        self.covariances[:, :q, :q] = guesses[1]
        self.covariances[:, q:, q:] = np.diag([setting.spread**2 for setting in model.settings])
        shares = posterior.shares and q and self.settings and model.n >= 24
        self.cloud = int(np.clip(model.n // 8, 4, 32)) if shares else 1
        self._keys: list[Array] = []
        self._squares: list[Array] = []

    def __call__(self, points: Array) -> Array:
        """The values (m,) at `points` (m, dimension); −∞ outside the prior."""
        points = self._checked(points)
        return self.shared(points[:, None, : self._q], points[:, self._q :])[:, 0]

    def gradient(self, points: Array) -> Array:
        """The gradient (m, dimension) at `points`; 0 along levels, and NaN outside the prior.

        A simulator with a Jacobian is called once for each point, and any other once more for each
        parameter.
        """
        return gradient(self._posterior, self._checked(points))

    def _checked(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise InputError(
                f"The density takes points of shape (m, {self.dimension}), not {points.shape}."
            )
        return points

    def shared(self, units: Array, settings: Array) -> Array:
        """The values (m, K) for K points `units` (m, K, q) at each row of `settings` (m, s)."""
        values, squares = self._posterior.cloud(units, settings)
        self._remember(units, settings, squares)
        return values

    def standardised(self, unit: Array) -> Callable[[Array, Array], tuple[Array, Array]] | None:
        """Like `shared`, for coordinates z in which θ is nearly standard normal at any settings.

        They come from the simulator's linearisation at the point `unit` (q,). The function returns
        the log density of z, and the unit coordinates. None if the model has no such coordinates.
        """
        posterior = self._posterior
        smooth = posterior.continuous.all() and not any(v.integer for v in posterior.space.free)
        if not (self._q and smooth and self._model.normal) or self._model.orthogonality:
            return None
        standardised = Standardised(posterior, np.clip(unit, 0, 1))

        def evaluate(z: Array, settings: Array) -> tuple[Array, Array]:
            values, units, squares = standardised(z, settings)
            self._remember(units, settings, squares)
            return values, units

        return evaluate

    def scattered(self, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` points that cover the posterior's ridges and arms, though not evenly."""
        q, (middle, sd) = self._q, (self.means[0], np.sqrt(self.covariances[0].diagonal()))
        # Reflection turns a wide guess into the uniform distribution.
        units = np.abs((middle[:q] + 1.2 * sd[:q] * rng.normal(size=(count, q)) + 1) % 2 - 1)
        logs = middle[q:] + np.minimum(sd[q:], 1) * rng.normal(size=(count, len(self.settings)))
        return scatter(self._posterior, units, logs, rng)

    def valley(self, points: Array) -> tuple[list[int], Callable[[Array], Array]] | None:
        """If `points` lie in a narrow, curved valley: the axes across it, and its floor on them.

        The floor (m, axes) is a function of the other unit coordinates (m, q), and takes three
        calls of the simulator. Measured from it, the valley is straight, and no volume changes.
        """
        valley = find_valley(self._posterior, points)
        return (valley.axes, valley) if valley else None

    def start(self, count: int, rng: np.random.Generator) -> Array:
        """`count` distinct points where the density is high, from which chains may start."""
        size = max(50 * count, 500)
        which = rng.integers(len(self.means), size=size)
        roots = np.array([scaled_root(guess) for guess in self.covariances])[which]
        points = self.means[which] + (rng.normal(size=(size, 1, self.dimension)) @ roots)[:, 0] / 2
        points[:, : self._q] = np.abs((points[:, : self._q] + 1) % 2 - 1)
        return points[np.argsort(-self(points), kind="stable")[:count]]

    def from_cube(self, cube: Array) -> tuple[Array, Array]:
        """The points for a uniform `cube` (m, dimension), and the log density of points so made.

        The posterior over that density is the likelihood that a nested sampler needs.
        """
        pairs = list(zip(self._model.settings, cube.T[self._q :], strict=True))
        logs = [each.quantile(np.clip(shares, 1e-12, 1 - 1e-12)) for each, shares in pairs]
        made = sum(
            (each.log_density(column) for (each, _), column in zip(pairs, logs, strict=True)),
            0 * cube[:, 0],
        )
        return np.column_stack([cube[:, : self._q], *logs]), made

    def _remember(self, units: Array, settings: Array, squares: Array) -> None:
        if self._model.integrated:
            self._keys.append((_key(units) + 3 * _key(settings)[:, None]).ravel())
            self._squares.append(squares.ravel())

    def sums_of_squares(self, points: Array) -> Array:
        """Those of the residuals, which draws of σ need. The core's own, and may change."""
        units, settings = points[:, : self._q], points[:, self._q :]
        wanted = _key(units) + 3 * _key(settings)
        seen = np.concatenate([*self._keys, wanted[:0]])
        first = np.unique(wanted, return_index=True)[1]
        if len(new := first[~np.isin(wanted[first], seen)]):
            self(points[new])
        keys, squares = np.concatenate(self._keys), np.concatenate(self._squares)
        order = np.argsort(keys)
        return squares[order[np.searchsorted(keys, wanted, sorter=order)]]


def _key(points: Array) -> Array:
    """A whole number that tells points apart."""
    bits = np.ascontiguousarray(points).view(np.uint64)
    odd = np.random.PCG64(0).random_raw(points.shape[-1]) | np.uint64(1)
    return np.asarray(((bits ^ (bits >> np.uint64(29))) * odd).sum(axis=-1, dtype=np.uint64))


class Sampler(ABC):
    """Draws from a LogDensity. The core judges the chains.

    Examples
    --------
    >>> class Walk(calframe.Sampler):
    ...     def sample(self, density, rng):
    ...         points = density.start(density.chains, rng)
    ...         values = density(points)
    ...         while True:
    ...             trial = points + 0.02 * rng.normal(size=points.shape)
    ...             taken = np.log(rng.random(len(trial))) < (new := density(trial)) - values
    ...             points = np.where(taken[:, None], trial, points)
    ...             values = np.where(taken, new, values)
    ...             yield points[:, None]
    """

    @abstractmethod
    def sample(
        self, density: LogDensity, rng: np.random.Generator
    ) -> Array | Generator[Array | None, Progress, None]:
        """The draws (chains, draws, dimension) after warm-up, with all randomness from `rng`.

        Or yield such draws without end. The core then shows the progress, stops once they have
        converged, and keeps them on Ctrl-C. Yielding None discards those so far.
        """
