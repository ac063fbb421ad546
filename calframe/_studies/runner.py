"""Runs study files into run folders, singly or as a multirun."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from calframe._base.errors import InputError, describe_exception, explain, log
from calframe._base.files import new_folder, write_new
from calframe._base.secrets import Secrets
from calframe._base.text import json_text
from calframe._calibration.budget import assemble
from calframe._calibration.calibrate import conclude
from calframe._calibration.result import Result, as_result
from calframe._identity.studies import studies_in
from calframe._storage.record import FORMAT_VERSION, Job
from calframe._storage.run_folder import ResultData
from calframe._studies.composition import Composer, config_errors
from calframe._studies.study import Study, Written, open_study, output_parent, resolve


def run(study: str | Path, overrides: Sequence[str] = ()) -> Result:
    """Run a study file and write a new run folder, which is the result's `folder`.

    Parameters
    ----------
    study : path
    overrides : list of str
        Hydra overrides, such as "surrogate=kernel" or "norm.p=1".

    Examples
    --------
    >>> from subprocess import run
    >>> _ = run([sys.executable, "-m", "calframe", "init"], capture_output=True)  # study.yaml
    >>> calframe.run("study.yaml", ["estimator=ols", "report=false"]).estimator
    'ols'
    """
    opened, config = open_study(study, overrides)
    return as_result(run_study(opened, choose_folder(config, "run", opened.folder)))


def choose_folder(config: DictConfig, mode: str, study_folder: Path) -> Path:
    """A new folder under `output_dir`, unless hydra.run.dir or hydra.sweep.dir names one."""
    with config_errors(f"hydra.{mode}.dir"):
        named = config.hydra[mode].dir
    if not named:
        return new_folder(output_parent(config, study_folder))
    folder = Path(named).absolute()
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
        raise InputError(f"hydra.{mode}.dir, {folder}, is not empty. Name a new folder.")
    return folder


def run_study(study: Study, folder: Path) -> ResultData:
    """Calibrate, leaving the config, the log, the result and the report in `folder`."""
    text = yaml.safe_dump(study.config, sort_keys=False, allow_unicode=True)
    heading = f"# format_version: {FORMAT_VERSION}\n# Paths are relative to {str(study.folder)!r}\n"
    write_new(folder / "config.yaml", heading + text)
    secrets = studies_in(study.folder).secrets
    with _logging_to(folder / "run.log", secrets):
        start = time.perf_counter()
        assembly = assemble(study.keys, study.read_data(), study.folder)
        data = conclude(assembly, time.perf_counter() - start)
        contents: dict[str, Any] = data.contents | {"study": list(study.arguments)}
        for warning in contents["warnings"]:
            warning["message"] = secrets.conceal_in_prose(warning["message"])
        # The later steps call the simulator, and no fault or wait in them may cost the result.
        write_new(folder / "result.json", json_text(contents))
        for warning in contents["warnings"]:
            log.debug("%(code)s: %(message)s", warning)
        log.debug("theta = %(theta)s, distance = %(distance)r", contents)
        log.info("Saving the calibrated model")
        write_new(folder / "model.npz", packed := data.pack(study.keys.report) or b"")
        drawn = _draw(data) if study.keys.report else None
        if (calls := assembly.caller.meter.calls) > contents["simulator_calls"]:
            contents |= {"simulator_calls": calls}
            write_new(folder / "result.json", json_text(contents), renew=True)
        data = ResultData(contents, data.fitted, packed, folder)
        if drawn is not None:
            from calframe._report.page import report_page

            write_new(folder / "report.html", report_page(data.record, data.fitted, drawn))
    return data


def _draw(data: ResultData) -> dict[str, Any] | None:
    log.info("Drawing the report")
    try:
        from calframe._report.figures import figures

        return figures(data.record, data.require_fitted())
    except Exception as error:
        log.warning("There is no report: drawing it raised %s.", describe_exception(error))
        return None


class _Concealing(logging.Formatter):
    def __init__(self, secrets: Secrets) -> None:
        super().__init__("%(asctime)s %(message)s")
        self._secrets = secrets

    def format(self, record: logging.LogRecord) -> str:
        return self._secrets.conceal_in_prose(super().format(record))


@contextmanager
def _logging_to(path: Path, secrets: Secrets) -> Iterator[None]:
    handler, level = logging.FileHandler(path, encoding="utf-8"), log.level
    handler.setFormatter(_Concealing(secrets))
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    except Exception:
        log.debug("The run failed", exc_info=True)
        raise
    finally:
        log.setLevel(level)
        log.removeHandler(handler)
        handler.close()


@dataclass(frozen=True)
class _Task:
    """Hydra's task. Failures are returned, because Hydra would show only the first one raised."""

    path: Path
    written: Written

    def __call__(self, config: DictConfig) -> Job:
        hydra = HydraConfig.get()
        overrides = [text.removeprefix("++") for text in hydra.overrides.task]
        log.info("Job %s: %s", hydra.job.num, " ".join(overrides))
        try:
            study = resolve(config, self.path, self.written, overrides)
            data = run_study(study, Path(hydra.sweep.dir, str(hydra.sweep.subdir)))
            return Job(overrides, data.record, data.require_fitted().space)
        except Exception as error:
            return Job(overrides, None, None, *explain(error))


def multirun(path: str | Path, overrides: Sequence[str]) -> tuple[Path, list[Job]]:
    """Run every combination of the overrides, each into a numbered folder of the one returned."""
    composer = Composer(Path(path), overrides)
    folder = choose_folder(composer.compose(multirun=True), "sweep", composer.folder)
    outcomes = composer.sweep(folder, _Task(composer.path.absolute(), composer.written))
    if any(folder.rglob("report.html")):
        from calframe._report.page import comparison_page

        write_new(folder / "report.html", comparison_page(outcomes))
    return folder, outcomes
