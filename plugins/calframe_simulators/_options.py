"""Checks of the options that the simulators share."""

import math
from collections.abc import Sequence
from pathlib import Path

from calframe import InputError


def as_paths(option: str, value: object) -> list[str | Path]:
    paths = [value] if isinstance(value, str | Path) else value
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | Path) for p in paths):
        raise InputError(f"simulator.{option} must be a list of paths, not {value!r}.")
    return list(paths)


def as_timeout(timeout: float | None) -> float | None:
    if timeout is not None and not timeout > 0:
        raise InputError(f"simulator.timeout must be positive, or null for none, not {timeout}.")
    return None if timeout == math.inf else timeout
