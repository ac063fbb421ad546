"""Times a study of 12 runs in a project of many files, and in one of none.

python benchmarks/large_project.py [FILES]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import calframe

# It uses `os`, and so could read what no trace sees.
MODEL = "import os\ndef f(t, *, a): return os.path.isdir('.') * a * t"


def timed(folder):
    x, start = np.linspace(0, 1, 11), time.perf_counter()
    result = calframe.calibrate(
        {"function": f"{folder}/model.py:f"},
        x,
        2 * x,
        parameters={"a": (0, 5)},
        design={"runs": 12},
        store=folder / "runs.sqlite",
    )
    return f"{time.perf_counter() - start:.2f} s, {result.simulator_calls} runs"


def main(count):
    for files in 0, 0, count:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "model.py").write_text(MODEL)
            for i in range(files):
                (folder / str(i // 1000)).mkdir(exist_ok=True)
                (folder / str(i // 1000) / f"{i}.dat").write_text("1")
            print(f"{files} files. First: {timed(folder)}. Unchanged: {timed(folder)}.", end=" ")
            (folder / "notes.txt").write_text("new")
            print(f"One more file: {timed(folder)}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
