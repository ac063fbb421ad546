"""Decides when two simulators, and two runs, are the same."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from calframe._base.arrays import Array
from calframe._base.text import format_theta
from calframe._simulation.simulator import Signature, Simulator

# Gives the fingerprint of any Python callable, for a simulator with none of its own.
Fingerprinter = Callable[[Callable[..., Any]], str | None]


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
        return cls(x, theta, named_x, named_theta, _digest([named_x, named_theta, arrays]))

    def __str__(self) -> str:
        point = {name: column[0] for name, column in self.named_x.items() if len(column) == 1}
        return format_theta(self.named_theta | point, 6)


def identify(simulator: Simulator, signature: Signature, fallback: Fingerprinter) -> str | None:
    """The simulator's ID in a store, or None if nothing would show that it had changed."""
    if (fingerprint := simulator.fingerprint()) is None:
        fingerprint = fallback(simulator.evaluate)
    if fingerprint is None:
        return None
    names = [sorted(signature.inputs), sorted(signature.parameters), signature.responses]
    return _digest([fingerprint, *names])[:16]


@runtime_checkable
class _Labelled(Protocol):
    label: Any


def label(simulator: Simulator) -> str:
    """A few words by which to tell the simulators of a store apart."""
    return str(simulator.label) if isinstance(simulator, _Labelled) else type(simulator).__name__


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
