"""Against files that MATLAB itself saved, which SciPy ships for its own tests."""

import contextlib
import functools
import operator
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from hwsync.model.errors import InputError
from hwsync.recordings.matlab import open_matlab
from hwsync.recordings.stored_array import Scratch
from hwsync.recordings.variables import pick_variables
from tests.recordings.examples import waves
from tests.recordings.matlab_files import save_v7

FOLDER = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
needs_files = pytest.mark.skipif(not FOLDER.is_dir(), reason="this SciPy has no test data")


def numbers_in(path, folder):
    with contextlib.closing(Scratch(folder)) as scratch, open_matlab(path, scratch) as arrays:
        return {
            name: array.read(0, slice(None))
            for name, array in arrays.items()
            if not array.dtype.hasobject and 0 not in array.shape
        }


@needs_files
def test_v6_and_v7_read_as_scipy_reads_them(tmp_path):
    compared = 0
    for path in FOLDER.glob("test*_[5-7].*.mat"):
        if "hdf5" not in path.name:
            kinds = {name: kind for name, _, kind in scipy.io.whosmat(path)}
            expected = scipy.io.loadmat(path)
            found = numbers_in(path, tmp_path)
            assert set(found) == {name for name in kinds if kinds[name] == "double"}, path
            for name, values in found.items():
                np.testing.assert_array_equal(values, expected[name])
                compared += 1
    assert compared > 20


@needs_files
def test_v73(tmp_path):
    found = numbers_in(FOLDER / "testhdf5_7.4_GLNX86.mat", tmp_path)
    np.testing.assert_allclose(found["testdouble"], [np.arange(9) * np.pi / 4])


def test_a_long_compressed_variable_is_whole_or_refused(tmp_path):
    path, values = tmp_path / "a.mat", waves(0, 101, 333).astype("c8")
    save_v7(path, {"x": values, "zeros": np.zeros((300, 300))})
    found = numbers_in(path, tmp_path)
    np.testing.assert_array_equal(found["x"], values, strict=True)
    np.testing.assert_array_equal(found["zeros"], np.zeros((300, 300)), strict=True)
    data = bytearray(path.read_bytes())
    data[135 + int.from_bytes(data[132:136], "little")] ^= 1  # the first variable's checksum
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        numbers_in(path, tmp_path)


@needs_files
@pytest.mark.parametrize("version", ["6.1_SOL2", "7.4_GLNX86"])
@pytest.mark.parametrize(
    ("name", "path", "steps"),
    [
        ("teststruct", ".complexfield", ["complexfield", (0, 0)]),
        ("teststructnest", ".one", ["one", (0, 0)]),
        ("teststructarr", ".two{1}", ["two", (0, 0)]),
        ("testcell", "{4}", [(0, 3)]),
        ("testcellnest", "{2}{3}{2}", [(0, 1), (0, 2), (0, 1)]),
    ],
)
def test_structs_and_cells_read_as_scipy_reads_them(tmp_path, version, name, path, steps):
    file = FOLDER / f"{name}_{version}.mat"
    expected = functools.reduce(operator.getitem, steps, scipy.io.loadmat(file)[name])
    with contextlib.closing(Scratch(tmp_path)) as scratch, open_matlab(file, scratch) as arrays:
        found = pick_variables(arrays, {"time_s": name + path}, False, file.name)["time_s"]
        np.testing.assert_array_equal(found.read(0, slice(None)), expected)
