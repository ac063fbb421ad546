"""Parameters that have one value for each label of a column.

Such a column is an input with levels. The simulator is called for each label by itself, with that
label's values, and gets the column only if the study lists it among its inputs.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from calframe._base.arrays import Array, Indices
from calframe._base.errors import InputError
from calframe._base.text import format_value
from calframe._data.observations import distinct_rows
from calframe._data.variables import Space, Variable

NEW = "(new)"


@dataclass(frozen=True, eq=False)
class Labelling:
    """Which entries of θ serve which rows.

    Attributes
    ----------
    parameters : tuple of str
        As the study and the simulator name them.
    per : mapping
        For some of those, the input whose levels are the labels.
    inputs : Space
        All inputs, of which the simulator gets the first so many, the `taken`.
    random : tuple of str
        Those in `per` whose values vary about a population's. They share one input, whose last
        label stands for any group that was not measured.
    """

    parameters: Sequence[str]
    per: Mapping[str, str]
    inputs: Space
    taken: int
    random: Sequence[str] = ()

    @cached_property
    def _columns(self) -> list[int]:
        return sorted({self.inputs.names.index(name) for name in self.per.values()})

    def labels(self, column: str) -> list[str]:
        variable = self.inputs.variables[self.inputs.names.index(column)]
        return list(variable.labels) or [format_value(level, 12) for level in variable.levels]

    @cached_property
    def sources(self) -> Indices:
        """For each entry of θ, its place among the `parameters`."""
        counts = [len(self.labels(self.per[p])) if p in self.per else 1 for p in self.parameters]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def firsts(self) -> Indices:
        """The first entry of θ for each of the `parameters`."""
        return np.searchsorted(self.sources, np.arange(len(self.parameters)))

    @property
    def random_column(self) -> str | None:
        return self.per[self.random[0]] if self.random else None

    @cached_property
    def shared(self) -> "Labelling":
        """That of the population, which has one value for each random parameter."""
        per = {name: column for name, column in self.per.items() if name not in self.random}
        return replace(self, per=per, random=())

    def population(self, space: Space) -> Space:
        """The parameters that a result names, from the entries of θ in `space`."""
        return Space(self.shared.expanded(self.declared(space).variables)) if self.random else space

    @cached_property
    def origins(self) -> Indices:
        """For each entry of θ, its place among the population's parameters."""
        within = np.arange(len(self.sources)) - self.firsts[self.sources]
        varies = np.isin(self.parameters, self.random)[self.sources]
        return self.shared.firsts[self.sources] + np.where(varies, 0, within)

    @cached_property
    def random_entries(self) -> Indices:
        """The entries (groups, random parameters) of θ."""
        places = [self.parameters.index(name) for name in self.random]
        return np.column_stack([np.flatnonzero(self.sources == place) for place in places])

    def expanded(self, variables: Sequence[Variable]) -> list[Variable]:
        """The entries of θ, from the `variables` as they were declared."""
        entries = []
        for v in variables:
            if v.name in self.per and len(v.levels) > 1:
                raise InputError(
                    f"parameters.{v.name} has both `per` and `levels`, whose choices would "
                    "multiply with every label. Give it bounds, or remove `per`."
                )
            if v.name in self.random and v.levels:
                raise InputError(f"parameters.{v.name} is both fixed and random. Remove one key.")
            labels = self.labels(self.per[v.name]) if v.name in self.per else ()
            entries += [replace(v, name=f"{v.name}[{label}]") for label in labels] or [v]
        return entries

    def declared(self, space: Space) -> Space:
        """The `parameters`, each like its first entry in `space`."""
        pairs = zip(self.parameters, self.firsts, strict=True)
        return Space([replace(space.variables[first], name=name) for name, first in pairs])

    def formulas(self, text: object) -> dict[str, object]:
        """A formula for each label that its bare names call for, by a suffix such as "[a]"."""
        # The odd pieces are labels in brackets, each with the name before it.
        pieces = re.split(r"(\w+\[.*?\])", text) if isinstance(text, str) else []
        bare = [name for name in re.findall(r"\w+", " ".join(pieces[::2])) if name in self.per]
        columns, formulas = list(dict.fromkeys(self.per[name] for name in bare)), {}
        for labels in product(*map(self.labels, columns)) if columns else ():
            names = {name: f"{name}[{labels[columns.index(self.per[name])]}]" for name in bare}
            formulas[f"[{', '.join(labels)}]"] = _renamed(pieces, names)
        return dict(formulas) or {"": text}

    def codes(self, x: Array) -> Indices:
        """A number for the labels of each row of `x`."""
        return distinct_rows(np.nan_to_num(x[:, self._columns]))[1]

    def parts(self, x: Array) -> Iterator[tuple[Indices, Indices]]:
        """The rows of `x` that share their labels, and the entries of θ that serve them."""
        codes = self.codes(x)
        order, rows = np.argsort(codes, kind="stable"), np.unique(codes, return_index=True)[1]
        entries = np.tile(self.firsts, (len(rows), 1))
        for name, column in self.per.items():
            j = self.inputs.names.index(column)
            levels = np.array(self.inputs.variables[j].levels)
            entries[:, self.parameters.index(name)] += (x[rows, j, None] == levels).argmax(axis=1)
        return zip(np.split(order, np.cumsum(np.bincount(codes))[:-1]), entries, strict=True)


def _renamed(pieces: list[str], names: Mapping[str, str]) -> str:
    return "".join(
        piece if i % 2 else re.sub(r"\w+", lambda word: names.get(word[0], word[0]), piece)
        for i, piece in enumerate(pieces)
    )
