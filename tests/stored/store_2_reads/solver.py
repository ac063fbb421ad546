"""The same as a program, which reads both the variable and the file."""

import json
import os
from pathlib import Path

run = json.loads(Path("input.json").read_text())
scale = float(os.environ["GAIN"]) * float(Path(__file__).with_name("c.txt").read_text())
Path("output.csv").write_text(
    "y\n" + "".join(f"{scale * run['theta']['k'] * t}\n" for t in run["x"]["t"])
)
