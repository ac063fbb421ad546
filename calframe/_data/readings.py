"""The checked measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calframe._base.arrays import Array, Indices, Mask
from calframe._base.errors import InputError
from calframe._data.labelling import NEW, Labelling
from calframe._data.noise import Noise, known_sd
from calframe._data.noise_model import NoiseData, NoiseModel
from calframe._data.series import DataRows, Series
from calframe._data.variables import Space


def response_source(source: str, name: str, responses: int) -> str:
    """Where the values of a response come from, for messages."""
    return f"{source}, response {name!r}" if responses > 1 else source


@dataclass(frozen=True, eq=False)
class Readings:
    """One response's complete rows, sorted, and their places among the `DataRows`.

    `censored` has the side of each limit, as in `NoiseData`; it is None if there is no limit.
    """

    name: str
    x: Array
    y: Array
    noise: Noise
    rows: Indices
    censored: Array | None = None

    def take(self, rows: Indices | Mask) -> "Readings":
        sides = None if self.censored is None else self.censored[rows]
        x, y, noise = self.x[rows], self.y[rows], self.noise.take(rows)
        return Readings(self.name, x, y, noise, self.rows[rows], sides)

    def against(self, mean: Array) -> Array:
        """The measurements, with the `mean` in the place of each limit that it keeps to."""
        if self.censored is None:
            return self.y
        return np.where(self.censored * (mean - self.y) > 0, mean, self.y)


@dataclass(frozen=True, eq=False)
class Measurements:
    """The checked data.

    `dropped` has the places (from 1) of rows with a missing value. `replicated` names the responses
    whose noise is to be learnt from their replicates. For `series`, `inputs` and the readings' x
    are its coordinates. `noise_models` has each response's, by name, unless all are plain normal.
    `duplicates` is the study's key. The study gave the inputs in `bounded` their bounds, and those
    in `scaled` their scale. `offered` are the columns of a data frame that could have been inputs.
    `notes` are warnings, and `choices` are sentences on how the data were taken. `input_sd`
    (N, d) is the noise of the inputs in the `table`'s rows, if any has some.
    """

    inputs: Space
    readings: list[Readings]
    weights: list[float] | None
    dropped: list[int]
    source: str
    replicated: list[str]
    table: DataRows
    series: Series | None = None
    noise_models: Sequence[tuple[str, NoiseModel]] = ()
    duplicates: str = "auto"
    notes: Sequence[tuple[str, str]] = ()
    choices: Sequence[str] = ()
    input_sd: Array | None = None
    bounded: Sequence[str] = ()
    scaled: Sequence[str] = ()
    offered: Sequence[str] = ()
    labelling: Labelling | None = None

    @property
    def grouped(self) -> DataRows:
        """The `table`; if it has no groups, in those of the finest column that `per` names."""
        if (labelling := self.labelling) is None or self.table.labels:
            return self.table
        name = max(labelling.per.values(), key=lambda column: len(labelling.labels(column)))
        j = labelling.inputs.names.index(name)
        column, levels = self.table.x[:, j], labelling.inputs.variables[j].levels
        group = np.where(np.isin(column, levels), np.searchsorted(levels, column), -1)
        labels = tuple(label for label in labelling.labels(name) if label != NEW)
        return replace(self.table, name=name, labels=labels, group=group)

    def noise_data(self, response: Readings) -> NoiseData:
        table, inputs = self.table, self.series.inputs if self.series else self.inputs
        columns = dict(zip(inputs.names, table.x.T, strict=True)) | dict(table.columns)
        return NoiseData(
            y=response.y,
            sd=known_sd(response.noise),
            columns={name: column[response.rows] for name, column in columns.items()},
            group=self.grouped.group[response.rows],
            row=table.places[response.rows] - 1,
            total=table.total,
            source=response_source(self.source, response.name, len(self.readings)),
            censored=response.censored,
        )

    def as_series(self, ordered: bool) -> "Measurements":
        """These measurements as rows of whole experiments. For `ordered`, see `Series`."""
        table, inputs = self.grouped, self.series.inputs if self.series else self.inputs
        series, places = Series.of(inputs, table, ordered)
        if (lost := table.gaps).any() and not (
            series.ordered and (ordered or len(inputs.names) == 1)
        ):
            row = int(lost.argmax())
            name = inputs.names[int(np.isnan(table.x[row]).argmax())]
            raise InputError(
                f"{self.source}, data row {table.places[row]}: {name} is missing. The simulator's "
                "rows depend on each other, so it needs the inputs of every one. Fill it in, or "
                "leave the row out with `where`."
            )
        readings = []
        for response in self.readings:
            x = series.points[places[response.rows]]
            readings.append(
                replace(response, x=x).take(
                    np.lexsort((response.noise.variance, response.y, *x.T[::-1]))
                )
            )
        lacking = np.isnan(table.x).any(axis=1) | table.incomplete
        dropped = table.places[lacking].tolist()
        return replace(self, inputs=series.axes, readings=readings, dropped=dropped, series=series)
