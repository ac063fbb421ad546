"""Curves, budgets that grow, sequential designs, batches run by hand, and sizes too large."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calframe
from calframe import InputError
from command_line import EXAMPLES, table, warnings, write_study
from problems import DECAY_BOUNDS, DECAY_THETA, WAVE_THETA, decay, decay_truth, wave, wave_truth

ESTIMATORS = ["l2", "ko", "modified_ko", "ols", "bayes_ko"]
# All but the ends lie off any even grid.
X = 2 * np.linspace(0, 1, 19) ** 1.1
Y = decay_truth(X) + np.random.default_rng(0).normal(0, 0.02, 19)
DENSE = np.linspace(0, 2, 41)
CURVES = {"runs": 25, "per_run": "curve"}


def fit(simulator=decay, x=X, y=Y, **settings):
    return calframe.calibrate(simulator, x, y, parameters=DECAY_BOUNDS, **settings)


def exact(**settings):
    return fit(x=DENSE, y=decay_truth(DENSE), noise_sd=0, **settings)


def values(by_name):
    return np.array(list(by_name.values()))


def study(folder, **keys):
    return write_study(
        folder,
        body="return theta[0] * np.exp(-theta[1] * x[:, 0])",
        field=table(zip(DENSE.tolist(), decay_truth(DENSE).tolist(), strict=True)),
        inputs={"position": {"bounds": [0, 2]}},
        parameters={name: {"bounds": list(ends)} for name, ends in DECAY_BOUNDS.items()},
        **keys,
    )


def read(reply):
    assert reply.code == 0, reply.err
    return pd.read_csv(io.StringIO(reply.out))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_curves_give_the_estimate_of_the_simulator_itself(estimator):
    direct, emulated = (fit(estimator=estimator, design=design) for design in (None, CURVES))
    assert emulated.simulator_calls == 25
    errors = values(direct.standard_error)
    assert np.all(np.abs(values(emulated.theta) - values(direct.theta)) < 0.25 * errors)
    assert values(emulated.standard_error) == pytest.approx(errors, rel=0.25)
    assert emulated.predict(X).mean == pytest.approx(decay_truth(X), abs=0.06)


def test_a_run_is_one_theta_on_the_whole_grid():
    calls = []
    result = exact(simulator=lambda x, t: calls.append(x.copy()) or decay(x, t), design=CURVES)
    assert values(result.theta) == pytest.approx(DECAY_THETA, abs=2e-3)
    assert len(calls) == 25
    assert all(np.array_equal(x[:, 0], np.linspace(0, 2, 101)) for x in calls)


def test_the_error_of_a_coarse_grid_is_owned_up_to():
    result = exact(design={**CURVES, "runs": 40, "grid": 3})
    low, high = values(result.interval).T
    covered = np.all((low <= DECAY_THETA) & (high >= DECAY_THETA))
    assert covered or "poor_surrogate" in warnings(result.to_dict())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_curves_in_two_inputs_and_two_responses(estimator):
    def surfaces(x, theta):
        return np.column_stack([decay(x, theta) * (1 + x[:, 1]), theta[0] * x[:, 1] ** 2 + x[:, 0]])

    x = stats.qmc.Halton(2, seed=0).random(14) * [2, 1]
    y = surfaces(x, [2, 1.3]) + np.random.default_rng(0).normal(0, 0.005, (14, 2))
    design = {"runs": 16, "per_run": "curve", "grid": {"x1": 12, "x2": [0, 0.2, 0.5, 0.7, 1]}}
    inputs = {"x1": (0, 2), "x2": (0, 1)}
    result = fit(surfaces, x, y, inputs=inputs, noise_sd=0.005, estimator=estimator, design=design)
    assert values(result.theta) == pytest.approx([2, 1.3], abs=0.04)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"grid": 5}, "per_run"),
        ({**CURVES, "grid": 1}, "from 2"),
        ({**CURVES, "grid": {"x": [0, 1, 0.5]}}, "rising"),
        ({**CURVES, "grid": {"x": [0, 3]}}, "inside"),
        ({**CURVES, "grid": {"t": 5}}, "'t'"),
        ({**CURVES, "runs": 2}, "Add runs"),
        ({"per_run": "curves"}, "curve"),
        ({"sequential": True, "batch": 0}, "positive"),
    ],
)
def test_impossible_designs_are_refused(design, message):
    with pytest.raises(InputError, match=message):
        fit(design=design)


def test_wide_and_long_tables_agree(tmp_path):
    thetas = stats.qmc.scale(stats.qmc.Halton(2, seed=0).random(25), [0.5, 0.2], [4, 3])
    rows = [(*t, x, t[0] * np.exp(-t[1] * x)) for t in thetas for x in DENSE.round(2)]
    long = pd.DataFrame(rows, columns=["a", "k", "x", "y"]).sample(frac=1, random_state=0)
    wide = long.pivot(index=["a", "k"], columns="x", values="y").add_prefix("y(").add_suffix(")")
    long.to_csv(tmp_path / "long.csv", index=False)
    wide.iloc[:, ::-1].to_csv(tmp_path / "wide.csv")
    source = {"name": "table", "path": str(tmp_path / "wide.csv"), "columns": {"y": "y({x})"}}
    result = exact(simulator=source)
    assert values(result.theta) == pytest.approx(DECAY_THETA, abs=2e-3)
    again = exact(simulator={"name": "table", "path": str(tmp_path / "long.csv")})
    assert again.theta == pytest.approx(result.theta, abs=1e-5)
    assert again.diagnostics["surrogate"]["runs"] == 25
    with pytest.raises(InputError, match="0 columns like"):
        exact(simulator={**source, "columns": {"y": "y_{x}"}})

    wide.iloc[4, 20:] = np.nan
    wide.to_csv(tmp_path / "wide.csv")
    assert "1 of 25" in warnings(exact(simulator=source).to_dict())["failed_runs"]
    wide.iloc[:, :21].to_csv(tmp_path / "wide.csv")
    assert "cover x from 0 to 1," in warnings(exact(simulator=source).to_dict())["extrapolation"]


def test_exported_curves_are_read_back(cli, tmp_path):
    path = study(tmp_path, design=CURVES)
    made = cli("run", path, "--json").json()
    assert cli("export", tmp_path / "outputs/runs.sqlite", "-o", tmp_path / "runs.csv").code == 0
    overrides = ("simulator=table", "simulator.path=runs.csv", "simulator.noise_sd=0")
    again = cli("run", path, *overrides, "--json").json()
    assert again["theta"] == pytest.approx(made["theta"], rel=1e-7)
    assert again["checksums"] == made["checksums"]


def test_the_ball_drop_overlaps_the_published_intervals(cli, data_dir, monkeypatch):
    monkeypatch.setenv("CALFRAME_DATA", str(data_dir))
    path = EXAMPLES / "ball_drop/study.yaml"
    result = cli("run", path, "report=false", "store=false", "--json").json()
    assert result["diagnostics"]["surrogate"]["runs"] == 80
    assert "not_converged" not in warnings(result)
    # SEPIA's means and standard deviations, under its own priors.
    for name, mean, sd in (("C", 0.64, 0.13), ("g", 10.3, 0.5)):
        low, high = result["interval"][name]
        assert low < mean + sd
        assert high > mean - sd


@pytest.mark.parametrize(
    ("design", "runs"),
    [({}, 22), ({"per_run": "curve", "grid": 12}, 8), ({"sequential": True}, 22)],
    ids=["point", "curve", "sequential"],
)
def test_every_stored_run_is_reused(tmp_path, design, runs):
    def run(runs, **settings):
        settings = {"store": tmp_path / "runs.db", "domain": "points", **settings}
        return fit(design={**design, "runs": runs}, **settings)

    assert run(runs).simulator_calls == runs
    larger = run(runs + 6)
    assert (larger.simulator_calls, larger.diagnostics["surrogate"]["reused_runs"]) == (6, runs)
    assert larger.theta == run(runs + 6, store=False).theta
    matern = {"name": "kernel", "kernel": {"family": "matern"}}
    assert run(runs + 6, estimator={"name": "ko", "rho": True}).simulator_calls == 0
    assert run(runs + 6, norm={"name": "lp", "p": 3}, surrogate=matern).simulator_calls == 0


def test_sixty_sequential_runs_find_the_decay_to_three_digits():
    results = [exact(design={"runs": 60, "sequential": True}, seed=seed) for seed in range(5)]
    assert {result.simulator_calls for result in results} == {60}
    assert np.median([np.abs(values(r.theta) - DECAY_THETA).max() for r in results]) <= 1e-3


def test_sequential_runs_find_the_lowest_minimum_of_the_wave():
    x, design = np.pi * DENSE, {"runs": 60, "sequential": True}
    result = calframe.calibrate(
        wave, x, wave_truth(x), parameters={"t": (-1, 1)}, noise_sd=0, design=design
    )
    assert result.theta["t"] == pytest.approx(WAVE_THETA, abs=2e-3)


@pytest.mark.parametrize(
    ("fails", "said"),
    [
        (lambda t: abs(t[0] - 2.1) < 0.6 and abs(t[1] - 1.4) < 0.5, "nearest the estimate failed"),
        (lambda t: t[0] > 3.6, "None is among"),
    ],
    ids=["near", "far"],
)
def test_failed_runs_are_placed_against_the_estimate(fails, said):
    failed = []

    def fragile(x, theta):
        failed.append(fails(theta))
        return decay(x, theta) * (np.nan if failed[-1] else 1)

    message = warnings(fit(fragile, design={"runs": 50}).to_dict())["failed_runs"]
    assert f"{sum(failed)} of 50" in message
    assert said in message


@pytest.mark.parametrize(("per_run", "start", "more"), [("point", 25, 15), ("curve", 10, 5)])
def test_batches_run_by_hand_close_in_on_the_estimate(cli, tmp_path, per_run, start, more):
    simulator = {"name": "table", "path": "runs.csv", "noise_sd": 0}
    path = study(tmp_path, simulator=simulator, design={"runs": start, "per_run": per_run})
    runs = tmp_path / "runs.csv"
    assert cli("design", path, "-o", runs).code == 0
    assert "no outputs yet" in cli("design", path).error()

    def filled(batch, count):
        assert batch["force"].isna().all()
        assert len(batch[["a", "k"]].drop_duplicates()) == count
        assert all(batch[name].between(*ends).all() for name, ends in DECAY_BOUNDS.items())
        return batch.assign(force=batch["a"] * np.exp(-batch["k"] * batch["position"]))

    def error():
        return np.abs(values(cli("run", path, "--json").json()["theta"]) - DECAY_THETA).max()

    first = filled(pd.read_csv(runs), start)
    first.to_csv(runs, index=False)
    before, second = error(), filled(read(cli("design", path, "--runs", more)), more)
    assert list(second) == list(first)
    gaps = [np.linalg.norm(own[["a", "k"]] - DECAY_THETA, axis=1) for own in (first, second)]
    # Up to half of a batch may go to rival minima.
    assert np.quantile(gaps[1], 1 / 3) < np.quantile(gaps[0], 1 / 3) / 2
    pd.concat([first, second]).to_csv(runs, index=False)
    assert error() < before / 2


def test_the_written_design_is_the_one_a_run_makes(cli, tmp_path):
    path = study(tmp_path, design={"runs": 12})
    planned = read(cli("design", path))
    assert not (tmp_path / "outputs").exists()
    assert (
        pd.DataFrame(cli("design", path, "--json").json()).iloc[:, :3].equals(planned.iloc[:, :3])
    )
    cli("run", path, "--json").json()
    made = read(cli("export", tmp_path / "outputs/runs.sqlite"))
    assert np.array_equal(
        *(sorted(map(tuple, own[["position", "a", "k"]].values)) for own in (planned, made))
    )
    assert "positive" in cli("design", path, "--runs", 0).error()
    assert "absent.csv" in cli("design", path, "--table", "absent.csv").error()


@pytest.mark.parametrize(
    "settings",
    [{"estimator": "ko"}, {"estimator": "bayes_ko"}, {"field_surrogate": "kernel"}],
    ids=["ko", "bayes_ko", "kernel"],
)
def test_a_size_beyond_memory_is_refused_before_it_is_allocated(settings):
    x = np.linspace(0, 2, 200_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"200,000 distinct points.*GB of memory.*Use "):
            fit(x=x, y=decay_truth(x), **settings)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_size_beyond_memory_is_refused_before_any_run_is_spent():
    x, calls = np.linspace(0, 2, 200_000), []
    with pytest.raises(InputError, match="GB of memory"):
        fit(lambda x, t: calls.append(t) or decay(x, t), x, x, estimator="ko", design={"runs": 10})
    assert not calls
