"""What the analyses of the whole of Θ share: its sample, the warnings, and the folder."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from omegaconf import DictConfig

from calframe._base.arrays import Array, Indices, spread
from calframe._base.errors import InputError
from calframe._base.files import write_new
from calframe._base.text import json_text, plain_json
from calframe._calibration.assembly import Assembly
from calframe._calibration.preparation import prepare
from calframe._data.given import Data
from calframe._data.variables import Space, Variable
from calframe._problem.problem import Estimator, Problem
from calframe._search.estimate import Estimate
from calframe._studies.runner import choose_folder
from calframe._studies.study import Study

FORMAT_VERSION = 1


class _Screening(Estimator):
    """Stands for the study's estimator, and makes no demands on the measurements."""

    takes_priors = takes_correlated_noise = takes_random_parameters = True

    def estimate(self, problem: Problem) -> Estimate:
        return problem.least_squares()


def prepared(study: Study, data: Data) -> Assembly:
    """The study's parts before any run, whatever its estimator."""
    base = prepare(replace(study.keys, estimator=_Screening(), norm=None), data, study.folder)
    if not varying(base.without_random("This analysis").space):
        raise InputError("Every parameter is fixed. Give bounds to those that are in question.")
    for variable in base.space.variables:
        if variable.is_open and variable.prior is None:
            raise InputError(
                f"This analysis samples the whole range of {variable.name}, which is open. "
                "Give it both bounds, or a prior."
            )
    return base


def varying(space: Space) -> list[Variable]:
    return [v for v in space.variables if v.low < v.high]


def outputs(assembly: Assembly, most: int) -> Indices:
    """The places among the pooled measurements of about `most`, evenly apart in each response."""
    response = assembly.layout.split(assembly.setup.responses.pooled.x)[1]
    each = [np.flatnonzero(response == j) for j in range(response.max() + 1)]
    return np.concatenate([rows[spread(len(rows), max(most // len(each), 1))] for rows in each])


def by_response(values: Array, response: Indices) -> Array:
    """The mean of each response's `values`."""
    return np.bincount(response, values) / np.bincount(response)


def left_out_error(assembly: Assembly) -> Array:
    """The mean squared error of each response's emulator on left-out runs, in stacked units."""
    errors = [
        0.0 if training.errors is None else np.mean(training.errors**2)
        for training in assembly.training
    ]
    return np.array(errors) * assembly.layout.factors**2


def run_warnings(assembly: Assembly) -> list[tuple[str, str]]:
    """What went wrong with the simulator's runs."""
    said, caller = list(assembly.spent.warnings), assembly.caller
    if failed := max(
        [len(training.failed) for training in assembly.training] or [len(caller.failures)]
    ):
        cause = next(iter(assembly.spent.causes), caller.meter.cause)
        fate = "The emulator fills in for them" if assembly.emulator else "Those θ are left out"
        message = f"{failed} of the simulator's runs failed. {fate}; check that this is harmless."
        said.append(("failed_runs", message + f" One cause: {cause}" * bool(cause)))
    if assembly.behaviour.scatter:
        message = "The simulator is random, so this is for an emulator of its mean."
        said.append(("stochastic_simulator", message))
    return said


def keep(
    name: str,
    findings: Mapping[str, Any],
    warnings: list[tuple[str, str]],
    assembly: Assembly,
    opened: tuple[Study, DictConfig],
) -> dict[str, Any]:
    """The whole record, which is written to a new folder with its page."""
    study, config = opened
    folder = choose_folder(config, "run", study.folder)
    record: dict[str, Any] = plain_json(
        {
            "format_version": FORMAT_VERSION,
            **findings,
            "warnings": [{"code": code, "message": message} for code, message in warnings],
            "surrogate": assembly.names["surrogate"],
            "simulator_calls": assembly.caller.meter.calls,
            "reused_runs": assembly.spent.reused,
            "config": study.config,
            "folder": str(folder),
        }
    )
    write_new(folder / f"{name}.json", json_text(record))
    if study.keys.report:
        from calframe._report.page import screening_page

        write_new(folder / "report.html", screening_page(name, record, assembly.space))
    return record
