"""The exceptions that calframe raises, its log, and the wording that they share."""

import logging
import traceback
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from pathlib import Path

log = logging.getLogger("calframe")
# Adds a warning, given its code and its message, to a result.
Warn = Callable[[str, str], None]


class CalframeError(Exception):
    """Base of every error calframe raises on purpose.

    Examples
    --------
    >>> issubclass(calframe.InputError, calframe.CalframeError)
    True
    """


class InputError(CalframeError, ValueError):
    """A fault in the user's study, data or simulator. The command line exits with 2.

    Examples
    --------
    >>> try:
    ...     calframe.read_header("nowhere.csv")
    ... except calframe.InputError as error:
    ...     print(error)
    The file nowhere.csv does not exist. Check its name and folder.
    """


class ComputationError(CalframeError, RuntimeError):
    """A computation that failed on valid input. The command line exits with 1.

    Examples
    --------
    >>> try:
    ...     calframe.cholesky(-np.eye(2))
    ... except calframe.ComputationError:
    ...     print("no covariance")
    no covariance
    """


class RunFailed(ComputationError):
    """One simulator run that failed, with its cause. The study goes on without it.

    Attributes
    ----------
    lasting : bool
        Whether the fault is the simulator's own, so that the store records it.

    Examples
    --------
    >>> def drop(x, *, drag):
    ...     if drag > 2:
    ...         raise calframe.RunFailed("the solver diverges")
    ...     return np.sqrt(2 * x / 9.81) * (1 + drag)
    """

    lasting = True


def unknown(what: str, name: object, accepted: Iterable[str]) -> InputError:
    """The error for a name that is not among the `accepted`, suggesting the nearest."""
    choices = sorted(accepted)
    nearest = get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "None is accepted; remove it."
    return InputError(f"Unknown {what} {name!r}.{hint} {listing}")


def explain(error: Exception) -> tuple[str, int]:
    """The message and exit code for any exception."""
    if isinstance(error, CalframeError):
        return str(error), 2 if isinstance(error, InputError) else 1
    return f"The computation failed with {describe_exception(error)}.", 1


def describe_exception(error: BaseException) -> str:
    """The exception and the line that raised it, in place of a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError) else place}"
