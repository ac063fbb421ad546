"""The manual covers the product, and its examples work."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import calframe
from calframe._base.options import option_names
from calframe._cli.commands import _parser
from calframe._data.declarations import _ParameterKeys
from calframe._registry.registry import INTERFACES, Registry
from calframe._simulation.design import Design
from calframe._studies.study import DataKeys, StudyKeys

ROOT = Path(__file__).resolve().parents[1]
MANUAL = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))


BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.S)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]


def first_block(page):
    return BLOCK.search((ROOT / page).read_text("utf-8"))[1]


def test_every_key_option_hook_and_export_is_documented():
    words = set(calframe.__all__)
    for keys in (StudyKeys, DataKeys, Design, _ParameterKeys):
        words |= set(option_names(keys))
    for group, entries in Registry().entries.items():
        words.add(INTERFACES[group][0])
        for name, entry in entries.items():
            if entry.plugin.startswith("calframe"):
                words |= {name, *option_names(entry.cls)}
    assert [word for word in words if not re.search(rf"[`.]{word}\b", MANUAL)] == []


def test_every_command_and_flag_is_documented():
    (commands,) = [a.choices for a in _parser()._actions if isinstance(a.choices, dict)]
    flags = [a.option_strings for parser in commands.values() for a in parser._actions]
    assert [name for name in commands if f"calframe {name}" not in MANUAL] == []
    missing = [own for own in flags if own and not any(flag in MANUAL for flag in own)]
    assert [own for own in missing if "--help" not in own] == []


def test_every_warning_code_is_documented():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "calframe").rglob("*.py"))
    codes = set(
        re.findall(
            r'(?:warn\(|yield \(|return \(|\(\(|\[\()\s*"([a-z_]+)",\s+(?:f?"[A-Zθ{]|self|mes)',
            source,
        )
    )
    assert {"at_bound", "not_identifiable", "tabulated", "unused_prior"} <= codes
    assert [code for code in codes if f"| `{code}` |" not in MANUAL] == []


def test_every_link_leads_somewhere():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(block, names)
    assert any(name != "__builtins__" for name in names)


def test_the_readme_example_covers_the_projection():
    names = {}
    exec(first_block("README.md"), names)
    low, high = names["result"].interval["slope"]
    assert low < 3.565276647705 < high < low + 0.3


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


PUBLIC = {
    name: getattr(module, name)
    for module in (calframe, calframe.testing, calframe.theory)
    for name in module.__all__
    if inspect.isclass(getattr(module, name)) or inspect.isfunction(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"calframe": calframe, "np": np, "Path": Path, "sys": sys, "__name__": "example"}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    said = []
    outcome = doctest.DocTestRunner().run(test, out=said.append)
    assert outcome.attempted and not outcome.failed, "".join(said)
    assert f".{name}\n" in (ROOT / "docs" / "reference.md").read_text("utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_the_tutorial_shows_what_its_commands_print(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    prefix = f'calframe() {{ "{sys.executable}" -m calframe "$@"; }}\n'
    for kind, name, text in re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', page, re.S):
        if kind != "console":
            (tmp_path / name).write_text(text)
            continue
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
            done = subprocess.run(
                prefix + command, shell=True, cwd=tmp_path, capture_output=True, encoding="utf-8"
            )
            assert done.returncode == 0, done.stderr
            pattern = ".*".join(re.escape(" ".join(part.split())) for part in shown.split("..."))
            assert re.search(pattern, " ".join(done.stdout.split())), done.stdout
