"""Checks a simulator's Jacobian before a search rests on it, and where the intervals do."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._calibration.assembly import Assembly
from calframe._linearisation.lineariser import Lineariser
from calframe._linearisation.verification import verify_slopes
from calframe._search.basin import basin_at
from calframe._search.starts import typical_thetas
from calframe._simulation.jacobians import has_jacobian
from calframe._simulation.meter import CallsSpent

_UNUSED = "The simulator's Jacobian is not used: the slopes come from the emulator of its runs."


def with_jacobian_checked(assembly: Assembly) -> Assembly:
    """The assembly, unless its Jacobian is wrong at the first ordinary θ that can be run."""
    caller = assembly.caller
    if not has_jacobian(caller.simulator, surely=False):
        return assembly
    if assembly.surrogate is not None or assembly.behaviour.scatter:
        return replace(assembly, notes=[_UNUSED]) if caller.has_jacobian else assembly
    declared, caller.has_jacobian = caller.has_jacobian, True
    try:
        check_jacobian(assembly, typical_thetas(assembly.space))
    except InputError as error:
        if declared:
            raise
        caller.has_jacobian = False
        note = (
            "The simulator's method `jacobian` does not seem to give its slopes by θ, so they were "
            f"differenced. If it should, name its arguments (x, theta), and see this: {error}"
        )
        return replace(assembly, notes=[note])
    return assembly


def check_jacobian(assembly: Assembly, thetas: Array) -> None:
    """Raise an InputError if it is wrong at the first of the `thetas` where the simulator works."""
    caller, space, failures = assembly.caller, assembly.space, len(assembly.caller.failures)
    if not caller.has_jacobian or assembly.emulator:
        return
    section = assembly.direct.remembering().at(assembly.field_fit.responses.pooled.x)
    lineariser = Lineariser(space, section)
    with assembly.calling_again(), suppress(CallsSpent):
        for basin in (basin_at(space, theta) for theta in thetas):
            if np.isfinite(lineariser.values(basin.levels, basin.u[None])).all():
                verify_slopes(lineariser, basin.levels, basin.u)
                break
    # Where these trials fail says nothing of the search.
    del caller.failures[failures:]
