import logging

import pytest

import hwsync
from hwsync.model.setup import Setup
from hwsync.recordings.raw_file import RawReader
from tests.support.simulated import simulated_table, small_nodes


@pytest.mark.parametrize("declared", [["A1", "B2"], ["B2"]])
def test_a_reference_is_left_out_only_if_no_aperture_is_calibrated(tmp_path, caplog, declared):
    table = simulated_table(small_nodes(2))
    for name in declared:
        table["apertures"][name]["calibrated"] = False
    with caplog.at_level(logging.WARNING):
        raw = hwsync.capture(Setup.model_validate(table), tmp_path / "raw.h5")
        hwsync.calibrate(raw, tmp_path / "snapshots.h5")
    assert not caplog.text
    with RawReader(raw) as reader:
        assert (reader.header.reference is None) == (len(declared) == 2)
