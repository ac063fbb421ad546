"""The bundled examples. Each is a folder with a study.yaml, or a script.py with `main(folder)`."""

from pathlib import Path

from calframe._base.errors import InputError, unknown
from calframe._base.files import write_new

_HOME = Path(__file__).parents[1] / "_bundled"


def summaries() -> dict[str, str]:
    """Each example's name, and the first line of its study or script."""
    heads = sorted([*_HOME.glob("*/study.yaml"), *_HOME.glob("*/script.py")])
    return {p.parent.name: p.read_text("utf-8").splitlines()[0].strip('#" ') for p in heads}


def example_files(name: str) -> list[Path]:
    if name not in summaries():
        raise unknown("example", name, summaries())
    return sorted(path for path in (_HOME / name).iterdir() if path.is_file())


def copy_files(files: list[Path], folder: Path) -> None:
    """Copy all of `files` into `folder`, or none if one is already there."""
    for file in files:
        if (folder / file.name).exists():
            raise InputError(f"{folder / file.name} already exists. Choose a folder with --dir.")
    for file in files:
        write_new(folder / file.name, file.read_text("utf-8"))
