"""Fixtures that all tests share."""

import os
from functools import partial
from pathlib import Path

import pytest

# Set before NumPy loads, and inherited by child processes: parallel workers would share cores.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

pytest.register_assert_rewrite("command_line")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are not part of the repository."""
    folder = Path(os.environ.get("CALFRAME_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not folder.is_dir():
        pytest.skip(f"The public data are not in {folder}. Set CALFRAME_DATA to their folder.")
    return folder


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs the command line in this process, from an empty working directory."""
    from command_line import in_process

    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    return partial(in_process, capfd)
