"""What an estimator returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calframe._base.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Minimum:
    """A local minimum of the distance: `theta` by name, and the `distance` there.

    Examples
    --------
    >>> rival = calframe.Minimum(theta={"a": -2.0}, distance=0.3)
    >>> calframe.Estimate(theta={"a": 2.0}, distance=0.1, alternatives=(rival,)).distance
    0.1
    """

    theta: Mapping[str, float]
    distance: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What an estimator found.

    Attributes
    ----------
    theta, distance, alternatives
        The best θ by name, its distance, and the other local minima.
    diagnostics : mapping
        JSON values.
    interval, standard_error : mappings
        By name, the 95% interval (low, high) and the standard error; empty if there are none.
    ranges : mapping
        By name, the separate pieces (low, high) of an interval that has gaps.
    discrepancy_range : mapping
        By name, the values (low, high) that a hidden error of the simulator could account for.
    error_budget : mapping
        By name, the standard error that comes from each source.
    correlation : (q, q) array or None
        That of the errors in θ, in its order. With the standard errors it gives `covariance`.
    draws : (draws, q) array or None
        Values of θ that represent its uncertainty; predictions carry them along.
    chains : mapping
        A sampler's draws (chains, draws) of each parameter, and of anything else, by name. They
        get R-hat, traces and `to_arviz`.

    Its other field is the core's own, and may change.

    Examples
    --------
    >>> calframe.Estimate(theta={"a": 2.0}, distance=0.1, interval={"a": (1.9, 2.1)}).theta
    {'a': 2.0}
    """

    theta: Mapping[str, float]
    distance: float
    alternatives: tuple[Minimum, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    interval: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    ranges: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    discrepancy_range: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    standard_error: Mapping[str, float] = field(default_factory=dict)
    error_budget: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    correlation: Array | None = field(default=None, compare=False, repr=False)
    draws: Array | None = field(default=None, compare=False, repr=False)
    chains: Mapping[str, Array] = field(default_factory=dict, compare=False, repr=False)
    local: Any = field(default=None, compare=False, repr=False)

    @property
    def covariance(self) -> Array | None:
        """That (q, q) of θ, in its order and the user's units; NaN for an open parameter."""
        if self.correlation is None:
            return None
        sd = np.array([self.standard_error[name] for name in self.theta])
        return self.correlation * np.outer(sd, sd)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"local": None}  # it holds the user's functions

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases lacked these.
        self.__dict__.update({"ranges": {}, "chains": {}, "discrepancy_range": {}} | state)
