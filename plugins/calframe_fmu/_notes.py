"""What a result says about the way in which its FMU was run."""

from collections.abc import Iterator
from typing import Any

from calframe import Signature
from calframe_fmu._comparison import Choice
from calframe_fmu._description import takes_whole_steps
from calframe_fmu._setup import FmuSetup

_WORDS = {"model_exchange": "model exchange", "co_simulation": "co-simulation"}
_INPUT_CLOCK = ("Clock", "input")


def on_choice(choice: Choice) -> str:
    return (
        f"The FMU offers two interfaces, and {_WORDS[choice.interface]} was used. In a trial at "
        f"its start values, {choice.reason}. Set simulator.interface to choose for yourself."
    )


def on_failure(choice: Choice) -> str:
    return f" (That was under {_WORDS[choice.interface]}; simulator.interface selects the other.)"


def _on_co_simulation(setup: FmuSetup, description: Any) -> Iterator[str]:
    whole_steps = takes_whole_steps(description)
    way_out = "export it for model exchange"
    if description.modelExchange:
        way_out = "set simulator.interface to model_exchange"
    if not whole_steps:
        way_out = f"see whether a shorter simulator.step moves them, or, more surely, {way_out}"
    yield (
        "Under co-simulation the FMU uses a solver of its own, whose error is not in the "
        f"intervals. To check the estimates, {way_out}."
    )
    if whole_steps and setup.wiring.time is not None:
        steps = f"steps of {setup.step:g}" if setup.step else "steps"
        yield (
            f"The FMU was run in whole {steps}. At times between them, continuous outputs are "
            "interpolated and discrete ones held."
        )


def on_setup(setup: FmuSetup, description: Any, signature: Signature) -> Iterator[str]:
    wiring = setup.wiring
    if setup.interface == "co_simulation":
        yield from _on_co_simulation(setup, description)
    slots = (*(link.slot for link in wiring.links), *wiring.outputs, *wiring.values)
    # A study that names an entry 0 shows that it counts from there.
    if (entries := [slot for slot in slots if slot.index]) and all(
        0 not in s.index for s in entries
    ):
        yield f"The entries of the FMU's arrays, such as {entries[0]}, were counted from 0."
    for link in wiring.parameters:
        name = signature.parameters[link.column]
        if link.whole and not link.levels and name not in signature.integers:
            yield (
                f"The FMU takes only whole numbers for {name}, so it gets that parameter rounded. "
                "Give it integer: true, unless it has levels or a fixed value."
            )
    if clocks := [v for v in description.modelVariables if (v.type, v.causality) == _INPUT_CLOCK]:
        yield (
            f"The FMU's input clocks, such as {clocks[0].name}, never tick here, so whatever they "
            "drive stands still. If the outputs depend on them, export it with clocks of its own."
        )
