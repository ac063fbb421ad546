"""The simulator of study.yaml."""

import numpy as np
from scipy.integrate import odeint


def batch(time: np.ndarray, charge: np.ndarray, k1: float, k2: float) -> dict[str, np.ndarray]:
    """One experiment of A → B → C, which starts at its first time with only A."""

    def rates(amounts: np.ndarray, _: float) -> list[float]:
        a, b = amounts
        return [-k1 * a, k1 * a - k2 * b]

    a, b = odeint(rates, [charge[0], 0.0], time).T
    return {"A": a, "B": b}
