import numpy as np
import pytest

from hwsync.api.scenario import Scenario
from hwsync.model.errors import InputError
from hwsync.model.geometry import degrees_from_rotation
from hwsync.model.setup import Setup
from tests.support import equations as eq
from tests.support.plans import planned_table

RNG = np.random.default_rng


def likeness(channel, expected):
    """1 where two channels differ by a phase alone."""
    return abs(np.vdot(expected, channel)) / np.vdot(expected, expected).real


def test_channels_follow_the_equations_in_a_room_with_a_blocked_link():
    room = {"min_m": eq.ROOM_M[0].tolist(), "max_m": eq.ROOM_M[1].tolist()}
    nodes = eq.reference_nodes()
    scenario = Scenario(Setup.model_validate(planned_table(room=room, blocked=[["A1", "B3"]])))
    snapshot = scenario.snapshot(scenario.layout(RNG(0)), 100, RNG(0))
    assert len(snapshot.links) == 12
    assert len(scenario.line_of_sight_pairs(scenario.layout(RNG(0)))) == 10
    for link in snapshot.links:
        direct = {link.rx, link.tx} != {"A1", "B3"}
        expected = eq.room_channel(nodes[link.rx], nodes[link.tx], direct=direct)
        assert likeness(link.channel, expected) == pytest.approx(1, abs=2e-3)
        assert link.coarse_delay_s is None


def test_the_noise_has_the_power_that_the_snr_says():
    scenario = Scenario(Setup.model_validate(planned_table()))
    links = scenario.snapshot(scenario.layout(RNG(0)), -3, RNG(0)).links
    power = np.mean([np.abs(link.channel) ** 2 for link in links])
    assert power == pytest.approx(1 + 10**0.3, rel=0.03)


def test_links_between_radios_carry_a_coarse_delay():
    nodes = eq.reference_nodes()
    nodes["B2"].clock_offset_s = 1e-3
    table = planned_table(nodes)
    for name in "A1", "B2":
        table["apertures"][name]["radio"] = {"driver": "sim"}
    scenario = Scenario(Setup.model_validate(table))
    links = scenario.snapshot(scenario.layout(RNG(0)), 100, RNG(0)).links
    first, second = (link for link in links if link.coarse_delay_s is not None)
    assert (first.rx, second.rx) == ("A1", "B2")
    assert second.coarse_delay_s == pytest.approx(1e-3 + 2.708 / eq.C, abs=1e-9)
    restored = np.exp(-2j * np.pi * (eq.FREQUENCIES_HZ - eq.CARRIER_HZ) * second.coarse_delay_s)
    expected = eq.spherical_channel(nodes["B2"], nodes["A1"])
    assert likeness(second.channel * restored[:, None, None], expected) == pytest.approx(1)


def test_only_what_is_not_planned_is_drawn_and_front_arrays_face_their_peers():
    table = planned_table()
    del table["simulation"]["truth"]["B2"]["position_m"]
    del table["simulation"]["truth"]["B3"]["orientation_deg"]
    table["apertures"]["B3"]["pattern"] = "front"
    scenario = Scenario(Setup.model_validate(table))
    assert scenario.drawn == {"B2": ("position_m",), "B3": ("orientation_deg",)}
    layouts = [scenario.layout(RNG(seed)) for seed in range(30)]
    positions_m = np.array([layout["B2"].position_m for layout in layouts])
    assert (np.abs(positions_m) <= eq.BOX_M[1]).all()
    assert (np.ptp(positions_m, axis=0) > eq.BOX_M[1]).all()
    ahead = []
    for layout in layouts:
        assert degrees_from_rotation(layout["B2"].world_from_array) == pytest.approx([100, -15, 12])
        own = layout.pop("B3")
        assert own.position_m.tolist() == [1.3, 0.3, 0.45]
        ahead += [
            (it.position_m - own.position_m) @ own.world_from_array[:, 0] for it in layout.values()
        ]
    assert np.mean(np.array(ahead) > 0) > 0.9


def test_plans_that_cannot_be_simulated_are_refused():
    nowhere = planned_table() | {"prior": {}, "simulation": {}}
    crowded = planned_table()
    crowded["simulation"]["truth"]["B2"]["position_m"] = [1.3, 0.3, 0.45]
    anchors = planned_table({name: eq.reference_nodes()[name] for name in ("A1", "A4")})
    huge = planned_table() | {"pilots": {"bins": 4096}}
    for aperture in huge["apertures"].values():
        aperture["array"] = {"columns": 32, "rows": 32, "spacing_wavelengths": 0.5}
    for table, words in [
        (nowhere, r"where B2 will stand.*simulation.truth.B2"),
        (crowded, "B2 and B3 at the same position_m"),
        (anchors, "nothing to estimate"),
    ]:
        with pytest.raises(InputError, match=words):
            Scenario(Setup.model_validate(table)).layout(RNG(0))
    with pytest.raises(InputError, match="beyond the limits"):
        Scenario(Setup.model_validate(huge)).require_snapshot_fits()


def test_surveys_are_off_by_their_spread_and_level_arrays_stay_level():
    table = planned_table()
    spreads = {"position_std_m": 0.02, "orientation_std_deg": 1.0, "clock_offset_std_s": 1e-10}
    table["apertures"]["A1"] |= spreads
    table["simulation"]["truth"].pop("A1", None)
    table["apertures"]["B2"]["level"] = True
    del table["simulation"]["truth"]["B2"]["orientation_deg"]
    scenario = Scenario(Setup.model_validate(table))
    layouts = [scenario.layout(RNG(seed)) for seed in range(100)]
    surveyed = [layout["A1"] for layout in layouts]
    errors = [
        [
            it.position_m[0] + 2,
            degrees_from_rotation(it.world_from_array)[0] - 25,
            it.clock_offset_s,
        ]
        for it in surveyed
    ]
    rms = np.sqrt(np.mean(np.square(errors), axis=0))
    np.testing.assert_allclose(rms, list(spreads.values()), rtol=0.25)
    angles_deg = degrees_from_rotation(np.array([it["B2"].world_from_array for it in layouts]))
    np.testing.assert_allclose(angles_deg[:, 1:], 0, atol=1e-9)
    assert np.ptp(angles_deg[:, 0]) > 300


def test_an_uncalibrated_aperture_has_the_same_chains_on_all_its_links():
    nodes, table = eq.reference_nodes(), planned_table()
    table["apertures"]["B2"]["calibrated"] = False
    scenario = Scenario(Setup.model_validate(table))
    links = scenario.snapshot(scenario.layout(RNG(0)), 100, RNG(0)).links
    first, second, third = (
        link.channel / eq.spherical_channel(nodes["B2"], nodes[link.tx])
        for link in links
        if link.rx == "B2"
    )
    assert likeness(first, second) == pytest.approx(1, abs=1e-4)
    assert likeness(first, third) == pytest.approx(1, abs=1e-4)
    assert likeness(first, np.ones(first.shape)) < 0.5
