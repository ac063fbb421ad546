"""The manual covers the product, and its examples and stored formats work."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import calframe
from calframe._options import option_names
from calframe._registry import GROUPS, Registry
from calframe._study import DataKeys, StudyKeys

ROOT = Path(__file__).resolve().parents[1]
MANUAL = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))


def first_block(page):
    return re.search(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[1]


def test_every_key_option_hook_and_export_is_documented():
    words = {*option_names(StudyKeys), *option_names(DataKeys), *calframe.__all__}
    for group, entries in Registry().entries.items():
        words.add(GROUPS[group][0])
        for name, entry in entries.items():
            if entry.plugin.startswith("calframe"):
                words |= {name, *option_names(entry.cls)}
    assert [word for word in words if not re.search(rf"[`.]{word}\b", MANUAL)] == []


def test_every_warning_code_is_documented():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "calframe").glob("*.py"))
    codes = set(re.findall(r'(?:warn\(|yield \()\s*"(\w+)",', source))
    assert "at_bound" in codes
    assert [code for code in codes if f"| `{code}` |" not in MANUAL] == []


def test_the_readme_example_finds_the_projection():
    names = {}
    exec(first_block("README.md"), names)
    assert names["result"].theta["slope"] == pytest.approx(3.565276647705, abs=1e-6)


def test_the_manuals_plugin_calibrates(tmp_path):
    (tmp_path / "my_plugin.py").write_text(first_block("docs/plugins.md"))
    x = np.linspace(0, 1, 21)
    result = calframe.calibrate(
        lambda x, theta: theta[0] + 0 * x[:, 0],
        x,
        x,
        parameters={"level": (0, 1)},
        noise_sd=0,
        plugins=[tmp_path / "my_plugin.py"],
        norm="tilted",
    )
    # The mean of x under the weight exp(x) on [0, 1].
    assert result.theta["level"] == pytest.approx(1 / (np.e - 1), abs=1e-5)


def test_a_run_folder_of_format_1_opens_whole():
    folder = ROOT / "tests" / "stored" / "format_1"
    assert calframe.load(folder).to_dict() == json.loads((folder / "result.json").read_text())
