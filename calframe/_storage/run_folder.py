"""Writes and reads the two files that make up a result."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calframe._base.errors import InputError
from calframe._base.files import require_version, write_new
from calframe._base.text import json_text, plain_json
from calframe._storage import archive
from calframe._storage.fitted_model import FittedModel
from calframe._storage.record import FORMAT_VERSION, Record, record_fields


@dataclass(frozen=True, eq=False)
class ResultData:
    """The `contents` of result.json and the `fitted` model, which may be `packed` already."""

    contents: dict[str, Any]
    fitted: FittedModel | None
    packed: bytes | None = None
    folder: Path | None = None

    @property
    def record(self) -> Record:
        return Record(**record_fields(self.contents, self.folder))

    def require_fitted(self) -> FittedModel:
        if self.fitted is None:
            raise InputError(
                f"{self.folder or 'This result'} has no model.npz, which predictions and figures "
                "need. Restore it, or run the study again."
            )
        return self.fitted

    def pack(self, profiles: bool = True) -> bytes | None:
        """The contents of model.npz."""
        if self.packed is not None or self.fitted is None:
            return self.packed
        return archive.pack(self.fitted, _owner(self.contents), profiles=profiles)

    def save(self, folder: Path) -> None:
        # result.json comes last: a folder that has it is whole.
        if not (folder / "result.json").exists() and (packed := self.pack()) is not None:
            write_new(folder / "model.npz", packed)
        write_new(folder / "result.json", json_text(self.contents))


def _owner(record: Mapping[str, Any]) -> str:
    """What ties a model.npz to its result.json."""
    marks = json.dumps([record["estimator"], record["theta"], record["checksums"]], sort_keys=True)
    return hashlib.sha256(marks.encode()).hexdigest()


def unpack_result(
    contents: dict[str, Any], packed: bytes | None, folder: Path | None, simulator: Any = None
) -> ResultData:
    path = Path(folder or "", "model.npz")
    fitted = None if packed is None else archive.unpack(path, packed, _owner(contents), simulator)
    record_fields(contents, folder)
    return ResultData(plain_json(contents), fitted, packed, folder)


def read_result(folder: Path, simulator: Callable[..., Any] | None = None) -> ResultData:
    """See `calframe.load`."""
    path, model = folder / "result.json", folder / "model.npz"
    try:
        contents = json.loads(path.read_bytes())
        require_version(path, contents["format_version"], FORMAT_VERSION)
        packed = model.read_bytes() if model.exists() else None
        return unpack_result(contents, packed, folder, simulator)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. Give a run folder."
        ) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or run again.") from None
