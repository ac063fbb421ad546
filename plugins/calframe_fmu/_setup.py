"""All that an FMU's runs rest on, fixed once for a study and sent to its workers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calframe_fmu._experiment import Array, Experiment, Interface
from calframe_fmu._wiring import Wiring


@dataclass(frozen=True, kw_only=True)
class FmuSetup:
    """An FMU, ready for one study.

    Attributes
    ----------
    digest : str
        Of the archive's contents.
    home : Path or None
        The folder in which to unpack it.
    stop : float
        The time at which outputs are read if no input is time.
    notes, hint
        Sentences for the result, and words to follow the cause of a failed run.
    fingerprint, released : str
        Its fingerprint, and the one that release 0.1.0 gave it.
    """

    wiring: Wiring
    digest: str
    home: Path | None
    interface: Interface
    start: float
    stop: float
    step: float | None
    tolerance: float
    notes: tuple[str, ...] = ()
    hint: str = ""
    fingerprint: str = ""
    released: str = ""

    def experiment(self, x: Array, times: Array, theta: Array) -> Experiment:
        """The run for rows `x` that share their settings, in the order of their `times`."""
        wiring = self.wiring
        values = dict(wiring.values)
        values |= {link.slot: link.value(x[0, link.column]) for link in wiring.settings}
        values |= {link.slot: link.value(theta[link.column]) for link in wiring.parameters}
        forcing = {link: [link.value(v) for v in x[:, link.column]] for link in wiring.forcing}
        return Experiment(
            start=self.start,
            times=times,
            step=self.step,
            tolerance=self.tolerance,
            values=values,
            linear={link.slot: column for link, column in forcing.items() if link.linear},
            held={link.slot: column for link, column in forcing.items() if not link.linear},
            outputs=wiring.outputs,
        )

    def times(self, x: Array) -> Array:
        return np.full(len(x), self.stop) if self.wiring.time is None else x[:, self.wiring.time]
