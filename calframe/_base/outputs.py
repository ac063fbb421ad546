"""What a user's function returns, as an array with a column for each response."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError


class ShortOutput(InputError):
    """Fewer rows than were asked for, as from a solver that gave up."""


def _unit_of(values: Any) -> str:
    """The unit of a quantity of Pint, Astropy or unyt, or of a column of them; else empty."""
    if type(values) is np.ndarray:
        return ""
    if hasattr(values, "dims") and hasattr(values, "coords"):
        return _unit_of(getattr(values, "data", None))
    if hasattr(values, "m_as") or (hasattr(values, "to_value") and hasattr(values, "units")):
        unit = values.units
    elif hasattr(values, "to_value") or hasattr(values, "quantity"):
        unit = getattr(values, "unit", None)
    else:
        unit = getattr(getattr(values, "dtype", None), "units", None)
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)


def refuse_units(values: Any, what: str) -> None:
    """NumPy would take a quantity's number and leave its unit."""
    if unit := _unit_of(values):
        raise InputError(
            f"{what} has the unit {unit}, which calframe does not convert. Give plain numbers, "
            "with the measurements, their noise and the simulator's output all in one unit: "
            f"`.m_as({unit!r})` in Pint, or `.to_value({unit!r})` in Astropy and unyt."
        )


def plain_array(values: Any, what: str = "A column") -> Any:
    """A tensor as an array, and a masked array with NaN in its gaps."""
    refuse_units(values, what)
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fiub":
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple) and values and not isinstance(values[0], float | int):
        return [np.nan if item is np.ma.masked else plain_array(item, what) for item in values]
    return values


def _named_parts(returned: Any) -> Mapping[Any, Any]:
    """The parts of a mapping, a frame, a record or a named tuple; empty for anything else."""
    if isinstance(returned, np.ndarray):
        return {name: returned[name] for name in returned.dtype.names or ()}
    if hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    if isinstance(returned, Mapping):
        return returned
    keys = getattr(returned, "columns", getattr(returned, "index", ()))
    keys = [] if callable(keys) else list(keys)
    named = all(isinstance(key, str) for key in keys) and len(set(keys)) == len(keys)
    return {key: returned[key] for key in keys} if named else {}


def _by_name(returned: Any, responses: Sequence[str], what: str) -> Any:
    """The `responses` in their order, if what was `returned` has names."""
    if not (parts := _named_parts(returned)):
        return returned
    keys = list(parts)
    folded = {str(key).casefold(): key for key in keys} | {str(key): key for key in keys}
    matches = [folded.get(name, folded.get(name.casefold())) for name in responses]
    if None in matches:
        if (
            np.ndim(returned) == 1
            and len(responses) == 1
            and not isinstance(returned, tuple | np.ndarray)
        ):
            return returned  # its labels are those of rows
        # Names that say nothing of the responses leave the order to decide.
        if len(keys) != len(responses) or any(
            match not in (None, key) for match, key in zip(matches, keys, strict=True)
        ):
            raise InputError(
                f"{what} returned outputs named {keys!r:.200}, but the responses are "
                f"{list(responses)}. Give them the responses' names."
            )
        matches = keys
    return np.column_stack([plain_array(parts[key], f"{what}'s output") for key in matches])


def as_outputs(
    returned: Any, what: str, x: Array, responses: Sequence[str], at: Callable[[], str] = str
) -> Array:
    """A copy of what a function `returned` for `x`, as float64 of shape (n, responses)."""
    n, k = len(x), len(responses)
    try:
        values = np.asarray(plain_array(_by_name(returned, responses, what), f"{what}'s output"))
        if returned is None:
            raise TypeError
        if np.iscomplexobj(values):
            raise InputError(
                f"{what} returned complex numbers{at()}. Return real numbers: their magnitude, or "
                "the real and imaginary parts as two responses."
            )
        values = np.array(values, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{what} returned {returned!r:.60}{at()}. Return real numbers, one per row of x."
        ) from None
    if values.ndim == 0 and not np.isfinite(values):
        return np.full((n, k), values)
    flat = values.shape == (n * k,) and 1 in (n, k)
    if flat or values.shape == (n, k) or (not x.shape[1] and values.size == k):
        return values.reshape(n, k)
    expected = f"({n},), one value per row"
    if k > 1:
        expected = f"({n}, {k}), a row for each row of x and a column for each response"
    row_shapes = [(k,)] if k > 1 else [(1,), ()]
    short = values.ndim and len(values) < n and values.shape[1:] in row_shapes
    hint = f"x has shape {x.shape}, so its first input is x[:, 0]."
    raise (ShortOutput if short else InputError)(
        f"{what} returned shape {values.shape}{at()}; expected {expected}. "
        + ("Transpose it." if values.shape == (k, n) and k > 1 else hint)
    )
