"""Run folders that earlier releases wrote open whole.

Those in model_1 come from y = 3x + 0.2x² and 2 + 3x² on [0, 1], with noise of sd 0.01, and the
simulator θx and 2 + θx².
"""

import json
from pathlib import Path

import numpy as np
import pytest

import calframe

STORED = Path(__file__).parents[1] / "stored"
X = np.array([0.13, 0.5, 0.87])
REALITY = np.column_stack([3 * X + 0.2 * X**2, 2 + 3 * X**2])


@pytest.mark.parametrize("folder", ["format_1", "model_1/table", "model_1/emulator"])
def test_the_record_is_unchanged(folder):
    record = json.loads((STORED / folder / "result.json").read_text())
    assert calframe.load(STORED / folder).to_dict() == record


def test_a_stored_table_predicts_and_draws():
    result = calframe.load(STORED / "model_1" / "table")
    np.testing.assert_allclose(result.predict(X, "simulator").mean, result.theta["slope"] * X)
    np.testing.assert_allclose(result.predict(X).mean, REALITY[:, 0], atol=0.03)
    assert "profiles" in result.figures()


def test_a_stored_emulator_and_posterior_predict():
    result = calframe.load(STORED / "model_1" / "emulator")
    slope = result.diagnostics["sampler"]["mean"]["slope"]
    simulator = np.column_stack([slope * X, 2 + slope * X**2])
    np.testing.assert_allclose(result.predict(X, "simulator").mean, simulator, atol=0.01)
    np.testing.assert_allclose(result.predict(X).mean, REALITY, atol=0.03)
    assert result.to_arviz().posterior["slope"].shape == (2, 60)
