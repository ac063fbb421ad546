"""`to_arviz` loses no parameter to its name."""

import arviz
import numpy as np
import pytest

import calframe

TRUTH = {"draw": 1.0, "chain": 2.0, "draw_": 3.0, "kg/m3": 4.0}


def test_every_parameter_is_exported_and_can_be_saved(tmp_path):
    def model(x, theta):
        return np.cos(np.pi * x * np.arange(4)) @ theta

    x = np.linspace(0, 1, 40)
    y = model(x[:, None], [*TRUTH.values()]) + np.random.default_rng(0).normal(0, 0.05, 40)
    result = calframe.calibrate(model, x, y, parameters=dict.fromkeys(TRUTH, (0, 5)))
    with pytest.warns(UserWarning, match="'draw' is 'draw__', 'chain' is 'chain_'"):
        exported = result.to_arviz()
    means = {name: float(draws.mean()) for name, draws in exported.posterior.data_vars.items()}
    assert list(means.values()) == pytest.approx([1, 2, 3, 4], abs=0.1)
    if arviz.__version__.startswith("0."):
        assert list(means) == ["draw__", "chain_", "draw_", "kg/m3"]
        with pytest.warns(UserWarning, match="'kg/m3' is 'kg_per_m3'"):
            exported.to_netcdf(tmp_path / "draws.nc")
            assert "kg_per_m3" in exported.to_datatree().posterior
        saved = arviz.from_netcdf(tmp_path / "draws.nc").posterior
        assert float(saved["kg_per_m3"].mean()) == means["kg/m3"]
