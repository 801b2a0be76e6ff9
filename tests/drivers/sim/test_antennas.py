"""Simulated antennas and the walk, against channels from the wires' currents."""

import itertools
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest

import hwsync
from hwsync.api.scenario import Scenario
from hwsync.drivers.sim.medium import Medium
from hwsync.drivers.sim.response import air_response
from hwsync.drivers.sim.scene import Scene
from hwsync.model.built_array import BuiltArray, Paths, build_array
from hwsync.model.errors import InputError
from hwsync.model.geometry import State, degrees_from_rotation
from hwsync.model.setup import Setup
from hwsync.model.simulation import Room
from hwsync.recordings.antenna_files import load_setup, with_antenna_data
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.support import antennas as an
from tests.support import equations as eq
from tests.support.simulated import ROOM, simulated_table, small_nodes, whole_channel

RNG = np.random.default_rng
EXACT = {"gain_std_db": 0, "phase_std_deg": 0, "place_std_wavelengths": 0, "coupling_std": 0}


def misfit_db(got, expected):
    """Up to a complex factor."""
    left = got - expected * np.vdot(expected, got) / np.vdot(expected, expected)
    return 20 * np.log10(np.linalg.norm(left) / np.linalg.norm(got))


def lab(folder, design, **simulation):
    nodes = an.with_antennas(small_nodes(), design, 2, built=False)
    antenna = {"patterns": an.array(design, 2).write_patterns(folder / "p.npz")} | EXACT
    return nodes, simulated_table(nodes, simulation={"room": ROOM, "antenna": antenna} | simulation)


@pytest.mark.parametrize("design", ["slanted", "horizontal"])
def test_planned_channels_are_polarised_as_the_equations_say(tmp_path, design):
    nodes, table = lab(tmp_path, design, blocked=[["A1", "B3"]])
    scenario = Scenario(Setup.model_validate(table))
    snapshot = scenario.snapshot(scenario.layout(RNG(0)), 120, RNG(0))
    for link in snapshot.links:
        direct = {link.rx, link.tx} != {"A1", "B3"}
        expected = an.room_channel(nodes[link.rx], nodes[link.tx], direct=direct)
        assert misfit_db(whole_channel(snapshot, link), expected) < -45


def test_uncalibrated_radios_on_a_walk_need_no_reference(tmp_path):
    nodes, table = lab(tmp_path, "slanted", snr_db=45, walk={"snapshots": 2})
    for aperture in table["apertures"].values():
        aperture |= {"calibrated": False, "pattern": "front"}
    setup = with_antenna_data(Setup.model_validate(table | {"reference": {"kind": "none"}}))
    raw = hwsync.capture(setup, tmp_path / "raw.h5", snapshots=3)
    hwsync.calibrate(raw, tmp_path / "snapshots.h5")
    for name, port in Medium(setup).ports.items():
        sides = port.tx_flaws, port.rx_flaws
        nodes[name].chains = [each.gain for each in sides], [each.delay_s for each in sides]
    places_m = []
    with SnapshotReader(tmp_path / "snapshots.h5") as reader:
        for index in range(3):
            snapshot, truth = reader.read(index), reader.truth(index)
            places_m.append(truth["B2"].position_m)
            there = {
                name: replace(
                    nodes[name],
                    position_m=state.position_m,
                    orientation_deg=degrees_from_rotation(state.world_from_array),
                )
                for name, state in truth.items()
            }
            got = np.array([whole_channel(snapshot, link) for link in snapshot.links])
            expected = np.array([an.room_channel(there[k.rx], there[k.tx]) for k in snapshot.links])
            assert misfit_db(got, expected) < -35
    assert np.linalg.norm(np.diff(places_m, axis=0), axis=1).min() > 0.2
    np.testing.assert_array_equal(places_m[2], nodes["B2"].position_m)


def test_a_walk_is_varied_and_keeps_to_what_is_declared():
    setup = load_setup(resources.files("hwsync.api") / "walk.toml")
    table = setup.model_dump(exclude_none=True)
    height = {"position_min_m": [-2.5, -2.5, 0.3], "position_max_m": [2.5, 2.5, 0.3]}
    table["apertures"]["B3"] |= {"level": True, "prior": height}
    scene, stops = Scene(Setup.model_validate(table)), []
    for snapshot in [*range(20), 7]:
        scene.go_to(snapshot)
        stops.append({name: scene.pose(name, 0.0) for name in setup.apertures})
    np.testing.assert_array_equal(stops[7]["B2"].position_m, stops[-1]["B2"].position_m)
    assert (np.ptp([stop["B2"].position_m for stop in stops], axis=0) > [2, 2, 1]).all()
    for stop in stops:
        assert stop["A1"].position_m.tolist() == [-2.0, -1.2, 0.7]
        assert stop["B3"].position_m[2] == 0.3
        assert stop["B3"].world_from_array[2, 2] == pytest.approx(1)
        for one, other in itertools.permutations(stop, 2):
            towards = stop[other].position_m - stop[one].position_m
            assert np.linalg.norm(towards) >= 1.2
            assert one[0] == "B" or towards @ stop[one].world_from_array[:, 0] > 0


def test_a_walk_needs_bounds():
    table = simulated_table(small_nodes(), simulation={"walk": {}}) | {"prior": {}}
    with pytest.raises(InputError, match="where B2 may go"):
        Medium(Setup.model_validate(table))


@pytest.mark.parametrize(
    ("columns", "rows", "carrier_hz"), [(4, 4, 6e9), (8, 3, 28e9), (1, 1, 1e9)]
)
def test_the_built_in_design_looks_ahead_and_each_copy_differs(columns, rows, carrier_hz):
    aperture = {"array": {"columns": columns, "rows": rows, "spacing_wavelengths": 0.5}}
    table = {"carrier_hz": carrier_hz, "apertures": {"A": aperture}}
    setup = Setup.model_validate(table | {"simulation": {"antenna": {"built_in": "dipoles"}}})

    def channel(seed, orientation_deg):
        ends = [build_array(setup, "A", RNG([seed, end])) for end in range(2)]
        away = State(np.array([3e10 / carrier_hz, 0, 0]), eq.rotation(orientation_deg))
        paths = Paths(ends[0], State(np.zeros(3), np.eye(3)), ends[1], away)
        return paths.channel(carrier_hz * np.array([0.98, 1, 1.02]))

    def level(*arguments):
        return np.sqrt(np.mean(np.abs(channel(*arguments)) ** 2))

    assert 0.6 < level(0, [180, 0, 0]) < 1.1
    assert level(0, [0, 0, 0]) < 0.2
    assert level(0, [180, 0, 90]) < 0.01
    first, second = (channel(seed, [180, 0, 0]) for seed in range(2))
    assert 0.005 < np.linalg.norm(first - second) / np.linalg.norm(first) < 0.1


@pytest.mark.parametrize("room", [None, Room(**ROOM)])
@pytest.mark.parametrize(("size", "spacing"), [(700, 0.5), (4400, 0.5), (1001, 12)])
def test_knots_carry_the_response_on_every_tone(room, size, spacing):
    rx, tx = (replace(node, elements_m=eq.grid(3, 2, spacing)) for node in small_nodes(2).values())
    ends = [
        part
        for node in (rx, tx)
        for part in (
            BuiltArray(node.elements_m),
            State(node.position_m, eq.rotation(node.orientation_deg)),
        )
    ]
    paths, tones_hz = Paths(*ends, room), eq.CARRIER_HZ + np.linspace(-333e6, 333e6, size)
    sent = RNG(0).standard_normal((4, size, 2)).astype(np.float32).view(np.complex64)[..., 0]
    response = air_response(paths, np.arange(6), np.array([5, 0, -1, 2]), tones_hz, False)
    exact = paths.channel(tones_hz)[:, :, [5, 0, 0, 2]] * [1, 1, 0, 1]
    expected = np.einsum("frt,tf->rf", exact, sent)
    assert np.linalg.norm(response.apply(sent) - expected) < 1e-4 * np.linalg.norm(expected)
