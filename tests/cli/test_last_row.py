"""`last_row` on the command line and in a table of runs."""

import yaml

import calframe_simulators

TWO = "x,k,y\n1,1,2\n2,4,3\n4,2,9\nTotals follow\n"


def test_init_takes_the_last_row(cli, tmp_path):
    (tmp_path / "two.csv").write_text(TWO)
    assert cli("init", tmp_path / "two.csv", "--last-row", "4", "--dir", tmp_path).code == 0
    assert yaml.safe_load((tmp_path / "study.yaml").read_text())["data"]["last_row"] == 4


def test_a_table_of_runs_ends_at_the_last_row(tmp_path):
    (tmp_path / "two.csv").write_text(TWO)
    table = calframe_simulators.TableSimulator(path=tmp_path / "two.csv", last_row=4)
    assert table.stored_runs(["x"], ["k"], "y").y.tolist() == [2, 3, 9]
