"""The process that holds an FMU, so that a crash takes nothing else with it.

It says when it is ready, and then answers each pickled `Experiment` with its outputs or an error.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fmpy import read_model_description
from fmpy.fmi1 import FMICallException

from calframe_fmu import _co_simulation
from calframe_fmu._experiment import Array, Experiment, Interface
from calframe_fmu._instance import Instance


class _LoadedFmu:
    """Keeps one instance: some exporters' FMUs bear only so many, and a reset is faster too."""

    def __init__(self, folder: str, interface: Interface) -> None:
        self._folder, self._interface = folder, interface
        self._description = read_model_description(folder, validate=False)
        self._instance: Instance | None = None

    def _attempt(
        self, simulate: Callable[[Instance, Experiment], Array], experiment: Experiment
    ) -> Array:
        instance, self._instance = self._instance, None
        instance = instance or Instance(self._folder, self._description, self._interface)
        outputs = simulate(instance, experiment)
        with suppress(Exception):  # then the next run gets a new instance
            instance.fmu.terminate()
            self._instance = instance
        return outputs

    def run(self, experiment: Experiment) -> Array:
        if self._interface == "model_exchange":
            # Co-simulation must work even where FMPy's solver does not load.
            from calframe_fmu import _model_exchange

            return self._attempt(_model_exchange.simulate, experiment)
        try:
            return self._attempt(_co_simulation.simulate, experiment)
        except FMICallException:
            # Some FMUs claim that they can vary their step, and then refuse to.
            return self._attempt(partial(_co_simulation.simulate, cautious=True), experiment)

    def reset(self) -> None:
        try:
            if self._instance is not None:
                self._instance.fmu.reset()
        except Exception:
            self._instance = None


def serve(folder: str, interface: Interface) -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    model = _LoadedFmu(folder, interface)
    reply: Any = None
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pickle.dump(reply, replies)
            replies.flush()
            model.reset()
            experiment = pickle.load(requests)
            try:
                reply = model.run(experiment)
            except Exception as error:  # FMPy raises plain exceptions
                reply = str(error) or type(error).__name__
            sys.stdout.flush()
    # Unloading an FMU can hang or crash.
    os._exit(0)
