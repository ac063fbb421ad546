"""The same line as a program."""

import json
from pathlib import Path

run = json.loads(Path("input.json").read_text())
forces = [run["theta"]["slope"] * position for position in run["x"]["position"]]
Path("output.csv").write_text("force\n" + "".join(f"{force!r}\n" for force in forces))
