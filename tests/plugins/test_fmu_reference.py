"""The Modelica Association's reference FMUs, against their closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import calframe
from calframe_fmu import FmuSimulator

LOG_SPACED = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 100])


@pytest.fixture
def simulate(data_dir):
    def simulate(name, inputs, responses, theta, levels=None, **options):
        names = calframe.Signature(
            inputs=tuple(inputs), parameters=tuple(theta), responses=responses, levels=levels or {}
        )
        simulator = FmuSimulator(path=data_dir / "fmus" / f"{name}.fmu", **options)
        x = np.column_stack(list(inputs.values())).astype(float)
        return simulator.for_study(names).evaluate(x, np.array(list(theta.values()), float))

    return simulate


@pytest.mark.parametrize("name", ["Dahlquist2me", "Dahlquist3me", "Dahlquist2cs"])
def test_dahlquist(simulate, name):
    for k in (0.5, 5, 30):
        x = simulate(name, {"time": LOG_SPACED}, ("x",), {"k": k})
        assert x == pytest.approx(np.exp(-k * LOG_SPACED), abs=1e-6)


def test_dahlquist_is_calibrated_by_the_interface_that_converges(data_dir):
    t = np.linspace(0.1, 3, 30)

    def calibrate(**options):
        simulator = {"path": data_dir / "fmus" / "Dahlquist2cs.fmu", **options}
        keys = {"parameters": {"k": (0.5, 3)}, "estimator": "ols", "search": {"method": "local"}}
        return calframe.calibrate(simulator, {"time": t}, {"x": np.exp(-1.3 * t)}, **keys)

    result = calibrate()
    assert result.theta["k"] == pytest.approx(1.3, abs=1e-6)
    assert "model exchange was used" in result.diagnostics["simulator_notes"][0]
    # Euler's steps of 0.1 multiply x by 1 − 0.1·k.
    stepped = calibrate(interface="co_simulation")
    assert stepped.theta["k"] == pytest.approx(10 * (1 - np.exp(-0.13)), abs=1e-6)
    assert "model_exchange" in stepped.diagnostics["simulator_notes"][0]


def ball(t, e, g=9.81):
    """Height and velocity. It comes to rest when it would rebound at under 0.1 m/s."""
    speed, since = np.sqrt(2 * g), t + np.sqrt(2 / g)
    while since > 2 * speed / g:
        since, speed = since - 2 * speed / g, e * speed
        if speed < 0.1:
            return 0, 0
    return speed * since - g * since**2 / 2, speed - g * since


@pytest.mark.parametrize("name", ["BouncingBall2me", "BouncingBall3cs"])
def test_bouncing_ball(simulate, name):
    impact = np.sqrt(2 / 9.81)
    t = np.r_[np.linspace(0, 3, 101), impact - 1e-5, impact + 1e-5]
    for e in (0.7, 0.85):
        expected = np.array([ball(time, e) for time in t])
        assert simulate(name, {"time": t}, ("h", "v"), {"e": e}) == pytest.approx(
            expected, abs=1e-6
        )


@pytest.mark.parametrize(
    ("name", "interface"),
    [("Stair2cs", "model_exchange"), ("Stair2cs", "co_simulation"), ("Stair3me", "auto")],
)
def test_stair(simulate, name, interface):
    t = np.array([0, 0.5, 0.95, 0.9999, 1, 1.0001, 2.5, 7.93, 9])
    counter = simulate(name, {"time": t}, ("counter",), {"counter": 1}, interface=interface)
    assert counter.tolist() == (1 + np.floor(t)).tolist()


@pytest.mark.parametrize(
    ("name", "interface"),
    [
        ("Feedthrough2cs", "model_exchange"),
        ("Feedthrough2cs", "co_simulation"),
        ("Feedthrough3me", "auto"),
    ],
)
def test_feedthrough(simulate, name, interface):
    t, place = np.array([0, 0.123, 0.5, 1.77, 2]), np.array([0, 1, 1, 0, 1])
    columns = {"Float64_continuous": np.sin(t), "Float64_discrete": t**2, "Int32": [3, -1, 4, 4, 0]}
    columns |= {"Boolean": place, "Enumeration": place}
    inputs = {"time": t} | {f"{kind}_input": column for kind, column in columns.items()}
    levels = {"Boolean_input": ("true", "false"), "Enumeration_input": ("Option 2", "Option 1")}
    responses, theta = tuple(f"{kind}_output" for kind in columns), {"Float64_fixed_parameter": 1}
    outputs = simulate(name, inputs, responses, theta, levels, interface=interface)
    expected = np.c_[np.sin(t), t**2, columns["Int32"], 1 - place, 2 - place]
    assert outputs == pytest.approx(expected, abs=1e-12)


def test_state_space(simulate):
    a, b, c, d = np.random.default_rng(0).uniform(-1, 1, (4, 3, 3))
    values = {"n": 3, "A": a.tolist(), "B": b, "C": c.ravel().tolist(), "D": d, "u[2]": -1}
    t, a[0, 1] = np.array([0, 0.01, 0.3, 1.234, 3]), 0.4
    inputs, responses = {"time": t, "u[0]": 3 * t}, ("y[0]", "y[1]", "y[2]")
    y = simulate("StateSpace3me", inputs, responses, {"A[0,1]": 0.4}, values=values)
    # With u = (3t, 2, −1), the states, u and a constant 1 together obey a linear equation.
    whole = np.zeros((7, 7))
    whole[:3, :3], whole[:3, 3:6], whole[3, 6] = a, b, 3
    states = np.array([expm(whole * time) @ [0, 0, 0, 0, 2, -1, 1] for time in t])
    assert y == pytest.approx(states[:, :6] @ np.hstack([c, d]).T, abs=1e-6)
