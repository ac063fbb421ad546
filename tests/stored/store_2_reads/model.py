"""Release d727673 stored three runs of each in runs.sqlite, with GAIN=2 and TOKEN=hunter2.

Editing this voids them.
"""

import os
from pathlib import Path

TOKEN = os.environ.get("TOKEN")


def variable(x, theta):
    return float(os.environ["GAIN"]) * bool(TOKEN) * theta[0] * x[:, 0]


def reading(x, theta):
    return float(Path(__file__).with_name("c.txt").read_text()) * theta[0] * x[:, 0]


def unseen(x, theta):
    return (2 if Path(__file__).with_name("double").exists() else 1) * theta[0] * x[:, 0]
