"""Writes what users store, with whichever calframe is installed. Run it once for each release.

python tests/released/samples.py tests/stored/release_COMMIT
"""

import json
import pickle
import shutil
import socket
import sys
import tempfile
from pathlib import Path

import numpy as np

import calframe

PROJECT = Path(__file__).with_name("project")
RUNS = 12
BUDGET = [f"design.runs={RUNS}", "design.per_run=curve", "design.grid=5"]
SIMULATORS = {
    "failing": ["simulator.function=model.py:failing"],
    "importing": ["simulator.function=model.py:importing"],
    "subclass": ["simulator=line"],
    "command": ["simulator=command", "simulator.command=['{python}', solver.py]"],
}

# Studies whose runs were chosen in turn, from the minima that the search found on an emulator.
SEQUENTIAL = {
    "curves": ["design.runs=24", "design.per_run=curve", "design.grid=5"],
    "points": ["design.runs=40"],
}
SEQUENTIAL_KEYS = ["simulator.function=curved.py:curved", "design.sequential=true"]
SEQUENTIAL_KEYS += ["parameters.power.bounds=[0.5,3]", "store=sequential.sqlite"]
# Results whose fitted models differ in kind, by their overrides.
MODELS = {
    "anchored": [],
    "least_squares": ["estimator=ols"],
    "student": ["noise=student"],
    "correlated": ["noise=correlated", "estimator=ko"],
    "orthogonal": ["estimator=ko", "estimator.discrepancy=orthogonal"],
    "posterior": ["estimator=bayes_ko", "estimator.ess=20", "estimator.chains=2"],
    "emulated": ["design.runs=20", "design.per_run=curve", "store=false"],
}
POINTS = [0.1, 0.55, 0.9]


def bands(result):
    """The mean and the ends of each target's band."""
    each = [result.predict(POINTS, target) for target in ("reality", "simulator", "observation")]
    return [[band.mean.tolist(), band.lower.tolist(), band.upper.tolist()] for band in each]


def write_models(project, keys, target):
    """Run folders from noisy measurements, each with the bands that it gave when it was new."""
    noisy = ["data.path=noisy.csv", "data.noise_sd=estimate"]
    for name, overrides in MODELS.items():
        simulator = "simulator.function=model.py:failing"
        result = calframe.run(project / "study.yaml", [*keys, *noisy, simulator, *overrides])
        shutil.copytree(result.folder, target / name, ignore=lambda *_: ["run.log"])
        (target / name / "bands.json").write_text(json.dumps(bands(result)))


def plain_values():
    """An instance of each public class that holds only values."""
    rows, ones = np.arange(2), np.ones(2)
    domain = calframe.Domain({"x": {"bounds": (1, 100), "scale": "log"}})
    domain.quadrature(0)
    noise_data = {"y": ones, "sd": None, "columns": {}, "group": rows, "row": rows, "total": 2}
    places = {"points": ones[:, None], "origin": ones[:1], "spans": ones[:1], "sources": rows[:1]}
    return [
        domain,
        calframe.DiscrepancyData(**places, counts=ones, names=("x",), trend="zero"),
        calframe.DiscreteNorm(points=ones[:, None], residuals=np.negative),
        calframe.Hyperparameter(2.0),
        calframe.Minimum(theta={"slope": 3.0}, distance=1.0),
        calframe.NativeNorm(kernel=calframe.Kernel(phi=2.0)),
        calframe.Noise(variance=ones, known=True, counts=ones),
        calframe.NoiseData(**noise_data, source="field.csv"),
        calframe.Progress(1, 2.0),
        calframe.Provenance(fingerprint="beam", folder=Path("beam")),
        calframe.Runs(x=ones[:, None], theta=ones[:, None], y=ones),
        calframe.Signature(inputs=("x",), parameters=("slope",), responses=("y",)),
    ]


def main(target):
    socket.gethostname = lambda: "host"  # a store's free pages keep the name
    project = Path(tempfile.gettempdir(), "project")
    shutil.copytree(PROJECT, project)
    try:
        keys = [f"output_dir={project / 'outputs'}"]
        for name, simulator in SIMULATORS.items():
            calframe.run(project / "study.yaml", [*keys, *simulator, *BUDGET])
            if name != "command":
                result = calframe.run(project / "study.yaml", [*keys, *simulator])
                shutil.copytree(result.folder, target / name, ignore=lambda *_: ["run.log"])
        shutil.copy(project / "outputs" / "runs.sqlite", target)
        for design in SEQUENTIAL.values():
            calframe.run(project / "study.yaml", [*keys, *SEQUENTIAL_KEYS, *design])
        shutil.copy(project / "sequential.sqlite", target)
        write_models(project, keys, target)
        x = np.linspace(0, 1, 9)
        data = calframe.Observations.pool(x, np.sin(x), 0.0)
        kernel = calframe.Kernel(family="matern", phi=1.0)
        process = calframe.Process.condition(
            data, kernel, scales=np.ones(1), ratio=0.0, mean="constant"
        )
        process.mean(x)
        values = {
            "result": calframe.calibrate(
                lambda x, theta: theta[0] * x[:, 0], x, 3 * x, parameters={"slope": (1, 6)}
            ),
            "prediction": result.predict([0.5], "simulator"),
            "estimate": calframe.Estimate(theta={"slope": 3.0}, distance=1.0),
            "process": process,
            "data": data,
            "error": calframe.RunFailed("too steep"),
            "others": plain_values(),
        }
        (target / "values.pickle").write_bytes(pickle.dumps(values))
    finally:
        shutil.rmtree(project)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
