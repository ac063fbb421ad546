"""Measurements that are only limits, such as "<0.5" below an assay's detection."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array
from calframe._base.errors import InputError
from calframe._data.noise_model import NoiseData, NoiseModel

# A limit's side: negative for at most, and positive for at least. 2 leaves the limit itself out,
# which matters for counts.
_SIDES = {"<=": -1.0, "≤": -1.0, "<": -2.0, ">=": 1.0, "≥": 1.0, ">": 2.0}
_LIMIT = re.compile(r"\s*(<=|>=|[<>≤≥])\s*([^\w\s>]*\d.*)", re.DOTALL)
# A limit that the mean is far within tells nearly nothing. It is taken to tell at least this share
# of what a measurement would, so that no working variance dwarfs the others. Chosen.
_LEAST_INFORMATION = 0.01
# The step for the curvature of a limit's log probability, as a share of the noise.
_STEP = 1e-3


def holds_signs(cells: Sequence[Any]) -> bool:
    """Whether any of the `cells` is written as a limit."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return bool(re.search("[<>≤≥]", "".join(texts))) and any(map(_LIMIT.fullmatch, texts))


def without_signs(cells: Sequence[Any]) -> tuple[list[Any], Array]:
    """The `cells` with any < or > taken off, and the side of each; 0 for a measurement."""
    matches = [_LIMIT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    bare = [match[2].strip() if match else cell for cell, match in zip(cells, matches, strict=True)]
    return bare, np.array([_SIDES[match[1]] if match else 0.0 for match in matches])


def joined_sides(of_cells: Array, flags: Array | None, where: str, places: Any) -> Array:
    """The sides from a response's cells, and from the `flags` of `data.censored`."""
    if flags is None:
        return of_cells
    if flags.shape != of_cells.shape:
        raise InputError(f"censored has shape {flags.shape}; expected {of_cells.shape}.")
    flags = np.nan_to_num(flags)
    faults = {
        "must be -1 for at most, 0 for measured or 1 for at least": ~np.isin(flags, (-1, 0, 1)),
        "contradicts the sign in the response's cell": flags * of_cells < 0,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"{where}, data row {places[rows.argmax()]}: censored is {flags[rows][0]:g}, and "
                f"{fault}. Correct it."
            )
    return np.where(of_cells != 0, of_cells, flags)


class Censored(NoiseModel):
    """The `model`, called `name`, with the probability of each limit in the place of a density."""

    def __init__(self, name: str, model: NoiseModel, data: NoiseData, values: Mapping[str, float]):
        self.model, flat = model, np.full(len(data.y), np.mean(data.y))
        assert data.censored is not None
        with np.errstate(all="ignore"):
            dense = model.is_normal and np.ndim(model.covariance(data, flat, values)) > 1
            if dense or model.decorrelation(data, values) is not None:
                why = "its rows are correlated"
            elif model.log_probability(data, flat, values, True) is None:
                why = "it has no log_probability()"
            else:
                return
        data.refuse(
            data.censored != 0,
            f"this is a limit, which noise={name} cannot serve, as {why}. Use independent noise, "
            "such as normal, lognormal or student.",
        )

    def hyperparameters(self, data: NoiseData, mean: Array) -> Mapping[str, float]:
        return self.model.hyperparameters(data, mean)

    def log_density(self, data: NoiseData, mean: Array, values: Mapping[str, float]) -> Array:
        assert data.censored is not None
        logs = np.array(self.model.log_density(data, mean, values))
        for above, rows in ((True, data.censored > 0), (False, data.censored < 0)):
            if rows.any():
                logs[rows] = np.asarray(self.model.log_probability(data, mean, values, above))[rows]
        return logs

    def information(self, data: NoiseData, mean: Array, values: Mapping[str, float]) -> Array:
        """For a limit, the curvature of its log probability."""
        model = self.model
        if model.is_normal:
            whole = 1 / model.covariance(data, mean, values)
        else:
            whole = model.information(replace(data, censored=None), mean, values)
        step = np.minimum(_STEP / np.sqrt(whole), np.where(mean > 0, mean / 2, np.inf))
        down, here, up = (self.log_density(data, mean + k * step, values) for k in (-1, 0, 1))
        curvature = np.nan_to_num((2 * here - up - down) / step**2)
        limited = np.clip(curvature, _LEAST_INFORMATION * whole, whole)
        return np.where(data.censored == 0, whole, limited)

    def describe(self, data: NoiseData, values: Mapping[str, float]) -> Mapping[str, Any]:
        return self.model.describe(data, values)
