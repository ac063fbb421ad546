"""HDF5, and MAT files of format 7.3 against the same variables in format 5."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from calframe import InputError, read_columns, read_header, read_labels


def cell(*contents):
    return np.fromiter(contents, object, len(contents))


VARIABLES = {
    "rig": {"time": np.array([1.0, 2, 3]), "inner": {"level": np.array([4.0, 5, 6])}},
    "spare": {"time": np.array([7.0, 8, 9])},
    "metal": cell("steel", "", "étain"),
    "gappy": cell(1.5, np.empty((0, 0)), 3.5),
    "ragged": cell(1.0, np.array([1.0, 2]), 3.0),
    "wrapped": cell(np.array([1.0, 4, 9])),
    "letters": np.array(["ab", "cd", "ef"]),
    "runs": np.array([(10.0, "a"), (20.0, "b"), (30.0, "c")], [("load", "O"), ("tag", "O")]),
    "tests": cell({"speed": 2.0}, {"speed": 4.0}, {"speed": 6.0}),
    "nothing": np.empty((0, 3)),
    "title": "a title",
}


def store(parent, name, value):
    """Writes one variable in the layout of format 7.3."""

    def references(contents):
        pool = parent.file.require_group("#refs#")
        return np.array([[store(pool, str(len(pool)), c).ref] for c in contents], h5py.ref_dtype)

    array = np.asarray(value)
    if isinstance(value, dict):
        member, kind = parent.create_group(name), "struct"
        for key, field in value.items():
            store(member, key, field)
    elif array.dtype.names:
        member, kind = parent.create_group(name), "struct"
        for key in array.dtype.names:
            member[key] = references(array[key])
    elif array.size == 0 or (isinstance(value, str) and not value):
        member, kind = parent.create_dataset(name, data=np.uint64([0, 3])), "double"
        member.attrs["MATLAB_empty"] = np.uint8(1)
    elif array.dtype.kind == "U":
        codes = np.uint16([list(map(ord, text)) for text in array.ravel()])
        member, kind = parent.create_dataset(name, data=codes.T), "char"
    elif array.dtype.hasobject:
        member, kind = parent.create_dataset(name, data=references(array)), "cell"
    else:
        member, kind = parent.create_dataset(name, data=np.atleast_2d(array).T), "double"
    member.attrs["MATLAB_class"] = np.bytes_(kind)
    return member


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "field.mat"


@pytest.mark.parametrize("save", [savemat, save_73])
def test_both_formats_of_matlab_give_the_same_table(path, save):
    save(path, VARIABLES)
    assert set(read_header(path)) == {
        *("rig.time", "spare.time", "level", "metal", "gappy", "ragged", "wrapped", "letters"),
        *("load", "tag", "speed"),
    }
    names = ["rig.time", "spare/time", "rig.inner.level", "gappy", "runs.load", "wrapped", "speed"]
    assert_array_equal(
        read_columns(path, names).T,
        [[1, 2, 3], [7, 8, 9], [4, 5, 6], [1.5, np.nan, 3.5], [10, 20, 30], [1, 4, 9], [2, 4, 6]],
    )
    assert read_labels(path, "metal") == ["steel", "", "étain"]
    assert read_labels(path, "letters") == ["ab", "cd", "ef"]
    assert read_labels(path, "runs.tag") == ["a", "b", "c"]
    with pytest.raises(InputError, match="'nothing' holds an empty array"):
        read_columns(path, ["nothing"])
    with pytest.raises(InputError, match="Save one number or text per row"):
        read_columns(path, ["ragged"])


def test_the_handle_of_a_matlab_object_is_not_read_as_numbers(path):
    save_73(path, {"when": np.uint32([0xDD000000, 2, 1, 1, 1, 1]), "y": np.arange(6.0)})
    with h5py.File(path, "a") as file:
        file["when"].attrs.update(MATLAB_class=np.bytes_("datetime"), MATLAB_object_decode=3)
    with pytest.raises(InputError, match="object of class datetime"):
        read_columns(path, ["when", "y"])


def test_no_file_stays_open_and_no_integer_is_taken_for_a_gap(path):
    with h5py.File(path, "w") as file:
        file["counts"], file["y"] = np.uint16([1, 65535, 3]), [1.0, -5, 3]
        file["y"].attrs.update(valid_range=[0, 10], scale_factor=2)
    before = h5py.h5f.get_obj_count()
    assert_array_equal(read_columns(path, ["counts", "y"]).T, [[1, 65535, 3], [2, np.nan, 6]])
    with pytest.raises(InputError) as kept:
        read_columns(path, ["absent"])
    assert kept.traceback and h5py.h5f.get_obj_count() == before


def test_the_limit_holds_for_the_wanted_columns_together(path):
    with h5py.File(path, "w") as file:
        for name in "ab":
            file.create_dataset(name, (20_000_000,), "f8", compression="gzip")
        file.create_dataset("c", (2,), "f8", maxshape=(None,), chunks=(2**26,))
        file["small"] = [1, 2]
    assert read_columns(path, ["small"]).tolist() == [[1], [2]]
    for names in ["a", "b"], ["c"]:
        with pytest.raises(InputError, match="expands beyond the limit"):
            read_columns(path, names)
