"""calframe as users get it: from a wheel or a git URL, away from the checkout."""

import os
import shutil
import site
import subprocess
from importlib.metadata import distributions

import pytest

from command_line import OLS_SLOPE, ROOT, pip, python, write_study

PLUGINS = {file.parent.name for file in ROOT.glob("plugins/*/__init__.py")}


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, tmp_path_factory):
    """The folder that calframe was installed into, from a copy of the source that is now gone."""
    folder = tmp_path_factory.mktemp(request.param)
    source, target = folder / "source", folder / "site"
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "outputs")
    shutil.copytree(ROOT, source, ignore=litter)
    if request.param == "wheel":
        pip("wheel", source, "--wheel-dir", folder, cwd=folder)
        (requirement,) = folder.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed.")
        shutil.copy(ROOT / ".gitignore", source)
        git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
        # Inside a git hook, GIT_* variables would point these commands at the checkout.
        clean = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Source"]):
            subprocess.run([*git, *arguments], cwd=source, env=clean, check=True)
        requirement = f"git+{source.as_uri()}"
    pip("install", requirement, "--target", target, "--no-compile", cwd=folder)
    shutil.rmtree(source)
    return target


def installed_command(installed, *arguments, cwd):
    # -S skips the .pth files through which an editable install could fill in for missing files.
    path = os.pathsep.join([str(installed), *site.getsitepackages()])
    return python("-S", installed / "bin" / "calframe", *arguments, cwd=cwd, PYTHONPATH=path)


def test_it_runs_a_users_own_config_from_another_directory(installed, tmp_path):
    body = "import calframe; print(calframe.__file__); return theta[0] * x[:, 0]"
    write_study(tmp_path / "project", "config.yaml", body=body)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    arguments = ("run", "../project/config.yaml", "estimator=ols", "--json")
    reply = installed_command(installed, *arguments, cwd=elsewhere)
    assert reply.json()["theta"] == {"slope": OLS_SLOPE}
    assert str(installed / "calframe" / "__init__.py") in reply.err.replace("\n", "")
    assert len(list(elsewhere.glob("outputs/*/result.json"))) == 1


def test_it_installs_only_its_own_names(installed):
    names = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    assert names == {"bin", "calframe", *PLUGINS}
    (distribution,) = distributions(path=[str(installed)])
    assert {entry.value for entry in distribution.entry_points.select(group="calframe")} == PLUGINS


@pytest.mark.parametrize(
    ("source", "home"), [("calframe", "calframe"), ("conf", "calframe/conf"), ("plugins", "")]
)
def test_no_module_config_or_example_is_left_out(installed, source, home):
    kinds = (".py", ".pyi", ".yaml", ".csv", ".typed")
    files = [f.relative_to(ROOT / source) for f in (ROOT / source).rglob("*") if f.suffix in kinds]
    assert files
    assert [file for file in files if not (installed / home / file).is_file()] == []
