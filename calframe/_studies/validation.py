"""Cross-validation that leaves whole settings out, beside regressions without the simulator."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from calframe._base.arrays import Array, Indices
from calframe._base.errors import CalframeError, InputError, log
from calframe._base.files import write_new
from calframe._base.limits import limited
from calframe._base.text import json_text, plain_json
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import assemble
from calframe._calibration.noise_choice import fit_with_noise, may_choose_noise
from calframe._calibration.revision import settled
from calframe._data.observations import groups
from calframe._data.responses import Responses
from calframe._prediction.calibrated import make_predictor
from calframe._prediction.discrepancy import PopulationEstimate
from calframe._problem.problem import Problem
from calframe._reality.field_fit import FieldFit
from calframe._studies.runner import choose_folder
from calframe._studies.study import open_study
from calframe._surrogates.covariance import covariance
from calframe._surrogates.geometry import Geometry

FORMAT_VERSION = 1
_LEVEL = 0.95
_METHODS = ("calibrated", "simulator", "linear_regression", "field_surrogate")


def validate(
    study: str | Path, overrides: Sequence[str] = (), *, folds: int | None = None
) -> dict[str, Any]:
    """Cross-validate a study, and return what is written to validation.json in a new folder.

    Parameters
    ----------
    study : path
    overrides : list of str
    folds : int, optional
        By default one for each setting, or group, or 10 if there are more than 20. One series is
        cut into 5 blocks of time.

    Examples
    --------
    >>> from subprocess import run
    >>> _ = run([sys.executable, "-m", "calframe", "init"], capture_output=True)  # study.yaml
    >>> calframe.validate("study.yaml", ["estimator=ols"], folds=2)["format_version"]
    1
    """
    opened, config = open_study(study, overrides)
    data = opened.read_data()
    if data.x is None:
        raise InputError("Validation leaves settings of the inputs out, and this study has none.")
    if folds is not None and folds < 2:
        raise InputError(f"--folds must be at least 2, not {folds}.")
    assembly = assemble(opened.keys, data, opened.folder)
    assembly.require_plain_measurements("Validation")
    with limited(opened.keys.threads):
        assembly = settled(assembly)
        # Each fold gets the noise model that the whole of the data would.
        if any(may_choose_noise(assembly, name) for name in assembly.layout.responses):
            assembly = replace(fit_with_noise(assembly, False).assembly, starts=assembly.starts)
        record = cross_validate(assembly, folds)
    folder = choose_folder(config, "run", opened.folder)
    record = plain_json({**record, "config": opened.config, "folder": str(folder)})
    write_new(folder / "validation.json", json_text(record))
    return record


def cross_validate(assembly: Assembly, folds: int | None) -> dict[str, Any]:
    """Each method's errors and coverage. Every fold calibrates anew; the runs are shared."""
    responses = assembly.setup.responses
    readings, ends = (
        responses.readings,
        np.cumsum([len(each.y) for each in responses.readings])[:-1],
    )
    setting = groups(np.vstack([each.x for each in readings]))
    if (count := int(setting.max()) + 1) < 4:
        raise InputError(f"Validation needs at least 4 distinct settings, not {count}. Add some.")
    left_out, fold = _folds(responses, setting, folds, assembly.settings.seed)
    folds = int(fold.max()) + 1
    held = np.split(fold, ends)
    predicted = [
        {name: np.full((3, len(each.y)), np.nan) for name in _METHODS} for each in readings
    ]
    thetas = []
    codes: list[str] = []
    for number in range(folds):
        log.info("Fold %d of %d", number + 1, folds)
        try:
            problem = _without(assembly, [folds == number for folds in held])
            with assembly.calling():
                estimate = assembly.estimate(problem)
        except InputError as error:
            raise InputError(f"With fold {number + 1} of {folds} left out: {error}") from None
        predictor = make_predictor(problem.setup, estimate, problem.minimiser.noise)
        used = problem.minimiser.used
        named = estimate.population if isinstance(estimate, PopulationEstimate) else estimate
        thetas.append(problem.setup.parameters.show(named.theta))
        codes += {warning["code"] for warning in problem.warnings}
        for j, (response, rows) in enumerate(
            zip(readings, (folds == number for folds in held), strict=True)
        ):
            if not rows.any():
                continue
            x, bands = response.x[rows], predicted[j]
            new, alone = (predictor.summarise(x, t, _LEVEL) for t in ("observation", "simulator"))
            bands["calibrated"][:, rows] = new[[0, 2, 3], :, j]
            bands["simulator"][0, rows] = alone[0, :, j]
            bands["linear_regression"][:, rows] = _regress(used.setup.responses, j, x)
            bands["field_surrogate"][:, rows] = _smooth(used.fit, j, x)
    scores = {
        response.name: {name: _score(response.y, where, bands) for name, bands in methods.items()}
        for response, where, methods in zip(
            readings, np.split(setting, ends), predicted, strict=True
        )
    }
    return {
        "format_version": FORMAT_VERSION,
        "estimator": assembly.names["estimator"],
        "settings": count,
        "folds": folds,
        "left_out": left_out,
        "level": _LEVEL,
        "responses": scores,
        "fold_theta": thetas,
        "fold_warnings": {code: codes.count(code) for code in sorted(set(codes))},
    }


def _folds(
    responses: Responses, setting: Indices, folds: int | None, seed: int
) -> tuple[str, Indices]:
    """What is left out together, and the fold of each measurement."""
    table, series = responses.given.grouped, responses.layout.series
    kind, unit = "settings", setting
    # Nothing could be said of a label with its own parameters, if all its rows were left out.
    labelling = responses.layout.labelling
    shared = labelling is None or not labelling.shared.per
    if len(table.labels) > 1 and shared:
        kind, unit = (
            "groups",
            np.concatenate([table.group[each.rows] for each in responses.readings]),
        )
    elif series is not None and shared:
        rows = series.rows(np.vstack([each.x for each in responses.readings]))
        kind, unit = "blocks", np.unique(rows, return_inverse=True)[1]
    count = int(unit.max()) + 1
    if kind == "blocks":
        return kind, unit * min(folds or 5, count) // count
    folds = min(folds or (count if count <= 20 else 10), count)
    return kind, (np.random.default_rng([seed, 7]).permutation(count) % folds)[unit]


def _without(assembly: Assembly, held: list[Any]) -> Problem:
    readings = []
    for response, rows in zip(assembly.setup.responses.given.readings, held, strict=True):
        if rows.all():
            raise InputError(f"{response.name} has no measurement left. Use more folds.")
        readings.append(response.take(~rows))
    return assembly.with_readings(readings).problem()


def _regress(responses: Responses, response: int, x: Array) -> Array:
    """Ordinary linear regression's prediction and band (3, m) for new measurements."""
    kept = responses.readings[response]
    geometry = Geometry(responses.layout.inputs, kept.x)
    old, new = geometry.basis(kept.x, "linear"), geometry.basis(x, "linear")
    inverse, df = np.linalg.pinv(old), len(old) - old.shape[1]
    mean, squares = new @ inverse @ kept.y, np.sum((kept.y - old @ (inverse @ kept.y)) ** 2)
    leverage = np.sum(new @ (inverse @ inverse.T) * new, axis=1)
    reach = stdtrit(df, (1 + _LEVEL) / 2) * np.sqrt(squares / max(df, 1) * (1 + leverage))
    return np.array([mean, mean - reach, mean + reach])


def _smooth(fit: FieldFit, response: int, x: Array) -> Array | float:
    try:
        fitted, points = fit.reality.parts[response], fit.responses.layout.features(x)
    except CalframeError:  # too few points for a surface
        return np.nan
    blocks = np.array_split(points, len(points) // 256 + 1)
    variance = np.concatenate([covariance(fitted, block).diagonal() for block in blocks])
    mean, reach = fitted.mean(points), 1.96 * np.sqrt(variance + (fitted.fitted_noise() or 0) ** 2)
    return np.array([mean, mean - reach, mean + reach])


def _score(y: Array, setting: Any, bands: Array) -> dict[str, float]:
    mean, lower, upper = bands
    setting = np.unique(setting, return_inverse=True)[1]
    errors = np.bincount(setting, y - mean) / np.bincount(setting)
    banded = np.isfinite(bands).all()
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "rmse_rows": float(np.sqrt(np.mean((y - mean) ** 2))),
        "coverage": float(np.mean((lower <= y) & (y <= upper))) if banded else np.nan,
        "width": float(np.mean(upper - lower)),
    }
