"""Decides when two simulators, and two runs, are the same."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from calframe._base.arrays import Array
from calframe._base.text import format_theta
from calframe._identity.dependencies import Dependencies
from calframe._simulation.simulator import Provenance, Signature, Simulator

# Makes a simulator of any callable, to identify one that has no fingerprint of its own.
Fallback = Callable[[Callable[..., Any]], Simulator]


@dataclass(frozen=True, eq=False)
class Request:
    """A run to make: its arrays, the same values by name, and its key in a store."""

    x: Array
    theta: Array
    named_x: dict[str, list[float | str]]
    named_theta: dict[str, float | str]
    key: str

    @classmethod
    def of(cls, x: Array, theta: Array, signature: Signature, by_name: bool) -> "Request":
        def plain(name: str, value: float) -> float | str:
            levels = signature.levels.get(name)
            return levels[round(value)] if levels else float(value) + 0.0  # -0.0 is 0.0

        columns = zip(signature.inputs, x.T.tolist(), strict=True)
        named_x = {name: [plain(name, value) for value in column] for name, column in columns}
        values = zip(signature.parameters, theta.tolist(), strict=True)
        named_theta = {name: plain(name, value) for name, value in values}
        # To a function of arrays, the same names in another order are another run.
        arrays = None if by_name else [(x + 0.0).tolist(), (theta + 0.0).tolist()]
        return cls(x, theta, named_x, named_theta, digest([named_x, named_theta, arrays]))

    @classmethod
    def from_names(cls, x: Any, theta: Any, signature: Signature, by_name: bool) -> "Request":
        """From the `named_x` and `named_theta` of another."""

        def number(name: str, value: Any) -> float:
            return signature.levels[name].index(value) if isinstance(value, str) else value

        columns = [[number(name, value) for value in x[name]] for name in signature.inputs]
        values = np.array([number(name, theta[name]) for name in signature.parameters], float)
        points = np.array(columns, float).T if columns else np.empty((1, 0))
        return cls.of(points, values, signature, by_name)

    def __str__(self) -> str:
        point = {name: column[0] for name, column in self.named_x.items() if len(column) == 1}
        return format_theta(self.named_theta | point, 6)


@dataclass(frozen=True, eq=False)
class Identity:
    """A simulator, as a store knows it.

    Attributes
    ----------
    family : str
        The same for simulators of one fingerprint and the same variables, whatever they read.
    released : str or None
        Its ID in a store of format 1.
    dependencies : Dependencies
        What it is known to have read so far.
    warm : bool
        Whether earlier runs in this process have left something in it, such as a cache.
    """

    family: str
    released: str | None
    label: str
    provenance: Provenance | None
    dependencies: Dependencies
    warm: bool = False

    @property
    def parts(self) -> dict[str, str]:
        return dict(self.provenance.parts) if self.provenance else {}


# By the fingerprint that a simulator's own runs left it with, what it was before them.
_origins: dict[str, tuple[Provenance, Dependencies]] = {}


def examine_simulator(simulator: Simulator, fallback: Fallback) -> Provenance | str | None:
    """Its provenance, or else its fingerprint, or None if nothing would show a change."""
    for make in (lambda: simulator, lambda: fallback(simulator.evaluate)):
        if (fingerprint := (candidate := make()).fingerprint()) is not None:
            provenance = candidate.provenance()
            # A subclass may have a fingerprint of its own, which its parent cannot describe.
            return (
                provenance if provenance and provenance.fingerprint == fingerprint else fingerprint
            )
    return None


def identify(simulator: Simulator, signature: Signature, fallback: Fallback) -> Identity | None:
    """The simulator's identity. What its own earlier runs changed in it does not count."""
    if (provenance := examine_simulator(simulator, fallback)) is None:
        return None
    names = [sorted(signature.inputs), sorted(signature.parameters), signature.responses]
    if isinstance(provenance, str):
        family = digest([provenance, *names])[:16]
        return Identity(family, family, _label(simulator), None, Dependencies(Path.cwd()))
    provenance.reset()
    dependencies = Dependencies(provenance.folder)
    dependencies.assume(f"package {name}" for name in provenance.packages)
    # A cache that those runs filled holds what they read.
    origin, read = _origins.get(provenance.fingerprint, (provenance, dependencies))
    warm = False
    if read.folder == provenance.folder and not dependencies.changes(read.states):
        dependencies.rely_on(read.states)
        provenance, warm = origin, origin is not provenance
    released = provenance.released and digest([provenance.released, *names])[:16]
    family = digest([provenance.fingerprint, *names])[:16]
    return Identity(family, released, _label(simulator), provenance, dependencies, warm)


def remember_origin(identity: Identity, simulator: Simulator, fallback: Fallback) -> None:
    """After its runs: note that the simulator as it is now is still that of `identity`."""
    before = identity.provenance
    now = before and before.in_process and examine_simulator(simulator, fallback)
    if before and isinstance(now, Provenance) and now.fingerprint != before.fingerprint:
        files = [name for name in {*before.parts, *now.parts} if name.startswith("the file ")]
        if all(before.parts.get(name) == now.parts.get(name) for name in files):
            _origins[now.fingerprint] = before, identity.dependencies


@runtime_checkable
class _Labelled(Protocol):
    label: Any


def _label(simulator: Simulator) -> str:
    """A few words by which to tell the simulators of a store apart."""
    return str(simulator.label) if isinstance(simulator, _Labelled) else type(simulator).__name__


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
