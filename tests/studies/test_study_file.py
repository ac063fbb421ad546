"""A study file is read as Hydra would read it, or refused with its line."""

from pathlib import Path

import pytest
from omegaconf import OmegaConf

import calframe
from calframe import InputError
from calframe._studies.study_file import MAX_BYTES, MAX_DEPTH, read_study


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
        return read_study(tmp_path / "study.yaml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_editor_gives_the_same_study(read, encoding):
    text = "data:\r\n  path: mesures d'été=1,2.csv\r\n  noise_sd: 1e-3\r\n"
    assert read(text, encoding) == {"data": {"path": "mesures d'été=1,2.csv", "noise_sd": 0.001}}


def test_scalars(read):
    text = "a: [1e3, -2.5E-2, 1.5e3, .5e1, -.5, 10, '1e3', 2024-01-02, =, null, '${seed}', 1e3x]"
    expected = [
        1e3,
        -0.025,
        1500.0,
        5.0,
        -0.5,
        10,
        "1e3",
        "2024-01-02",
        "=",
        None,
        "${seed}",
        "1e3x",
    ]
    assert read(text) == {"a": expected}


def test_the_bundled_studies_read_as_in_omegaconf():
    studies = list(Path(calframe.__file__).parent.glob("_bundled/*/study.yaml"))
    assert studies
    for path in studies:
        assert read_study(path) == OmegaConf.to_container(OmegaConf.load(path))


def test_aliases_are_separate_copies_and_merges_can_be_overridden(read):
    study = read("a: &k {b: [0, 1], c: 1}\nd: *k\ne: {<<: *k, c: 2}\n")
    study["a"]["b"].append(2)
    assert (study["d"], study["e"]) == ({"b": [0, 1], "c": 1}, {"b": [0, 1], "c": 2})


def test_the_deepest_study_allowed_suits_omegaconf(read):
    study = read("{a: " * MAX_DEPTH + "1" + "}" * MAX_DEPTH)
    assert OmegaConf.to_container(OmegaConf.merge(study, study), resolve=True) == study


def chain(link, count):
    return "a0: &a0 {k: 1}\n" + "".join(
        f"a{i + 1}: &a{i + 1} {link.replace('@', f'*a{i}')}\n" for i in range(count)
    )


REFUSED = {
    "duplicate": ("a:\n  k: 1\n  'k': 2\n", "line 3: duplicate key k, first given in line 2"),
    "empty": ("# nothing\n", "must hold keys and values"),
    "list": ("- a\n", "must hold keys and values"),
    "tab": ("a:\n\tb: 1\n", "line 2, column 1.*Use spaces"),
    "no-break space": ("a:\u00a01\nb: 2\n", "Line 1 has a no-break space"),
    "bracket": ("a: [1, 2\nb: 3\n", "line 2.*from line 1"),
    "backslash": ('a: "C:\\data"\n', "line 1.*single quotes"),
    "two documents": ("a: 1\n---\nb: 2\n", "line 2"),
    "control character": ("a: 1\nb: \x07\n", "line 2 has a control character"),
    "object": ("a: !!python/object/apply:os.getcwd []\n", "line 1: the tag .* is not accepted"),
    "false tag": ("a: !!int many\n", "line 1.*'many' is no int"),
    "list as key": ("[a]: 1\n", "line 1: a key must be a name"),
    "large": ("#" * (MAX_BYTES + 1), "larger than the limit of 1 MiB"),
    "deep": ("a: " + "[" * 5000, "limit of 32 levels"),
    "deep by aliases": (chain("[@]", 50), "line 32 is nested beyond"),
    "deep interpolation": ("a: " + "${a:" * 500 + "}" * 500, "limit of 32 levels"),
    "doubling aliases": (chain("[@, @, @, @]", 25), "limit of 20,000"),
    "doubling merges": (chain("{<<: [@, @, @, @]}", 14), "limit of 20,000"),
    "long aliases": (f"a: &a {'x' * 5000}\nb: [{'*a, ' * 300}]", "1 MiB"),
    "circular": ("a: &a [*a]\n", r"line 1: \*a refers to no finished"),
}


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_line(read, text, message):
    with pytest.raises(InputError, match=rf"study\.yaml.*{message}"):
        read(text)


def test_numbers_and_names_mean_what_they_say(tmp_path):
    (tmp_path / "study.yaml").write_text(
        "data: {response: NO}\n"
        "inputs: {valve: {levels: [off, on]}, y: [010, 024]}\n"
        "parameters: {n: {integer: yes}}\n"
        "simulator: {options: {flags: [yes, no]}}\n"
        "report: no\n"
    )
    assert read_study(tmp_path / "study.yaml") == {
        "data": {"response": "NO"},
        "inputs": {"valve": {"levels": ["off", "on"]}, "y": [10, 24]},
        "parameters": {"n": {"integer": True}},
        "simulator": {"options": {"flags": [True, False]}},
        "report": False,
    }
