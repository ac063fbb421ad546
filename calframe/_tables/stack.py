"""Several files with the same columns as one table, with a column that says which file."""

import glob
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from calframe._base.errors import InputError
from calframe._base.text import in_words, natural_order
from calframe._tables.cells import Cells, Column
from calframe._tables.names import TextLevels
from calframe._tables.reader import open_table, within_memory
from calframe._tables.reading import Reading

FILE = "file"
# Messages list up to this many files. Chosen.
_MOST_LISTED = 6


def files_of(given: Path | Sequence[Path], folder: Path) -> list[Path]:
    """The files that these paths in `folder` name. A path that is no file may be a pattern."""
    files = []
    for path in [given] if isinstance(given, Path) else given:
        # The study's own folder may have brackets in its name.
        pattern = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
        if path.exists() or pattern == glob.escape(pattern):
            files.append(path)
            continue
        found = sorted(glob.glob(pattern, root_dir=folder, recursive=True), key=natural_order)
        if not found:
            raise InputError(f"No file matches {path}. Correct data.path.")
        files += [folder / name for name in found]
    if not files:
        raise InputError("data.path is an empty list. Name the files of measurements.")
    if repeated := [path for path, n in Counter(map(Path.resolve, files)).items() if n > 1]:
        raise InputError(f"data.path names {repeated[0]} twice. List each file once.")
    return files


def stacked_cells(
    paths: Sequence[Path], reading: Reading, names: Sequence[str], levels: Mapping[str, TextLevels]
) -> Cells:
    """The wanted columns of each file, one file after another."""
    parts = []
    for path, stem in zip(paths, _stems(paths), strict=True):
        with within_memory(path):
            table = open_table(path, reading)
            real = [name for name in names if name != FILE]
            added = FILE in names and FILE not in table.header(real)
            wanted = real if added else list(names)
            cells = table.cells(wanted, {k: texts for k, texts in levels.items() if k in wanted})
        parts.append((cells, {FILE: [stem] * len(cells.rows)} if added else {}))
        if cells.clocks != parts[0][0].clocks:
            raise InputError(
                f"{path} counts its times otherwise than {paths[0]} does. Save both with one unit "
                "and one origin."
            )
    named = list(zip(paths, (cells for cells, _ in parts), strict=True))
    return Cells(
        source=_described(named),
        rows=[f"{row} of {path.name}" for path, cells in named for row in cells.rows],
        columns={k: _joined([{**c.columns, **more}[k] for c, more in parts]) for k in names},
        point_in_doubt=any(cells.point_in_doubt for _, cells in named),
        notes=[note for _, cells in named for note in cells.notes],
        clocks=named[0][1].clocks,
    )


def _stems(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its suffix; with its folders or suffix if that is needed."""
    top = os.path.commonpath([path.resolve().parent for path in paths])
    whole = [path.resolve().relative_to(top) for path in paths]
    choices = [p.stem for p in whole], [p.with_suffix("").as_posix() for p in whole]
    return next((c for c in choices if len(set(c)) == len(c)), [p.as_posix() for p in whole])


def _described(named: Sequence[tuple[Path, Cells]]) -> str:
    """For messages, whose data rows are counted through all the files."""
    if len(named) == 1:
        return str(named[0][0])
    if len(named) > _MOST_LISTED:
        return f"The {len(named)} files from {named[0][0]} to {named[-1][0].name}, stacked"
    firsts = np.cumsum([len(cells.rows) for _, cells in named]) + 1
    later = zip(named[1:], firsts, strict=False)
    return in_words([str(named[0][0]), *(f"{p.name} (from data row {i})" for (p, _), i in later)])


def _joined(columns: Sequence[Column]) -> Column:
    if all(isinstance(column, np.ndarray) for column in columns):
        return np.concatenate(columns)
    return [cell for column in columns for cell in column]
