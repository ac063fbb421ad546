"""The spot-weld example on the measurements and runs of Bayarri et al. (2007)."""

import pytest

from command_line import EXAMPLES, ROOT, warnings

STUDY = EXAMPLES / "spotweld" / "study.yaml"


@pytest.fixture
def weld(cli, data_dir, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(data_dir))
    return lambda *overrides: cli("run", STUDY, *overrides, "report=false", "--json").json()


@pytest.mark.parametrize("surrogate", ["kernel", "gpytorch"])
@pytest.mark.parametrize("estimator", ["l2", "ko", "modified_ko", "ols"])
def test_each_estimator_runs_with_each_surrogate(weld, estimator, surrogate):
    result = weld(f"estimator={estimator}", f"surrogate={surrogate}")
    assert (result["estimator"], result["surrogate"]) == (estimator, surrogate)
    assert 0.8 <= result["theta"]["tuning"] <= 8
    assert result["distance"] > 0
    assert result["simulator_calls"] == 0
    assert result["diagnostics"]["surrogate"]["runs"] == 35
    # Independent Gaussian-process fits to these runs give 0.36 to 0.40.
    assert 0.36 <= round(result["diagnostics"]["surrogate"]["loo_rmse"], 2) <= 0.40


@pytest.mark.parametrize("surrogate", ["kernel", "gpytorch"])
def test_l2_reports_both_basins(weld, surrogate):
    result = weld(f"surrogate={surrogate}", f"field_surrogate={surrogate}")
    # Which basin is the lower depends on the kernel and the domain.
    low, high = sorted(m["theta"]["tuning"] for m in [result, *result["alternatives"]][:2])
    assert 2.1 <= round(low, 1) <= 2.5
    assert 7 <= high <= 8
    assert "several_minima" in warnings(result)


def test_failed_runs_are_left_out_and_counted(weld, data_dir):
    complete = weld()
    result = weld(f"simulator.path={data_dir / 'spotweld' / 'runs_with_failures.csv'}")
    assert result["theta"] == pytest.approx(complete["theta"], rel=1e-9)
    assert result["distance"] == pytest.approx(complete["distance"], rel=1e-9)
    assert "17 of 52" in warnings(result)["failed_runs"]
    assert "failed_runs" not in warnings(complete)


def test_the_data_default_to_a_folder_beside_the_checkout(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("CALFRAME_DATA", raising=False)
    study = tmp_path / "checkout" / STUDY.relative_to(ROOT)
    study.parent.mkdir(parents=True)
    study.write_bytes(STUDY.read_bytes())
    (tmp_path / "shared/data/spotweld").mkdir(parents=True)
    (tmp_path / "shared/data/spotweld/field.csv").write_text(
        "load,current,thickness,diametre\n4,21,1,5\n"
    )
    assert "Did you mean 'diametre'?" in cli("run", study).error()
