"""What errors in inputs and random parameters cannot be served with."""

from collections.abc import Mapping

from calframe._base.errors import InputError
from calframe._data.noise_model import NormalNoise
from calframe._simulation.setup import Setup

# Each fault in words, with its way out, and whether it applies.
Faults = Mapping[str, object]


def refuse_beside_input_errors(setup: Setup, of_study: Faults) -> None:
    """Raise an InputError for the first fault of the study or of the measurements."""
    responses = setup.responses
    noise, plain = responses.noises[0], (NormalNoise(), NormalNoise(factor="estimate"))
    faults = {
        **of_study,
        "several responses. Calibrate one": len(responses.readings) > 1,
        "a series, whose rows cannot shift one by one": responses.layout.series,
        "limits among the measurements": noise.data.censored is not None,
        f"noise={noise.name} as it is set. Use noise=normal": noise.model not in plain,
        "exact measurements. Give noise_sd a size": responses.readings[0].noise.exact,
    }
    _refuse("An input's noise_sd", faults, "remove that key")


def refuse_beside_random(setup: Setup, of_study: Faults) -> None:
    """The same, for random parameters."""
    responses, variables = setup.responses, setup.parameters.variables
    odd = [noise.name for noise in responses.noises if noise.correlated or not noise.normal]
    exact = any(readings.noise.exact for readings in responses.readings)
    discrete = any(v.low < v.high and (v.levels or v.integer or v.period) for v in variables)
    faults = {
        **of_study,
        f"noise={min(odd, default='')}, or limits. Use normal, proportional or varying": odd,
        "exact measurements. Give noise_sd a size": exact,
        "an input's noise_sd. Remove that": responses.given.input_sd is not None,
        "a parameter that is whole, periodic or has levels. Fix that with `value`": discrete,
    }
    _refuse("A random parameter", faults, "use `per`")


def _refuse(what: str, faults: Faults, way_out: str) -> None:
    for fault, applies in faults.items():
        if applies:
            raise InputError(f"{what} cannot be served with {fault}; or {way_out}.")
