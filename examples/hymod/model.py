"""HYMOD: a soil store whose capacity varies over the catchment, and linear tanks behind it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

Array = NDArray[np.float64]
# The catchment has 1.783 km², so this turns mm a day into litres a second.
TO_LITRES = 1.783e6 / 86400


def excess(rain: Array, evaporation: Array, cmax: float, bexp: float) -> Iterator[float]:
    """Each day's rain that the soil does not hold, in mm."""
    power, held = bexp + 1, 0.0
    full = cmax / power
    for falling, drying in zip(rain.tolist(), evaporation.tolist(), strict=True):
        filled = cmax * (1 - max(1 - held / full, 0) ** (1 / power))
        now = full * (1 - (1 - min((filled + falling) / cmax, 1)) ** power)
        yield max(falling - (now - held), 0)
        held = max(now * (1 - drying / full), 0)


def tank(inflow: Array, share: float) -> Array:
    """The outflow of a tank that takes its inflow, then releases a share of what it holds."""
    return np.asarray(lfilter([share], [1, share - 1], inflow))


def hymod(
    rain: Array, evaporation: Array, cmax: float, bexp: float, alpha: float, Ks: float, Kq: float
) -> Array:
    """The discharge in litres a second, from stores that start empty."""
    runoff = np.fromiter(excess(rain, evaporation, float(cmax), float(bexp)), float)
    quick = tank(tank(tank(alpha * runoff, Kq), Kq), Kq)
    return TO_LITRES * (quick + tank((1 - alpha) * runoff, Ks))
