"""How release 0.1.0 identified an FMU, and which of the runs that it stored are known to be right.

It read outputs off splines through even steps, always by co-simulation if the FMU had that.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from calframe import Signature
from calframe_fmu._description import stated_step
from calframe_fmu._experiment import communication_step
from calframe_fmu._setup import FmuSetup

FLAW = "how far its splines through an FMU's outputs were off"
# It took a time within this share of a step to lie on that step.
_ON_STEP = 1e-9


def _plain(value: Any) -> Any:
    """A value that JSON lacks. An array is spelled out, since a long one's text is cut short."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def fingerprint(
    setup: FmuSetup,
    step: float | None,
    texts: Mapping[str, tuple[str, ...]],
    values: Mapping[str, Any] | None,
) -> str:
    """With the `step` that it took, the `texts` of levels by the FMU's names, and the `values`."""
    wiring = setup.wiring
    fields = {
        "digest": setup.digest,
        "time": wiring.time,
        "forcing": {str(link.slot): link.column for link in wiring.forcing},
        "settings": {str(link.slot): link.column for link in wiring.settings},
        "parameters": [str(link.slot) for link in wiring.parameters],
        "outputs": [str(slot) for slot in wiring.outputs],
        "texts": dict(texts),
        "start": setup.start,
        "stop": setup.stop,
        "step": step,
    }
    text = f"_Wiring({', '.join(f'{name}={value!r}' for name, value in fields.items())})"
    return json.dumps([text, values, setup.tolerance], sort_keys=True, default=_plain)


def was_right(setup: FmuSetup, description: Any, signature: Signature) -> bool:
    """Whether each run that it can have stored is what a run gives now, at whatever x and θ.

    That holds if outputs are read only at the stop time, which ends a step, by the same interface.
    """
    wiring, span = setup.wiring, setup.stop - setup.start
    interface = "co_simulation" if description.coSimulation else "model_exchange"
    if wiring.time is not None or interface != setup.interface:
        return False
    # It cut off the fractions of whole numbers, which are now rounded.
    integers = {signature.parameters.index(name) for name in signature.integers}
    unsure = [*wiring.settings, *(p for p in wiring.parameters if p.column not in integers)]
    if any(link.whole and not link.levels for link in unsure):
        return False
    steps = span / communication_step(setup.step or stated_step(description), span)
    return math.isclose(steps, round(steps), rel_tol=0, abs_tol=_ON_STEP)
