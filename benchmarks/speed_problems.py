"""Synthetic problems of any size, whose answers are known."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Cosines:
    """y_s = sin(2 Σx / √d) + Σⱼ wⱼ(θ) cos(kⱼπxᵢ) / kⱼ, with x and θ in unit cubes.

    The parameters take the inputs in turn, at rising frequencies k. The discrepancy is orthogonal
    to all those cosines and w is one-to-one, so the L2 projection is `star` exactly.
    """

    inputs: int
    parameters: int

    @property
    def star(self) -> np.ndarray:
        return np.linspace(0.3, 0.7, self.parameters)

    def simulator(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The output at `x` (n, d), for one `theta` (q,) or one for each row (n, q)."""
        turn, column = np.divmod(np.arange(self.parameters), self.inputs)
        weights = np.exp(theta) + 0.3 * np.sin(2 * np.roll(theta, 1, axis=-1))
        waves = np.cos((turn + 1) * np.pi * x[:, column]) / (turn + 1)
        return np.sin(2 * x.sum(axis=1) / self.inputs**0.5) + (weights * waves).sum(axis=1)

    def truth(self, x: np.ndarray) -> np.ndarray:
        unused = (self.parameters - 1) // self.inputs + 2
        return self.simulator(x, self.star) + 0.1 + 0.4 * np.cos(unused * np.pi * x[:, 0]) / unused

    def experiment(self, size: int, noise: float) -> dict:
        """The arguments of `calibrate` for measurements at random points."""
        rng = np.random.default_rng(0)
        x = rng.random((size, self.inputs))
        inputs, parameters = self._names()
        return {
            "simulator": self.simulator,
            "x": x,
            "y": self.truth(x) + rng.normal(0, noise, size),
            "noise_sd": "estimate" if noise else 0,
            "inputs": dict.fromkeys(inputs, (0, 1)),
            "parameters": dict.fromkeys(parameters, (0, 1)),
        }

    def write_runs(self, path: Path, runs: int, scatter: float) -> None:
        """A table of runs at random points. A shorter one is the start of a longer one."""
        points = np.random.default_rng(1).random((runs, self.inputs + self.parameters))
        y = self.simulator(*np.hsplit(points, [self.inputs]))
        y += np.random.default_rng(2).normal(0, scatter, runs)
        inputs, parameters = self._names()
        header = ",".join([*inputs, *parameters, "y"])
        np.savetxt(path, np.column_stack([points, y]), delimiter=",", header=header, comments="")

    def _names(self) -> tuple[list[str], list[str]]:
        return [f"x{i}" for i in range(self.inputs)], [f"t{j}" for j in range(self.parameters)]


def emulation(runs: int, seed: int) -> tuple[np.ndarray, ...]:
    """Exact runs x, y of a function of 10 inputs of falling importance, and 2,000 held out."""
    x = np.random.default_rng([2, seed]).random((runs + 2000, 10))
    slopes = 4 / np.arange(1, 11)
    y = np.sin(x @ slopes) + np.exp(-x[:, 1] * x[:, 2]) + (x[:, 3:] ** 2).mean(axis=1)
    return x[:runs], y[:runs], x[runs:], y[runs:]
