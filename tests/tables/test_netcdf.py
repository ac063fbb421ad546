"""NetCDF, against the netCDF4 package's reading of the same file from disk."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calframe import InputError, read_columns, read_header, read_labels

CLASSIC = ["i1", "i2", "i4", "f4", "f8"]
WIDE = [*CLASSIC, "u1", "u2", "u4", "i8", "u8"]
FORMATS = {
    "NETCDF3_CLASSIC": CLASSIC,
    "NETCDF3_64BIT_OFFSET": CLASSIC,
    "NETCDF3_64BIT_DATA": WIDE,
    "NETCDF4_CLASSIC": CLASSIC,
    "NETCDF4": WIDE,
}
CONVENTIONS = {
    "plain": {},
    "packed": {"scale_factor": 0.5, "add_offset": 285.0},
    "ranged": {"valid_range": [2, 50]},
    "least": {"valid_min": 2},
    "most": {"valid_max": 50},
    "listed": {"missing_value": [1, 99]},
    "unsigned": {"_Unsigned": "true"},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "field.nc"


@pytest.mark.parametrize("form", FORMATS)
def test_every_type_and_convention_reads_as_in_netcdf4(path, form):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", 6)
        for kind in FORMATS[form]:
            for label, attributes in CONVENTIONS.items():
                variable = file.createVariable(f"{label}_{kind}", kind, ["time"])
                variable[:5] = np.array([1, 2, 3, 99, -56]).astype(kind)
                variable.setncatts(attributes)
            file.createVariable(f"filled_{kind}", kind, ["time"], fill_value=3)[:4] = [1, 2, 3, 4]
    with netCDF4.Dataset(path) as file:
        right = {name: v[:].astype(float).filled(np.nan) for name, v in file.variables.items()}
    assert read_header(path) == list(right)
    assert_array_equal(read_columns(path, list(right)).T, list(right.values()))
    assert_array_equal(right["packed_i2"], [285.5, 286, 286.5, 334.5, 257, np.nan])
    assert_array_equal(right["ranged_f4"], [np.nan, 2, 3, np.nan, np.nan, np.nan])
    assert right["unsigned_i1"][4] == 200


def test_groups_texts_and_compounds(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", 2)
        file.createDimension("letter", 5)
        for group, values in ("a", [1, 2]), ("b", [3, 4]):
            file.createGroup(group).createVariable("y", "f8", ["row"])[:] = values
        file.createVariable("site", str, ["row"])[:] = np.array(["Zürich", "Bern"], object)
        letters = np.array(["steel", "Al"], "S5").view("S1").reshape(2, 5)
        file.createVariable("metal", "S1", ["row", "letter"])[:] = letters
        pair = file.createCompoundType(np.dtype([("u", "f8"), ("v", "i4")]), "pair")
        file.createVariable("wind", pair, ["row"])[:] = np.array([(5, 6), (7, 8)], pair.dtype)
        file.createVariable("image", "f8", ["row", "letter"])
    assert read_columns(path, ["a/y", "/b/y", "v"]).tolist() == [[1, 3, 6], [2, 4, 8]]
    assert read_labels(path, "site") == ["Zürich", "Bern"]
    assert read_labels(path, "metal") == ["steel", "Al"]
    with pytest.raises(InputError, match=r"'image' holds an array of shape \(2, 5\)"):
        read_columns(path, ["image"])


@pytest.mark.parametrize("note", [0, 100, 1000, 5000])
@pytest.mark.parametrize("count", [1, 2, 3, 5, 9, 20])
def test_a_classic_file_that_is_nearly_all_header_is_read_unless_cut_short(path, note, count):
    names = [f"y{i}" for i in range(count)]
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("t", 2)
        file.history = "x" * note
        for name in names:
            variable = file.createVariable(name, "i2", ["t"])
            variable.note, variable[:] = "y" * (note // 3), [3, 4]
    assert read_columns(path, names).tolist() == [[3] * count, [4] * count]
    content = path.read_bytes()
    path.write_bytes(content[: content.rindex(b"\0\3\0\4") + 2])
    with pytest.raises(InputError, match="cannot be read as NetCDF"):
        read_columns(path, names)


def test_an_attribute_that_cannot_be_applied_is_pointed_out(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("t", 2)
        variable = file.createVariable("y", "i2", ["t"])
        variable[:] = [1, 2]
        variable.setncatts({"valid_max": 1.5})
    with pytest.warns(UserWarning, match="file_layout.*'y': valid_max not used"):
        read_columns(path, ["y"])


def test_threads_can_read_at_once(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("t", 3)
        file.createVariable("y", "f8", ["t"], zlib=True)[:] = [1, 2, 3]
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: read_columns(path, ["y"]).sum(), range(40))) == {6}


def test_the_size_of_all_wanted_columns_is_checked_before_loading(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("t", 20_000_000)
        for name in "ab":
            file.createVariable(name, "i1", ["t"], zlib=True)
    with pytest.raises(InputError, match="expands beyond the limit"):
        read_columns(path, ["a", "b"])


def test_a_study_with_a_gap_finds_its_slope_and_ends_cleanly_without_h5py(path, tmp_path):
    t = np.arange(30.0)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("t", 30)
        file.createVariable("t", "f8", ["t"])[:] = t
        packed = file.createVariable("kelvin", "i2", ["t"])
        packed.scale_factor, packed.add_offset = 0.001, 285.0
        packed[:] = np.ma.array(280 + 0.5 * t, mask=t > 25)
    (tmp_path / "model.py").write_text("def line(t, a, b):\n return a + b * t\n")
    (tmp_path / "study.yaml").write_text(
        "data: {path: field.nc, response: kelvin}\ninputs: [t]\nestimator: ols\nreport: false\n"
        "parameters: {a: [200, 300], b: [-2, 2]}\nsimulator: {function: 'model.py:line'}\n"
    )
    script = "import calframe, sys; print(calframe.run('study.yaml').theta['b'], *sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    slope, *modules = done.stdout.decode().splitlines()[-1].split()
    assert float(slope) == pytest.approx(0.5, abs=1e-4) and "h5py" not in modules
