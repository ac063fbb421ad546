"""The `Provenance` of a Python callable, as plugins get it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from calframe._base.errors import log
from calframe._simulation.simulator import Provenance


@dataclass(frozen=True, kw_only=True)
class FunctionProvenance(Provenance):
    """`self_contained` is true if the function has no means to read what a trace would miss."""

    self_contained: bool = False


def provenance_of(function: Callable[..., Any]) -> Provenance | None:
    """The fingerprint of a callable and of the user's code and values that it reaches.

    Returns None if it reaches an object that cannot be looked into, such as a generator.

    Examples
    --------
    >>> def line(slope):
    ...     return lambda x, theta: slope * theta[0] * x[:, 0]
    >>> first, same, other = (calframe.provenance_of(line(slope)) for slope in (1, 1, 2))
    >>> first.fingerprint == same.fingerprint, first.fingerprint == other.fingerprint
    (True, False)
    """
    # Most calibrations never ask for a fingerprint.
    from calframe._identity.functions import describe

    try:
        return FunctionProvenance(**describe(function))
    except Exception:
        log.debug("The simulator has no fingerprint", exc_info=True)
        return None
