"""What is calibrated against what."""

from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data.declarations import parse_variable
from calframe._data.responses import Responses
from calframe._data.variables import Space
from calframe._simulation.model import Model, Multiplied


@dataclass(frozen=True, eq=False)
class Setup:
    """The measured `responses`, and the `simulator` or its emulator with its `parameters`.

    If `rho`, the last parameter is a multiplier on the simulator's output.
    """

    responses: Responses
    parameters: Space
    simulator: Model
    rho: bool = False

    @property
    def model(self) -> Model:
        """The simulator as a function of all the parameters."""
        return Multiplied(self.simulator) if self.rho else self.simulator

    def simulate(self, x: Array, theta: Array) -> Array:
        return self.model.at(x).mean(np.asarray(theta, dtype=float)[None])[0]

    def with_multiplier(self, rho: bool | tuple[float, float]) -> "Setup":
        """This setup with the multiplier that an estimator's `rho` asks for, if any."""
        if not rho:
            return self
        if "rho" in self.parameters.names:
            raise InputError("estimator.rho adds a parameter named 'rho'. Rename your own 'rho'.")
        multiplier = parse_variable("estimator", "rho", (0, 10) if rho is True else rho)
        return replace(
            self,
            parameters=Space([*self.parameters.variables, multiplier], self.parameters.constraints),
            rho=True,
        )
