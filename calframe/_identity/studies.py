"""What the study files opened in this process mean for the store that they use."""

from dataclasses import dataclass, field
from pathlib import Path

from calframe._base.secrets import Secrets


@dataclass
class OpenedStudies:
    """The studies in one `folder`, their `files` of keys and of measurements, and `secrets`."""

    folder: Path | None = None
    files: set[Path] = field(default_factory=set)
    secrets: Secrets = field(default_factory=Secrets)


_by_folder: dict[Path, OpenedStudies] = {}
_by_store: dict[Path, OpenedStudies] = {}


def studies_in(folder: Path) -> OpenedStudies:
    """The record to read and add to, for a study's resolved folder."""
    return _by_folder.setdefault(folder, OpenedStudies(folder))


def note_store(store: Path, folder: Path) -> None:
    _by_store[store.absolute()] = studies_in(folder)


def studies_using(store: Path) -> OpenedStudies:
    """The record is empty if `calibrate` was given the store."""
    return _by_store.get(store.absolute()) or OpenedStudies()
