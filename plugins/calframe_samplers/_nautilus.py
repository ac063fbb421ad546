"""Nested sampling by the package nautilus (Lange, 2023)."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from calframe import InputError, LogDensity, Sampler
from calframe_samplers._mixture import Array

# The fewest live points that are accepted, and the fewest draws for a chain. Chosen.
_LEAST_LIVE_POINTS, _LEAST_DRAWS = 100, 8
# The share of the mass that cutting the largest weights may cost. Chosen.
_CUT_MASS = 0.005


@dataclass(frozen=True, kw_only=True)
class NautilusSampler(Sampler):
    """It needs no first guess, so it is a check on the default for separate or curved modes.

    Its weighted points are thinned to equal weights, so that no draw is a copy of another, and
    dealt out to the chains. R-hat therefore says nothing of a mode that it has missed.

    Parameters
    ----------
    live_points, networks : int
        Those of nautilus. With no network, its bounds are ellipsoids.
    """

    live_points: int = 1000
    networks: int = 4

    def __post_init__(self) -> None:
        if self.live_points < _LEAST_LIVE_POINTS:
            raise InputError(
                f"estimator.sampler.live_points must be {_LEAST_LIVE_POINTS} or more, "
                f"not {self.live_points}."
            )
        if find_spec("nautilus") is None:
            raise InputError(
                "The sampler nautilus is not installed. Run pip install 'calframe[nautilus]'."
            )

    def sample(self, density: LogDensity, rng: np.random.Generator) -> Array:
        import nautilus

        def likelihood(cube: Array) -> Array:
            points, made = density.from_cube(cube[:, : density.dimension])
            return density(points) - made

        # It takes two dimensions at the least.
        nested = nautilus.Sampler(
            lambda cube: cube,
            likelihood,
            n_dim=max(density.dimension, 2),
            n_live=self.live_points,
            n_networks=max(self.networks, 0),
            vectorized=True,
            pass_dict=False,
            seed=int(rng.integers(2**31)),
        )
        most, wanted, goal = density.chains * density.max_draws, 1.3 * density.ess, density.ess
        while True:
            finished = nested.run(n_eff=goal, n_like_max=most, discard_exploration=True)
            cube, logs, _ = nested.posterior()
            weights = np.exp(logs - logs.max())
            # A few weights lie far above the rest, and cutting them costs half a percent of mass.
            order = np.sort(weights)[::-1]
            excess = np.cumsum(order) - order * np.arange(1, len(order) + 1)
            top = order[np.searchsorted(excess, _CUT_MASS * order.sum(), "right") - 1]
            kept = cube[rng.random(len(weights)) * top < weights]
            if len(kept) >= wanted or not finished:
                break
            goal = max(goal, nested.n_eff) * min(1.1 * wanted / max(len(kept), 1), 4)
        if len(kept) < _LEAST_DRAWS * density.chains:
            raise InputError("nautilus reached estimator.max_draws with too few draws. Raise it.")
        kept = rng.permutation(kept)[: len(kept) // density.chains * density.chains]
        points = density.from_cube(kept[:, : density.dimension])[0]
        return points.reshape(density.chains, -1, density.dimension)
