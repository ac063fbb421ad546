"""Writes what users store, with whichever calframe is installed. Run it once for each release.

python tests/released/samples.py tests/stored/release_COMMIT
"""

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
        }
        (target / "values.pickle").write_bytes(pickle.dumps(values))
    finally:
        shutil.rmtree(project)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
