"""What a result keeps beyond its numbers, for predictions and figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from calframe._base.arrays import Array
from calframe._base.limits import limited
from calframe._data.readings import Readings
from calframe._data.variables import Space
from calframe._prediction.predictor import Predictor


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel:
    """The calibrated model, and the data behind it, in the user's units.

    Attributes
    ----------
    space : Space
        The parameters, ending in ρ if `rho`.
    readings : list of Readings
        Each response's measurements.
    chains : dict
        A sampler's draws (chains, draws), by name: the parameters, then the model's settings.
    checks : dict
        By response, rows (2, points) of simulator outputs and their leave-one-out predictions.
    residuals : dict
        By response, rows (3, n) of the simulator's values, the standardised residuals and their
        experiments, in the order of the series.
    plugins : list of str
        The files that may hold its noise models.
    recipe : dict or None
        How to make the simulator again in another process.
    require_unchanged : callable
        Raises InputError if the simulator no longer gives the values that it was calibrated with.
    """

    space: Space
    rho: bool
    readings: list[Readings]
    chains: dict[str, Array]
    checks: dict[str, Array]
    residuals: dict[str, Array]
    plugins: Sequence[str]
    make_predictor: Callable[[], Predictor]
    make_profiles: Callable[[], dict[str, Array]] = field(default=dict)
    recipe: Callable[[], dict[str, Any] | None] = field(default=lambda: None)
    require_unchanged: Callable[[], None] = field(default=lambda: None)

    @cached_property
    def predictor(self) -> Predictor:
        with limited(1):
            return self.make_predictor()

    @cached_property
    def profiles(self) -> dict[str, Array]:
        """By parameter, rows of its values, the least distance at each, and perhaps its sd."""
        with limited(1):
            return self.make_profiles()
