"""Functions whose arguments could be meant in two ways: as SciPy passes them, or as (x, theta).

f(t, k) and f(x, *p) are SciPy's forms, but both can also be called with two arrays. The code of the
function settles it where it can, and otherwise its first call does.
"""

import dis
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe import RunFailed

Call = Callable[[NDArray[np.float64], NDArray[np.float64]], Any]
# What a function raises when it gets a number for an array, or a column for a vector.
_WRONG_FORM = TypeError, IndexError, ValueError, AttributeError
_TAKES_APART = "UNPACK_SEQUENCE", "UNPACK_EX", "GET_ITER", "CALL_FUNCTION_EX", "LIST_EXTEND"


def indexes_as_arrays(function: Callable[..., Any], x: str, theta: str) -> bool:
    """Whether its code takes the argument `theta` apart, or picks a column of `x`."""
    try:
        steps = list(dis.get_instructions(function))
    except TypeError:  # it has no code of its own
        return False
    for i, step in enumerate(steps):
        if not step.opname.startswith(("LOAD_FAST", "LOAD_DEREF")):
            continue
        # One instruction may load two names, of which the second is on top.
        name = step.argval[-1] if isinstance(step.argval, tuple) else step.argval
        after = [later.opname for later in steps[i + 1 : i + 7]]
        if name == theta and (
            after[0] in _TAKES_APART or after[:2] == ["LOAD_CONST", "BINARY_SUBSCR"]
        ):
            return True
        column = after[2:] == ["BUILD_SLICE", "LOAD_CONST", "BUILD_TUPLE", "BINARY_SUBSCR"]
        if name == x and column and steps[i + 4].argval is not None:
            return True
    return False


class FirstThatWorks:
    """Remembers which of some ways of calling a function gives a value for each row."""

    def __init__(self) -> None:
        self.chosen: int | None = None

    def call(
        self, ways: Sequence[Call], x: NDArray[np.float64], theta: NDArray[np.float64], size: int
    ) -> Any:
        """The output, which should have this `size`. If no way works, the first one's fault."""
        if self.chosen is not None:
            return ways[self.chosen](x, theta)
        outcomes: list[Any] = []
        for number, way in enumerate(ways):
            try:
                outcomes.append(way(x.copy(), theta.copy()))
            except RunFailed:
                raise
            except _WRONG_FORM as error:
                outcomes.append(error)
                continue
            if _is_failure(outcomes[-1]):
                return outcomes[-1]
            if _size(outcomes[-1]) in (size, None):
                self.chosen = number
                return outcomes[-1]
        if isinstance(outcomes[0], Exception):
            raise outcomes[0]
        return outcomes[0]


def _is_failure(output: Any) -> bool:
    return isinstance(output, float) and not np.isfinite(output)


def _size(output: Any) -> int | None:
    """The number of values; None for outputs that have names, of which some may be spare."""
    if isinstance(output, Mapping) or hasattr(output, "columns") or hasattr(output, "_asdict"):
        return None
    if getattr(getattr(output, "dtype", None), "names", None):
        return None
    try:
        return int(np.prod(output.shape if hasattr(output, "shape") else np.shape(output)))
    except ValueError:  # ragged
        return 0
