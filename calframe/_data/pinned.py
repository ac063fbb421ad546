"""Rows whose stated noise is so small that they pin the fit, as users do to force a point."""

from dataclasses import replace

import numpy as np

from calframe._base.text import listed_rows
from calframe._data.noise import known_sd, row_noise
from calframe._data.readings import Measurements

# A row at this share of the others' noise already holds the fit to a millionth of a standard error.
# With less, the slopes of the others would be lost in rounding beside its own.
_LEAST_SHARE = 1e-3


def with_pins_eased(given: Measurements, parameters: int) -> Measurements:
    """With a floor under the noise of such rows, if they are too few to fix the `parameters`."""
    readings, choices = list(given.readings), list(given.choices)
    for j, response in enumerate(readings):
        if (sd := known_sd(response.noise)) is None or response.noise.exact:
            continue
        least = np.sort(sd)[:parameters]
        if len(jumps := np.flatnonzero(least[:-1] < _LEAST_SHARE * least[1:])):
            floor = _LEAST_SHARE * least[jumps[-1] + 1]
            readings[j] = replace(response, noise=row_noise(np.maximum(sd, floor), len(sd)))
            choices.append(
                f"noise_sd pins {response.name} at "
                f"{listed_rows(given.table.places[response.rows[sd < floor]])}. It was taken as "
                f"{floor:.2g} there, which holds the fit as firmly and keeps its digits."
            )
    return replace(given, readings=readings, choices=choices)
