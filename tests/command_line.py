"""Drives the command line, and writes a small study whose answer is known in closed form."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

from calframe._cli.commands import main

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"

# Reality is 3x + x² on [0, 1] and the simulator is θx.
X = [i / 20 for i in range(21)]
L2_SLOPE = pytest.approx(3 + 3 / 4, abs=1e-4)
L1_SLOPE = pytest.approx(3 + 0.5**0.5, abs=2e-3)
OLS_SLOPE = pytest.approx(3 + sum(x**3 for x in X) / sum(x**2 for x in X), abs=1e-7)


def table(rows):
    return "position,force\n" + "".join(f"{x!r},{y!r}\n" for x, y in rows)


FIELD = table((x, 3 * x + x**2) for x in X)


def write_study(
    folder, name="study.yaml", *, body="return theta[0] * x[:, 0]", field=FIELD, **keys
):
    """Write a study, its data, and a simulator with the given `body`. Returns the study's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "field.csv").write_text(field)
    (folder / "model.py").write_text(f"import os\nimport numpy as np\ndef f(x, theta):\n {body}\n")
    study = {
        "data": {"path": "field.csv", "response": "force", "noise_sd": 0},
        "inputs": {"position": {"bounds": [0, 1]}},
        "parameters": {"slope": {"bounds": [1, 6]}},
        "simulator": {"function": "model.py:f"},
        "report": False,
        **keys,
    }
    (folder / name).write_text(yaml.safe_dump(study, sort_keys=False))
    return folder / name


class Reply(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        """All of stdout as JSON, after a success."""
        assert self.code == 0, self.err
        return json.loads(self.out)

    def error(self, code=2):
        """The message of a failure, which must be one line and come with nothing on stdout."""
        assert (self.code, self.out) == (code, ""), self.err
        assert "Traceback" not in self.err
        # Progress lines can come first.
        _, *messages = self.err.split("Error: ", 1)
        assert len(messages) == 1, self.err
        assert len(messages[0].splitlines()) == 1, self.err
        return messages[0]


def in_process(capfd, *arguments):
    capfd.readouterr()
    code = main([str(argument) for argument in arguments])
    return Reply(code, *capfd.readouterr())


def python(*arguments, cwd, **environment):
    """Run a new interpreter."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    return Reply(done.returncode, done.stdout, done.stderr)


def pip(*arguments, cwd):
    """Run pip with no index, building with the tools already installed."""
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    reply = python("-m", "pip", *arguments, *offline, cwd=cwd)
    assert reply.code == 0, reply.out + reply.err


def warnings(result):
    """The messages of a result's warnings, by code."""
    return {warning["code"]: warning["message"] for warning in result["warnings"]}
