"""bayes_ko: simulation-based calibration, coverage of θ*, and published and hard posteriors.

python benchmarks/bayes.py [REPEATS]
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import calframe

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import bayes_problems  # noqa: E402
import problems  # noqa: E402


def ranks(repeats):
    print(f"points | quantity | ranks in tenths, of {repeats} | p-value of uniformity")
    # From 24 points on, the sampler weighs several θ against each factorisation.
    for size in (10, 32):
        for name, (counts, p) in bayes_problems.uniformity(repeats, size, bins=10).items():
            print(f"{size} | {name} | {' '.join(map(str, counts))} | {p:.3f}", flush=True)


def exponential(folder):
    print("\nBayarri's exponential: discrepancy | median (95% interval) | RMSE | published")
    published = {"none": "2.935 (2.194, 3.933), RMSE 0.250", "gp": "RMSE 0.151"}
    published["scaled"] = "RMSE 0.131"
    for discrepancy, known in published.items():
        with warnings.catch_warnings(action="ignore"):  # the published points extrapolate
            result, rmse = bayes_problems.bayarri(folder, discrepancy=discrepancy, ess=10_000)
        median, (low, high) = result.theta["rate"], result.interval["rate"]
        print(f"{discrepancy} | {median:.3f} ({low:.3f}, {high:.3f}) | {rmse:.3f} | {known}")


def spot_weld():
    print("\nSpot weld: trend | R-hat | left-out RMSE | welds in their band | linear regression")
    study = ROOT / "examples/spotweld/study.yaml"
    for trend in ("zero", "constant", "linear"):
        with tempfile.TemporaryDirectory() as folder:
            overrides = ["estimator=bayes_ko", f"estimator.trend={trend}", f"output_dir={folder}"]
            r_hat = calframe.run(study, [*overrides, "report=false"]).diagnostics["r_hat"]["tuning"]
            scores = calframe.validate(study, overrides)["responses"]["diameter"]
        own, plain = scores["calibrated"], scores["linear_regression"]
        print(
            f"{trend} | {r_hat:.4f} | {own['rmse']:.3f} | {own['coverage']:.1%} | "
            f"{plain['rmse']:.3f}",
            flush=True,
        )


def orthogonal(repeats):
    print("\nOrthogonal discrepancy: problem | least coverage of θ* | largest error")
    for name, star in (
        ("linear", problems.LINEAR_THETA),
        ("decay", problems.DECAY_THETA),
        ("wave_random", problems.WAVE_THETA),
    ):
        own = {"name": "bayes_ko", "discrepancy": "orthogonal", "ess": 400}
        results = [
            calframe.calibrate(**problems.experiment(name, s), estimator=own)
            for s in range(repeats)
        ]
        low, high = np.moveaxis([list(result.interval.values()) for result in results], 2, 0)
        error = np.abs(np.array([list(result.theta.values()) for result in results]) - star).max()
        print(
            f"{name} | {np.mean((low <= star) & (star <= high), axis=0).min():.1%} | {error:.3f}",
            flush=True,
        )


def hard(folder):
    print(
        "\nProblem | seconds | calls | least ESS | errors of means and sds, in the reference's sd"
    )
    cases = {
        "10 cosines": lambda: bayes_problems.cosines(10),
        "30 cosines": lambda: bayes_problems.cosines(30),
        "lynx_hare": lambda: bayes_problems.lynx_and_hare(folder),
        "sbibm_sir": lambda: bayes_problems.epidemic(folder),
    }
    for name, make in cases.items():
        result, reference = make(), folder / name / "reference.json"
        errors = (
            np.round(bayes_problems.against(result, reference), 3) if reference.exists() else ""
        )
        seconds, ess = (
            result.to_dict()["timing"]["total"],
            min(result.diagnostics["ess_bulk"].values()),
        )
        print(
            f"{name} | {seconds:.1f} | {result.simulator_calls} | {ess:.0f} | {errors}", flush=True
        )


def main(repeats):
    ranks(repeats)
    orthogonal(repeats // 4)
    folder = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not folder.is_dir():
        sys.exit(f"The public data are not in {folder}. Set CALFRAME_DATA to their folder.")
    exponential(folder)
    hard(folder)
    spot_weld()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
