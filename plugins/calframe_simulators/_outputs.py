"""Reads a run's responses from a table, from JSON, or by a pattern from a log."""

import json
import math
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from calframe import InputError, RunFailed, read_columns

# Fortran writes 1.5D+03, and drops the letter from 1.5-103.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
_ACROSS_LINES = re.compile(r"\(\?[a-z]*s[a-z]*[:)]|\[\\[sS]\\[sS]\]|\(\??:?\.\|\\n\)|\\n\)[*+]")
# Characters that a match in a log may span; chosen.
_OVERLAP = 2**20


@dataclass(frozen=True, kw_only=True)
class Output:
    """Where the responses are. `table` holds the keywords for `read_columns`."""

    file: str
    pattern: str | Mapping[str, str] | None
    columns: Mapping[str, str]
    table: Mapping[str, Any]

    def check(self, responses: Sequence[str]) -> None:
        """Refuse settings that no run could satisfy, or that would be ignored."""
        for option, names in (("columns", self.columns), ("pattern", self.pattern)):
            for name, value in names.items() if isinstance(names, Mapping) else ():
                if name not in responses or not isinstance(value, str):
                    raise InputError(
                        f"simulator.{option} has {name}: {value!r}. It must map responses "
                        f"({', '.join(responses)}) to text."
                    )
        if self.pattern is not None:
            unused = ["columns"] if self.columns else []
            unused += sorted(set(self.table) - {"decimal", "encoding"})
            for response in responses:
                self._expression(response, responses)
        else:
            unused = list(self.table) if self._is_json else []
        if unused:
            source = "JSON" if self.pattern is None else "a pattern"
            raise InputError(f"simulator.{unused[0]} has no use with {source}. Remove it.")

    def read(self, folder: Path, responses: Sequence[str], rows: int) -> NDArray[np.float64]:
        """The responses (rows, k) of the run in `folder`."""
        path = folder / self.file
        if not path.is_file():
            raise RunFailed(f"the program wrote no {self.file} (set simulator.output to its name)")
        if not path.stat().st_size:
            raise RunFailed(f"the program left {self.file} empty")
        names = [self.columns.get(response, response) for response in responses]
        if self.pattern is not None:
            columns = self._from_log(path, responses, rows)
        elif self._is_json:
            columns = self._from_json(path, names)
        else:
            try:
                columns = read_columns(path, names, **self.table).T.tolist()
            except InputError as error:
                fault = str(error).replace(str(path), self.file).rstrip(".")
                raise RunFailed(f"the output cannot be read: {fault}") from None
        for name, column in zip(names, columns, strict=True):
            if len(column) != rows:
                raise RunFailed(
                    f"the output is too {'short' if len(column) < rows else 'long'}: {self.file} "
                    f"has {len(column)} values of {name}; expected {rows}, one for each row of x"
                )
        return np.array(columns, dtype=float).T

    @property
    def _is_json(self) -> bool:
        return self.file.lower().endswith(".json")

    def _expression(self, response: str, responses: Sequence[str]) -> tuple[re.Pattern, int | str]:
        """The pattern for a response, and its group there."""
        if isinstance(self.pattern, Mapping):
            text, responses = self.pattern.get(response), [response]
        else:
            text = self.pattern
        if text is None:
            raise InputError(f"simulator.pattern has none for the response {response}. Add one.")
        try:
            expression = re.compile(text, re.MULTILINE)
        except re.error as error:
            raise InputError(
                f"simulator.pattern {text!r} is not a regular expression: {error}. Correct it."
            ) from None
        if set(responses) <= set(expression.groupindex):
            return expression, response
        if expression.groups != len(responses) or set(responses) & set(expression.groupindex):
            raise InputError(
                f"simulator.pattern {text!r} needs one group in parentheses for each of "
                f"{', '.join(responses)}: in that order, or all named as in (?P<name>\\S+)."
            )
        return expression, responses.index(response) + 1

    def _from_log(self, path: Path, responses: Sequence[str], rows: int) -> list[list[float]]:
        columns = []
        for response in responses:
            expression, group = self._expression(response, responses)
            try:
                with path.open(
                    encoding=self.table.get("encoding", "utf-8"), errors="replace"
                ) as log:
                    matched = (match[group] for match in _matches(expression, log))
                    # A solver prints its one answer at every iteration; the last has converged.
                    cells = deque((c for c in matched if c is not None), 1 if rows == 1 else None)
            except LookupError as error:
                raise InputError(f"simulator.encoding: {error}. Correct it.") from None
            if not cells:
                raise RunFailed(f"nothing in {self.file} matches {expression.pattern!r}")
            columns.append([self._number(cell) for cell in cells])
        return columns

    def _number(self, cell: str) -> float:
        plain = cell.strip().replace(self.table.get("decimal", "."), ".")
        try:
            return float(_FORTRAN_EXPONENT.sub("e", plain))
        except ValueError:
            raise RunFailed(f"the pattern found {cell!r} in {self.file}, not a number") from None

    def _from_json(self, path: Path, names: Sequence[str]) -> list[list[float]]:
        try:
            document = json.loads(path.read_bytes())
        except ValueError as error:
            raise RunFailed(f"{self.file} is not complete JSON: {error}") from None
        columns = []
        for name in names:
            entry = self._look_up(document, name)
            if entry is document and len(names) > 1:
                raise RunFailed(f"{self.file} must name each of {', '.join(names)}")
            cells = entry if isinstance(entry, list) else [entry]
            for cell in cells:
                if cell is not None and type(cell) not in (int, float):
                    raise RunFailed(f"{self.file} has {cell!r:.40} for {name}, not a number")
            columns.append([math.nan if cell is None else cell for cell in cells])
        return columns

    def _look_up(self, node: Any, name: str) -> Any:
        """The value of a key, in which dots descend, through lists of records too."""
        if isinstance(node, list) and any(isinstance(record, dict) for record in node):
            return [self._look_up(record, name) for record in node]
        if not isinstance(node, dict):
            return node
        if name in node:
            return node[name]
        head, _, rest = name.partition(".")
        if head in node and isinstance(node[head], dict | list):
            return self._look_up(node[head], rest)
        raise RunFailed(f"{self.file} has no key {name!r}, only {', '.join(node) or 'none'}")


def _matches(expression: re.Pattern[str], log: TextIO) -> Iterator[re.Match[str]]:
    """The matches in a log that is read in pieces, unless the pattern may span it all."""
    size = -1 if _ACROSS_LINES.search(expression.pattern) else 4 * _OVERLAP
    text, start = "", 0
    while True:
        text += (piece := log.read(size))
        last = size < 0 or len(piece) < size
        # A match this near the end may go on in the next piece.
        safe = len(text) + 1 if last else len(text) - _OVERLAP
        resume = max(start, safe)
        for match in expression.finditer(text, start):
            if match.end() >= safe:
                resume = min(resume, match.start())
                break
            yield match
        if last:
            return
        kept = max(resume - _OVERLAP, 0)  # for what a pattern looks behind at
        text, start = text[kept:], resume - kept
