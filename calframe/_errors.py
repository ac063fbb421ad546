"""The exceptions calframe raises, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class CalframeError(Exception):
    """Base of every error calframe raises on purpose."""


class InputError(CalframeError, ValueError):
    """A fault in the user's study, data or simulator. The command line exits with 2."""


class ComputationError(CalframeError, RuntimeError):
    """A computation that failed on valid input. The command line exits with 1."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    choices = sorted(known)
    nearest = get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "None is accepted; remove it."
    return InputError(f"Unknown {what} {name!r}.{hint} {listing}")
