from pathlib import Path

import h5py
import numpy as np
import pytest

from hwsync.model.beam import Beam
from hwsync.model.errors import InputError
from hwsync.recordings.beam_file import read_beam, write_beam

VERSION_1 = Path(__file__).parent / "data" / "weights-v1.h5"
BEAM = Beam(
    np.array([0.5, -1.0, 0.25]),
    np.array([6.0e9, 6.1e9]),
    {"wall/2": np.array([[1, 1j, 0], [-1, -1j, 0]]), "A1": np.array([[1j], [1]])},
    {"wall/2": 1.5e-8, "A1": -2.0e-3},
    0.99,
    0.97,
    0.05,
    ("B3 is left out. It has no link.",),
)


def test_a_beam_comes_back_as_it_was_written(tmp_path):
    write_beam(tmp_path / "weights.h5", BEAM)
    beam = read_beam(tmp_path / "weights.h5")
    np.testing.assert_equal(vars(beam), vars(BEAM))
    assert list(beam.weights) == list(BEAM.weights)


def test_version_1_is_read_for_ever():
    np.testing.assert_equal(vars(read_beam(VERSION_1)), vars(BEAM))


def test_plain_h5py_reads_the_weights(tmp_path):
    write_beam(tmp_path / "weights.h5", BEAM)
    with h5py.File(tmp_path / "weights.h5") as file:
        assert file.attrs["format_version"] == 1
        np.testing.assert_array_equal(file["beam/weights/A1"], BEAM.weights["A1"])
        assert list(file["beam/weights/A1"].attrs["axes"]) == [b"frequency", b"element"]


def test_a_damaged_weight_is_noticed(tmp_path):
    content = bytearray(VERSION_1.read_bytes())
    content[content.index(BEAM.weights["wall/2"].tobytes()) + 7] ^= 1
    (tmp_path / "weights.h5").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_beam(tmp_path / "weights.h5")
