import numpy as np
import pytest
import tomli_w

from hwsync.api.live import open_live
from hwsync.model.errors import InputError
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.support import equations
from tests.support.simulated import (
    assert_links_match,
    moved,
    simulated_setup,
    simulated_table,
    small_nodes,
)


@pytest.fixture
def run(hwsync_cli, tmp_path, monkeypatch):
    """Runs a command line beside lab.toml, and bare.toml, which has no reference."""
    monkeypatch.chdir(tmp_path)
    table = simulated_table(
        small_nodes(), truth={"B2": {"clock_drift_ppm": 1}}, simulation={"snr_db": 30}
    )
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(table))
    (tmp_path / "bare.toml").write_text(tomli_w.dumps(table | {"reference": {"kind": "none"}}))

    def run(line, status=0):
        result = hwsync_cli(*line.split())
        assert result.exit_code == status, result.stderr
        return result

    return run


def samples(path):
    with RawReader(path) as reader:
        snapshots = [reader.header.reference, *map(reader.read, range(len(reader)))]
    return [(raw.time_s, [each.samples.tobytes() for each in raw.receptions]) for raw in snapshots]


def assert_file_matches(path, count):
    with SnapshotReader(path) as reader:
        assert len(reader) == count
        for index in range(count):
            assert_links_match(reader.read(index), moved(small_nodes(), reader.truth(index)))


def test_capture_then_calibrate_needs_no_flags(run):
    run("capture lab.toml -o raw.h5 --snapshots 2")
    run("calibrate raw.h5 -o snapshots.h5")
    assert_file_matches("snapshots.h5", 2)


def test_the_seed_decides_the_samples_also_across_a_resume(run):
    run("capture lab.toml -o whole.h5 --snapshots 3 --seed 4")
    run("capture lab.toml -o parts.h5 --snapshots 2 --seed 4")
    run("capture lab.toml -o parts.h5 --snapshots 3 --seed 4 --resume")
    assert samples("parts.h5") == samples("whole.h5")
    assert "--force" in run("capture lab.toml -o parts.h5", status=2).stderr
    run("capture lab.toml -o parts.h5 --seed 5 --force")
    assert samples("parts.h5")[1] != samples("whole.h5")[1]


def test_a_stored_calibration_serves_a_capture_without_a_reference(run):
    run("capture lab.toml -o bench.h5")
    assert "residual" in run("solve bench.h5 -o chains.h5").stdout
    run("capture bare.toml -o raw.h5")
    assert "no reference round" in run("solve raw.h5 -o none.h5", status=2).stderr
    assert "no reference measurement" in run("calibrate raw.h5 -o rough.h5").stderr
    run("calibrate raw.h5 -o snapshots.h5 --calibration chains.h5")
    assert_file_matches("snapshots.h5", 1)


def test_weights_sent_at_once_add_up_as_the_channels_say():
    nodes, rng = small_nodes(), np.random.default_rng(0)
    nodes["B2"].clock_offset_s, nodes["B2"].phase_offset_rad = 3.21e-4, 1.0
    nodes["B3"].clock_offset_s, nodes["B3"].phase_offset_rad = -0.7, -2.0
    setup = simulated_setup(
        nodes, capture={"common_frequency_reference": True}, simulation={"snr_db": 30}
    )
    weights = {name: 50 * np.exp(2j * np.pi * rng.random((10, 4))) for name in ("A1", "B2")}
    expected = sum(
        np.einsum("frt,ft->fr", equations.spherical_channel(nodes["B3"], nodes[name]), each)
        for name, each in weights.items()
    )
    with open_live(setup) as live:
        next(live.snapshots())
        np.testing.assert_allclose(live.send_weights(weights, "B3"), expected, atol=2)
        with pytest.raises(InputError, match=r"shape \(10, 4\), not \(4, 10\)"):
            live.send_weights({"A1": weights["A1"].T}, "B3")
