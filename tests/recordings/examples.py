"""Small, seeded contents for each kind of file, and a comparison that misses no field."""

import dataclasses

import numpy as np

from hwsync.model.chains import Calibration, Chains
from hwsync.model.geometry import State
from hwsync.model.pilots import PilotPlan
from hwsync.model.raw import RawHeader, RawSnapshot, Reception
from hwsync.model.results import (
    Alternative,
    ApertureEstimate,
    Iteration,
    LinkFit,
    SnapshotEstimate,
)
from hwsync.model.setup_file import parse_setup
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.raw_file import RawReader, RawWriter
from hwsync.recordings.result_file import ResultReader, ResultWriter
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter

SETUP_TEXT = """carrier_hz = 6e9

[prior]
position_min_m = [-2.5, -2.5, -1.0]
position_max_m = [2.5, 2.5, 1.0]

[apertures.A]
array = { columns = 2, rows = 1, spacing_wavelengths = 0.5 }
position_m = [0.0, 0.0, 0.0]
orientation_deg = [10.0, 0.0, 0.0]
clock_offset_s = 0.0

[apertures.B]
array = { elements_m = [[0.0, 0.0, 0.0], [0.0, 0.02, 0.0], [0.0, 0.0, 0.02]] }
pattern = "isotropic"
"""
SETUP = parse_setup(SETUP_TEXT, "the example")
FREQUENCIES_HZ = 6e9 + 50e6 * np.arange(-2, 3)


def counts(seed, *shape):
    """Distinct-looking integers from plain arithmetic, which no library version can change."""
    return ((np.arange(np.prod(shape), dtype=int) + 31 * seed + 7) ** 2 * 7919 % 65521).reshape(
        shape
    ) - 32760


def waves(seed, *shape):
    return (counts(seed, *shape) + 1j * counts(seed + 1000, *shape)) / 2**15


def truth(index):
    return {"B": State(np.array([1.0, index, 0.5]), np.eye(3)[[1, 2, 0]], 1e-9, -0.5)}


def snapshot(index):
    """Snapshot 1 lacks a link."""
    forward = Link("A", "B", waves(index, 5, 2, 3).astype("c8"), 3e-8, snr_db=12.5)
    back = Link("B", "A", waves(index + 50, 5, 3, 2), None, False, valid=False, flags=("a", "b c"))
    links = (forward,) if index == 1 else (forward, back)
    return Snapshot(FREQUENCIES_HZ, links, 0.05 * index, "no reference" if index % 2 else None)


def raw_snapshot(index):
    def reception(rx, tx, shape, flags=()):
        samples = counts(index + shape[0], *shape, 2).astype(np.int16)
        return Reception(rx, tx, 0, 1, 2, 2**60 + index, -(2**60) - 1, 0.25, 1e-6, samples, flags)

    receptions = (
        reception("A", "B", (2, 64)),
        reception("B", "A", (3, 0), ("timeout", "retried")),
        reception("B", "A", (3, 32), ("clipped",)),
    )
    return RawSnapshot(0.05 * index, "f00d", receptions)


def settings():
    return {"B": {"driver": "sim", "gain_db": 3.5, "pps": True, "rx/tx": 2}, "A": {"driver": "iio"}}


def raw_header():
    waveform = waves(0, 32).astype("c8")
    plan = PilotPlan(
        4e8, 4e8, waveform, np.array([0, 9, 20]), 8, 1, np.array([6e9]), FREQUENCIES_HZ
    )
    return RawHeader(
        plan, 1.8e9, settings(), raw_snapshot(99), {"A": waves(1, 1, 6, 2)}, {"A": 2e-9}
    )


def calibration():
    def chains(seed, ports):
        response = waves(seed, 1, 6, ports)
        response[..., 1] = np.nan
        return Chains(response, 1e-9 * seed, waves(seed, 1, ports) / 100, -31.5)

    tx, rx = ({"B": chains(s, 3), "A": chains(s + 1, 2)} for s in (1, 3))
    points_hz = np.linspace(5.9e9, 6.1e9, 6)[None]
    return Calibration(points_hz, tx, rx, "cable", True, 1.8e9, "f00d", settings())


def estimate(index):
    aperture = ApertureEstimate(
        "undetermined",
        np.array([1.0, index, 0.25]),
        None,
        2e-9,
        np.diag([1e-6, 4e-6, 9e-6, 1, 1, 1, 1e-24]),
        reason="Add a link, or survey it.",
        alternatives=(Alternative(np.ones(3), np.array([5.0, 6, 7]), None, 0.5),),
    )
    return SnapshotEstimate(
        {"B": aperture},
        (LinkFit("A", "B", "used", 10.0, 0.9, 2), LinkFit("B", "A", "unused")),
        0.05 * index,
        ("A note.",),
        history=(Iteration("particles", 12.0, {"B": np.arange(7.0)}, {"B": 0.1}),),
    )


def raw_writer(path, setup, **options):
    return RawWriter(path, setup, raw_header(), **options)


KINDS = {
    "raw": (raw_writer, RawReader, raw_snapshot),
    "snapshots": (SnapshotWriter, SnapshotReader, snapshot),
    "results": (ResultWriter, ResultReader, estimate),
}


def write(kind, path, count=3, **options):
    writer, _, make = KINDS[kind]
    with writer(path, SETUP, **options) as out:
        for index in range(len(out), count):
            out.append(make(index), truth(index))
    return path


def channel_arrays(count=3):
    return {
        "frequencies_hz": FREQUENCIES_HZ,
        "time_s": 0.5 * np.arange(count),
        "A_from_B": waves(1, count, 5, 2, 3),
        "B_from_A": waves(2, count, 5, 3, 2).astype("c8"),
    }


def assert_same(found, expected):
    assert type(found) is type(expected) or isinstance(expected, np.generic), (found, expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, tuple | list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray | float):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert found == expected


def flip(path, stored):
    """Flip a bit in the middle of where the file holds the array `stored`."""
    data = bytearray(path.read_bytes())
    data[data.index(stored.tobytes()) + stored.nbytes // 2] ^= 4
    path.write_bytes(data)
