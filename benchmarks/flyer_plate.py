"""Whether bayes_ko's intervals cover the parameters of Al-5083 runs that it has not seen.

Thirty runs are held out of the emulator. Each, with noise added, is then the measurement.

python benchmarks/flyer_plate.py [DRAWS_A_CHAIN]
"""

import os
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import calframe
from calframe._calibration.budget import assemble
from calframe._calibration.calibrate import conclude
from calframe._data.noise import row_noise
from calframe._studies.study import open_study
from calframe._tables.csv_writer import csv_text

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data")
HELD = 30


def main(draws):
    overrides = ["estimator=bayes_ko", "estimator.ess=400", f"estimator.max_draws={draws}"]
    study = open_study(ROOT / "examples" / "al5083_flyer" / "study.yaml", overrides)[0]
    data, parameters = study.read_data(), list(study.keys.parameters)
    names = [*parameters, *data.responses]
    runs = calframe.read_columns(DATA / "al5083_flyer" / "runs.csv", names)
    rng = np.random.default_rng(0)
    held, kept = np.split(runs[rng.permutation(len(runs))], [HELD])
    bounds = dict(zip(parameters, zip(runs.min(0), runs.max(0), strict=True), strict=False))
    with TemporaryDirectory() as folder:
        Path(folder, "runs.csv").write_text(csv_text(names, kept.tolist()))
        keys = replace(study.keys, parameters=bounds, simulator={"path": Path(folder, "runs.csv")})
        base = assemble(keys, data, study.folder)

    field, covered = base.setup.responses, []
    for number, run in enumerate(held, 1):
        theta, outputs = np.split(run, [len(parameters)])
        sd = 0.1 * np.sqrt(outputs)
        readings = [
            replace(own, y=np.array([value]), noise=row_noise(np.array([size]), 1))
            for own, value, size in zip(field.readings, rng.normal(outputs, sd), sd, strict=True)
        ]
        # The emulator is fitted once; only the measurement changes.
        result = conclude(base.with_readings(readings), 0.0).record
        low, high = np.transpose(list(result.interval.values()))
        covered.append((low <= theta) & (theta <= high))
        least = min(result.diagnostics["ess_bulk"].values())
        print(
            f"run {number}: {covered[-1].sum()} of {len(theta)} covered, "
            f"{np.mean(covered):.1%} so far; least ESS {least:.0f}, "
            f"R-hat {max(result.diagnostics['r_hat'].values()):.3f}",
            flush=True,
        )
    print(dict(zip(parameters, np.mean(covered, axis=0).round(2).tolist(), strict=True)))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50_000)
