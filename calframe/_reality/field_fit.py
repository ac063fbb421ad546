"""What the measurements say by themselves: reality, and the noise."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError
from calframe._data.noise import Noise
from calframe._data.responses import Responses
from calframe._search.discrete_norm import DiscreteNorm
from calframe._simulation.model import Model
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.reality import Reality


class FieldFit:
    """The field surrogate's fit to the `responses`, made when it is first needed."""

    def __init__(self, responses: Responses, choice: SurrogateChoice, seed: int) -> None:
        self.responses, self.choice, self.seed = responses, choice, seed
        self.fitted: Reality | None = None

    def unfitted(self, responses: Responses | None = None) -> "FieldFit":
        """The same surrogate before fitting, for these or other `responses`."""
        return FieldFit(responses or self.responses, self.choice, self.seed)

    @property
    def reality(self) -> Reality:
        self.fitted = self.fitted or Reality.fit(self.responses, self.choice, self.seed)
        return self.fitted

    @cached_property
    def noise(self) -> Noise:
        """The noise of the pooled, stacked measurements."""

        def pilot_sd(response: int) -> float | None:
            with suppress(CalframeError):  # too few points, which the estimator may not mind
                return self.reality.parts[response].fitted_noise()
            return None

        return self.responses.noise(pilot_sd)

    @cached_property
    def weights(self) -> Array:
        """See `Problem.weights`."""
        responses, weights = self.responses, []
        index = responses.layout.split(responses.pooled.x)[1]
        for j, readings in enumerate(responses.readings):
            each = np.ones(len(readings.y))
            if readings.noise.level:
                each = readings.noise.level / readings.noise.variance
            elif not readings.noise.known and not responses.given.weights and index.any():
                each /= np.mean((self.noise.variance * self.noise.counts)[index == j])
            weights.append(each)
        return np.concatenate(weights) / np.concatenate(weights).mean()

    def is_measured(self, norm: DiscreteNorm) -> bool:
        """Whether exact measurements give reality at all of the norm's points."""
        data = self.responses.pooled
        return data.exact and np.array_equal(norm.points, data.x)

    def target(self, norm: DiscreteNorm, simulator: Model) -> Array:
        """Reality at the norm's points, if it and the `simulator` are smooth enough for it."""
        if self.is_measured(norm):
            return self.responses.pooled.y
        require_smooth(norm, self.reality.smoothness, simulator)
        return self.reality.mean(norm.points, norm.centres)


def require_smooth(norm: DiscreteNorm, reality: float, simulator: Model) -> None:
    """Refuse a norm that takes derivatives which `reality`'s Matérn ν, or the emulator's, lacks."""
    for role, nu in {"field_surrogate": reality, "surrogate": simulator.smoothness}.items():
        if nu <= norm.derivatives:
            raise InputError(
                f"The norm takes derivatives of order {norm.derivatives}, but the {role} "
                f"kernel (Matérn ν = {nu:g}) is too rough to have them. Set "
                f"{role}.kernel.nu above {norm.derivatives}, or use the Gaussian family."
            )
