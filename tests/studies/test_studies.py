"""Study files: composition, encodings and paths; and stored results."""

import json
from pathlib import Path

import pytest

import calframe
from command_line import L1_SLOPE, L2_SLOPE, OLS_SLOPE, write_study


def slope(cli, study, *overrides):
    return cli("run", study, *overrides, "--json").json()["theta"]["slope"]


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "ols"},
        {"estimator": {"name": "ols"}},
        {"defaults": ["calframe", {"override estimator": "ols"}, "_self_"]},
        {"defaults": [{"estimator": "ols"}]},
    ],
    ids=["name", "mapping", "defaults list", "short defaults list"],
)
def test_a_study_chooses_a_component_and_an_override_beats_it(cli, tmp_path, keys):
    study = write_study(tmp_path, **keys)
    assert slope(cli, study) == OLS_SLOPE
    assert slope(cli, study, "estimator=l2") == L2_SLOPE


def test_overrides_set_and_replace_options(cli, tmp_path):
    assert slope(cli, write_study(tmp_path), "norm=lp", "norm.p=1") == L1_SLOPE
    assert slope(cli, write_study(tmp_path, norm={"name": "lp", "p": 1}), "norm.p=2") == L2_SLOPE


def test_a_replaced_component_leaves_its_options_behind_and_says_so(cli, tmp_path):
    study = write_study(tmp_path, norm={"name": "lp", "p": 1})
    reply = cli("run", study, "norm=l2", "--json")
    assert reply.json()["theta"] == {"slope": L2_SLOPE}
    assert "norm.p is not used" in reply.err
    assert "'p'" in cli("run", study, "norm=l2", "norm.p=3").error()


def test_a_defaults_list_includes_a_neighbouring_file(cli, tmp_path):
    write_study(tmp_path, "common.yaml")
    study = tmp_path / "narrow.yaml"
    study.write_text(
        "defaults: [calframe, common, _self_]\nparameters:\n  slope: {bounds: [1, 2]}\n"
    )
    assert slope(cli, study) == pytest.approx(2)


def test_a_study_folder_adds_choices_to_a_group(cli, tmp_path):
    (tmp_path / "norm").mkdir()
    (tmp_path / "norm" / "robust.yaml").write_text("name: lp\np: 1\n")
    assert slope(cli, write_study(tmp_path), "norm=robust") == L1_SLOPE


@pytest.mark.parametrize("name", ["config.yaml", "calframe.yaml", "my study.v2.yml"])
def test_no_packaged_file_hides_a_study(cli, tmp_path, name):
    assert slope(cli, write_study(tmp_path, name, estimator="ols")) == OLS_SLOPE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows(cli, tmp_path, encoding):
    study = write_study(tmp_path, estimator="ols")
    study.write_text(study.read_text() + "# θ in µm\n", encoding=encoding, newline="\r\n")
    field = tmp_path / "field.csv"
    field.write_text(field.read_text(), encoding=encoding, newline="\r\n")
    assert slope(cli, study) == OLS_SLOPE


@pytest.mark.parametrize("name", ["two words", "données 測定", "a=b,c [1]", "it's ${here} #1"])
def test_odd_folder_names(cli, tmp_path, monkeypatch, name):
    folder = tmp_path / name
    study = write_study(folder, estimator="ols")
    assert slope(cli, study) == OLS_SLOPE
    monkeypatch.chdir(folder)
    jobs = cli("run", "study.yaml", "-m", "seed=0,1", "--json").json()
    assert [job["result"]["theta"]["slope"] for job in jobs] == [OLS_SLOPE] * 2
    assert len(list(folder.glob("outputs/*/*/result.json"))) == 2


def test_paths_in_a_study_and_its_overrides_are_relative_to_the_study(cli, tmp_path):
    write_study(tmp_path / "study", estimator="ols", output_dir="runs")
    (tmp_path / "study" / "field.csv").rename(tmp_path / "mesures d'été.csv")
    assert slope(cli, "../study/study.yaml", "data.path=../mesures d'été.csv") == OLS_SLOPE
    assert len(list(tmp_path.glob("study/runs/*/result.json"))) == 1
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "keys and values"),
        ("- a list", "keys and values"),
        ("seed: 0\ndata: [1,\n", "line 3"),
        ("seed: 0\nseed: 1\n", "duplicate key seed"),
        ("seed: ${absent}\n", "absent"),
        ("defaults: [calframe, absent]\n", "absent"),
        ("seed: 0\n", "parameters is missing"),
    ],
)
def test_a_malformed_study_gets_one_message(cli, text, words):
    Path("study.yaml").write_text(text)
    assert words in cli("run", "study.yaml").error()


def test_a_missing_study_is_named(cli):
    assert "absent.yaml" in cli("run", "absent.yaml").error()


@pytest.fixture
def result(tmp_path):
    return calframe.run(write_study(tmp_path, output_dir="runs"), overrides=["estimator=ols"])


def test_a_result_survives_saving_and_loading(result, tmp_path):
    assert result.theta == {"slope": OLS_SLOPE}
    assert json.loads((result.folder / "result.json").read_text()) == result.to_dict()
    result.save(tmp_path / "copy")
    assert calframe.load(tmp_path / "copy") == result
    with pytest.raises(calframe.InputError, match="never overwritten"):
        result.save(tmp_path / "copy")


def test_the_stored_config_repeats_the_run(result, tmp_path):
    again = calframe.run((result.folder / "config.yaml").rename(tmp_path / "again.yaml"))
    assert (again.estimator, again.theta) == ("ols", result.theta)


@pytest.mark.parametrize(
    "content", [b"", b'{"format_version": 1, "the', b'{"format_version": 1}', b"[]", b"\x80\x04"]
)
def test_a_damaged_result_is_refused(tmp_path, content):
    (tmp_path / "result.json").write_bytes(content)
    with pytest.raises(calframe.InputError, match=r"result\.json is damaged"):
        calframe.load(tmp_path)


def test_a_newer_result_asks_for_an_upgrade(result, tmp_path):
    record = result.to_dict()
    record["format_version"] += 1
    (tmp_path / "result.json").write_text(json.dumps(record))
    with pytest.raises(calframe.InputError, match="Upgrade calframe"):
        calframe.load(tmp_path)


def test_a_folder_without_a_result_is_refused(tmp_path):
    with pytest.raises(calframe.InputError, match="Give a run folder"):
        calframe.load(tmp_path)
