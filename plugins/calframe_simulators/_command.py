"""A simulator that is an external program."""

import copy
import errno
import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import calframe
from calframe import (
    ComputationError,
    InputError,
    Provenance,
    RunFailed,
    Signature,
    Simulator,
)
from calframe_simulators._launch import launch, output_tail
from calframe_simulators._options import as_paths, as_timeout
from calframe_simulators._outputs import Output
from calframe_simulators._program import (
    PYTHON,
    as_words,
    find_argument,
    find_program,
)
from calframe_simulators._templates import Template, Value

Paths = Sequence[str | Path] | Mapping[str, str | Path]
_OWN_FILES = ("input.json", "stdout.txt", "stderr.txt", "status.txt")
_TEMPLATE_SUFFIXES = (".j2", ".jinja", ".jinja2", ".template", ".tmpl", ".tpl")


class CommandSimulator(Simulator):
    """Runs a program, never through a shell, in a fresh folder that holds input.json.

    Parameters
    ----------
    command : list of str
        The program and its arguments. "{python}" is the interpreter that runs calframe.
    templates, files : list of paths, or mapping from names in the run folder to paths
        Jinja templates to render, and files or folders to copy, into each run folder.
    depends : list of paths
        Other files or folders whose change makes this another simulator.
    stdin : str, optional
        A file of the run folder to feed to the program.
    output : str, optional
        The file with the responses: "output.csv", or with a `pattern`, "stdout".
    pattern : str or mapping, optional
        A regular expression with a group for each response, or one expression for each.
    columns : mapping, optional
        The column or JSON key of each response that the program calls something else.
    sheet, decimal, encoding, header_row, skip_rows, last_row, missing : optional
        As for `calframe.read_columns`.
    timeout : float, optional
        Seconds after which the program, and all it started, is ended.
    retries : int
        Further tries at a run that fails.
    retry_failed : bool
        Whether to make again the runs that the store has as failed.
    version : str, optional
        If set, it alone is the simulator's identity in a store.
    """

    expensive = True
    by_name = True

    def __init__(
        self,
        *,
        command: Sequence[str | float | Path],
        templates: Paths = (),
        files: Paths = (),
        depends: Sequence[str | Path] = (),
        stdin: str | None = None,
        output: str | None = None,
        pattern: str | Mapping[str, str] | None = None,
        columns: Mapping[str, str] | None = None,
        sheet: str | int | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        header_row: int | None = None,
        skip_rows: Any = None,
        last_row: int | None = None,
        missing: Any = None,
        timeout: float | None = None,
        retries: int = 0,
        retry_failed: bool = False,
        version: str | int | float | None = None,
        study_folder: Path = Path(),
    ) -> None:
        if retries < 0:
            raise InputError(f"simulator.retries must be 0 or more, not {retries}.")
        self.timeout, self.version = as_timeout(timeout), version
        self.retries, self.retry_failed = retries, retry_failed
        self.limits = f"timeout={self.timeout and float(self.timeout)} retries={retries}"
        self._folder = folder = Path(study_folder).absolute()
        self._words = as_words(command)
        self.label = " ".join(self._words)
        self._signature: Signature | None = None
        self._runs_folder: Path | None = None
        # Whether the program itself writes to a watched file in every run.
        self._rewrites = False

        sources = _by_name("templates", templates, folder, _TEMPLATE_SUFFIXES)
        self._templates = {name: _read_template(path) for name, path in sources.items()}
        self._files = _by_name("files", files, folder)
        given = [*_OWN_FILES, *self._templates, *self._files]
        if twice := [name for name in given if given.count(name) > 1]:
            raise InputError(f"Two files of a run would be named {twice[0]}. Rename one.")
        self._stdin = stdin and _inside("stdin", stdin)
        if self._stdin and self._stdin not in given:
            raise InputError(
                f"simulator.stdin is {stdin!r}, which is not put in the run folder. Name "
                "input.json, or one of simulator.templates or simulator.files."
            )
        output = output or ("output.csv" if pattern is None else "stdout")
        table = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "missing": missing}
        table |= {"header_row": header_row, "skip_rows": skip_rows, "last_row": last_row}
        self._output = Output(
            file=f"{output}.txt" if output in ("stdout", "stderr") else _inside("output", output),
            pattern=dict(pattern) if isinstance(pattern, Mapping) else pattern,
            columns=dict(columns or {}),
            table={name: value for name, value in table.items() if value is not None},
        )

        program = find_program(self._words[0], folder)
        watched = [] if self._words[0] == PYTHON else [program]
        self._arguments: list[str | Template] = []
        for word in self._words[1:]:
            argument, file = find_argument(word, folder, {*given, self._output.file})
            self._arguments.append(Template(repr(word), word) if "{{" in word else argument)
            watched += [file] if file else []
        others = [folder / Path(path).expanduser() for path in as_paths("depends", depends)]
        self._watched = calframe.Watched(
            [*watched, *self._files.values(), *others], self._files.values()
        )

    def for_study(self, signature: Signature) -> "CommandSimulator":
        """A copy that knows the study's names, once they are checked against its settings."""
        for template in [*self._templates.values(), *self._arguments]:
            if isinstance(template, Template):
                template.check(signature)
        self._output.check(signature.responses)
        told: CommandSimulator = copy.copy(self)
        told._signature = signature
        told._runs_folder = signature.folder and signature.folder.absolute()
        return told

    def fingerprint(self) -> str:
        """A digest of the command, its files and the way its output is read; or the `version`."""
        return self._digest() if self.version is None else f"version {self.version}"

    def provenance(self) -> Provenance:
        """Those parts. What a Python program reads is recorded as it runs."""
        words, texts, settings = self._settings()
        parts = {"the command": words, "the way output is read": settings}
        parts |= {f"the template {name}": text for name, text in texts.items()}
        return Provenance(
            fingerprint=self._digest(),
            parts={name: _hash(part) for name, part in parts.items()} | self._watched.parts(),
            sources=self._watched.paths,
            folder=self._folder,
            in_process=False,
            released=self._digest(released=True),
            flaw="".join(f"the file {file}" for file in self._watched.linked[:1]),
            may_read=self._watched.may_read,
        )

    def _settings(self) -> tuple[Any, dict[str, str], Any]:
        words = [word.replace(os.path.join(self._folder, ""), "./") for word in self._words]
        texts = {name: template.text for name, template in self._templates.items()}
        return words, texts, [list(self._files), self._stdin, asdict(self._output)]

    def _digest(self, *, released: bool = False) -> str:
        words, texts, settings = self._settings()
        return _hash([words, texts, self._watched.digests(released=released), settings])

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> NDArray[np.float64]:
        """The output (n,), or (n, k) for k responses, of one run of the program."""
        signature = self._signature
        if signature is None:
            raise InputError("A command needs the study's names. Call for_study(signature) first.")

        def plain(name: str, value: float) -> Value:
            levels = signature.levels.get(name)
            whole = name in signature.integers
            return levels[round(value)] if levels else round(value) if whole else float(value)

        columns = zip(signature.inputs, np.transpose(x), strict=True)
        named_x = {name: [plain(name, value) for value in column] for name, column in columns}
        named_theta = {k: plain(k, v) for k, v in zip(signature.parameters, theta, strict=True)}
        tries_left, repeated = self.retries, self._rewrites
        while True:
            try:
                with self._run_folder() as folder:
                    self._watched.require_unchanged()
                    try:
                        self._run(folder, named_x, named_theta)
                    except RunFailed:
                        self._watched.require_unchanged()
                        raise
                    # An edit that was undone before the run ended may still have been read.
                    written = self._watched.require_unchanged()
                    if written and not repeated:
                        repeated = True
                        continue
                    y = self._output.read(folder, signature.responses, len(x))
                self._rewrites |= written
                return y[:, 0] if y.shape[1] == 1 else y
            except RunFailed:
                if not tries_left:
                    raise
                tries_left -= 1

    def _run(self, folder: Path, x: dict[str, list[Value]], theta: dict[str, Value]) -> None:
        # Found again because this may be another machine.
        program = find_program(self._words[0], self._folder)
        texts = {name: template.render(x, theta) for name, template in self._templates.items()}
        texts["input.json"] = json.dumps({"x": x, "theta": theta}) + "\n"
        for name, source in self._files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode(errors="surrogateescape"))
        words = [w.render(x, theta) if isinstance(w, Template) else w for w in self._arguments]
        words = [sys.executable if word == PYTHON else word for word in words]
        launch([str(program), *words], folder, self._stdin, self.timeout)

    @contextmanager
    def _run_folder(self) -> Iterator[Path]:
        """A new folder, and the place where what goes wrong in it gets its full message."""
        parent = self._runs_folder or Path(tempfile.gettempdir())
        name = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:12]}"
        folder = parent / (name if self._runs_folder else f"calframe_{name}")
        try:
            folder.mkdir(0o777 if self._runs_folder else 0o700, parents=True)
            yield folder
        except RunFailed as error:
            place = f" (see {folder})" if self._runs_folder else ""
            raise type(error)(f"{error}{output_tail(folder)}{place}") from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT) or "No space left" in str(error):
                raise ComputationError(
                    f"The disk is full, for the run in {folder}: {error.strerror or error}. "
                    "Free some space and start again; finished runs are kept."
                ) from None
            raise InputError(
                f"Cannot make the run in {folder}: {error}. Check the permissions, or set `store` "
                "to another place; finished runs are kept."
            ) from None
        finally:
            if not self._runs_folder:
                shutil.rmtree(folder, ignore_errors=True)


def _by_name(
    option: str, value: Paths, folder: Path, dropped: tuple[str, ...] = ()
) -> dict[str, Path]:
    """The paths of an option by their names in the run folder."""
    listed = as_paths(option, list(value.values()) if isinstance(value, Mapping) else value)
    paths = [folder / Path(path).expanduser() for path in listed]
    if isinstance(value, Mapping):
        names = [_inside(option, str(name)) for name in value]
    else:
        names = [path.stem if path.suffix in dropped else path.name for path in paths]
    if len(set(names)) < len(names):
        raise InputError(f"Two of simulator.{option} have one name. Write them as name: path.")
    return dict(zip(names, paths, strict=True))


def _inside(option: str, name: str) -> str:
    plain = Path(os.path.normpath(name))
    if plain.is_absolute() or not plain.parts or plain.parts[0] == os.pardir:
        raise InputError(
            f"simulator.{option} names {name!r}, outside the run folder, where runs would "
            "overwrite one another. Use a plain file name."
        )
    return str(plain)


def _read_template(path: Path) -> Template:
    try:
        return Template(path.name, path.read_bytes().decode(errors="surrogateescape"))
    except OSError as error:
        raise InputError(
            f"Cannot read the template {path}: {error.strerror}. "
            "Paths are relative to the study file."
        ) from None


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
