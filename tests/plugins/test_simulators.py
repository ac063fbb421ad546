"""The built-in simulators."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calframe import InputError
from calframe_simulators import (
    CommandSimulator,
    PythonSimulator,
    TableSimulator,
    calframe_simulators,
)

X = np.array([[1.0], [2.0], [3.0]])
THETA = np.array([2.0, 0.5])


def test_the_hook_names_all():
    assert calframe_simulators() == {
        "python": PythonSimulator,
        "table": TableSimulator,
        "command": CommandSimulator,
    }


def test_a_function_gets_one_theta():
    simulator = PythonSimulator(function=lambda x, theta: theta[0] * x[:, 0] + theta[1])
    assert_array_equal(simulator.evaluate(X, THETA), [2.5, 4.5, 6.5])
    assert simulator.stored_runs(["x"], ["a", "b"], "y") is None


def test_a_vectorized_function_gets_rows_of_theta():
    simulator = PythonSimulator(function=lambda x, t: t[:, :1] * x.T + t[:, 1:], vectorized=True)
    assert simulator.evaluate(X, THETA).tolist() == [2.5, 4.5, 6.5]


@pytest.mark.parametrize("shape", [(3, 1), (3,), (), (1, 1, 3)])
def test_a_vectorized_result_is_never_reshaped(shape):
    simulator = PythonSimulator(function=lambda x, theta: np.ones(shape), vectorized=True)
    with pytest.raises(InputError) as caught:
        simulator.evaluate(X, THETA)
    assert f"shape {shape} at θ = [2.0, 0.5]; expected (1, 3)" in str(caught.value)


def test_a_table_keeps_incomplete_runs(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("y,b,x,a\n1,2,3,4\nNA,6,7,8\n9,10,,12\n")
    runs = TableSimulator(path=path).stored_runs(["x"], ["a", "b"], "y")
    assert_array_equal(runs.x, [[3], [7], [np.nan]])
    assert_array_equal(runs.theta, [[4, 2], [8, 6], [12, 10]])
    assert_array_equal(runs.y, [1, np.nan, 9])
    assert runs.noise_sd == "estimate"


def test_a_table_with_options_and_no_inputs(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_bytes("ж;y\n1,234;5\n".encode("cp1251"))
    simulator = TableSimulator(path=path, noise_sd=0.1, decimal=",", encoding="cp1251")
    runs = simulator.stored_runs([], ["ж"], "y")
    assert (runs.x.shape, runs.theta.tolist(), runs.noise_sd) == ((1, 0), [[1.234]], 0.1)


@pytest.mark.parametrize("noise_sd", [-1.0, np.nan, np.inf, "guess"])
def test_impossible_noise_is_refused(tmp_path, noise_sd):
    with pytest.raises(InputError, match=r"simulator\.noise_sd"):
        TableSimulator(path=tmp_path / "runs.csv", noise_sd=noise_sd)


def test_a_table_cannot_be_run(tmp_path):
    with pytest.raises(InputError, match="needs a surrogate"):
        TableSimulator(path=tmp_path / "runs.csv").evaluate(X, THETA)
