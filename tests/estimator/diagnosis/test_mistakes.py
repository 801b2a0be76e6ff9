"""The usual mistakes are named with a remedy that works, and sound input is left alone."""

import re
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import hwsync
from hwsync.cli.main import cli
from hwsync.estimator.diagnosis import channels, geometry
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import mistakes as mk

UNPROVABLE = "zeros in null bins", "spacing, one link", "compass, two circles"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def outcomes(case, count):
    draws = (case.draw(np.random.default_rng(seed)) for seed in range(count))
    return [mk.outcome(case, draw, draw.estimate()) for draw in draws]


@pytest.mark.parametrize("name", [name for name in mk.MISTAKES if name not in UNPROVABLE])
def test_a_mistake_is_named(name):
    count = 1 if name.startswith(("lab", "room")) else 3
    found = outcomes(mk.MISTAKES[name], count)
    assert found.count("named") > count / 2
    assert "silent" not in found


@pytest.mark.parametrize("name", UNPROVABLE)
def test_what_the_data_cannot_show_is_not_passed_in_silence(name):
    assert set(outcomes(mk.MISTAKES[name], 5)) <= {"named", "right", "unchecked"}


@pytest.mark.parametrize("name", mk.SOUND)
def test_sound_input_is_not_accused(name):
    assert "misnamed" not in outcomes(mk.SOUND[name], 1 if "lab" in name else 4)


@pytest.mark.parametrize(
    "name",
    ["FFT order", "sub-band rotation", "I and Q swapped", "garbage in null bins", "packet timing"],
)
def test_the_option_that_is_named_mends_the_data(name, tmp_path):
    draw = mk.MISTAKES[name].draw(np.random.default_rng(1))
    ((agent, spoilt),) = draw.estimate().apertures.items()
    assert spoilt.status == "poor_fit"
    truth_m = draw.nodes[agent].position_m
    if spoilt.position_m is not None:  # nothing was mended unasked
        assert not np.linalg.norm(spoilt.position_m - truth_m) < 0.05
    options = re.search(r"mport with (--[a-z-]+(?: \d[\d,=-]*\d)?)", spoilt.reason)[1]

    np.savez(source := tmp_path / "channels.npz", **draw.arrays())
    hwsync.save_setup(draw.setup, setup := tmp_path / "setup.toml")
    command = ["import", str(source), "--setup", str(setup), "-o", str(tmp_path / "s.h5")]
    assert CliRunner().invoke(cli, [*command, *shlex.split(options)]).exit_code == 0
    result = hwsync.estimate(tmp_path / "s.h5")[0]
    assert np.linalg.norm(result.apertures[agent].position_m - truth_m) < 0.05
    assert not re.search(mk.ACCUSATION, mk.words_of(result))


def test_the_elements_are_named_by_their_numbers_though_one_is_dead(rng):
    draw = mk.lab(rng)
    order, gains = np.arange(16), np.ones(16)
    order[[3, 9]], gains[1] = (9, 3), np.nan
    draw.change_elements("A2", order, gains)
    for estimate in draw.estimate().apertures.values():
        assert estimate.status == "poor_fit"
        assert estimate.reason.startswith("Elements 3 and 9 of A2 seem to be swapped")


def test_a_swap_that_nearly_mirrors_the_bearing_is_named(rng):
    # At a phase step near 120 degrees, the middle two of four look like the opposite bearing.
    nodes = {"base": mk.anchor([0, 0, 0], 0, mk.grid(4, 1)), "probe": mk.tag([3, 2.95, 0])}
    draw = mk.measure(rng, nodes, 5.5e9, mk.WIFI_HZ, [[0.5, -6, 0], [8, 6, 0]], 20)
    draw.change_elements("base", [0, 2, 1, 3])
    assert "1 and 2" in draw.estimate().apertures["probe"].reason


def test_a_shift_in_the_receiver_alone_is_measured(rng):
    draw = mk.lab(rng)
    for (rx, _), channel in draw.channels.items():
        channel[:, 6] *= np.exp(1j * np.radians(-70 * (rx == "B2")))
    reason = draw.estimate().apertures["B2"].reason
    assert int(re.search(r"element 6 of B2 seems to be off by (-\d+) deg", reason)[1]) in range(
        -74, -66
    )


def test_several_phase_steps_are_all_listed(rng):
    draw = mk.bench(rng)
    draw.change_bins(lambda channel: channel * np.repeat([1, -1j, -1j, 1], 16)[:, None, None])
    steps = re.findall(r"--phase-step (\d+)=(-?\d+)", draw.estimate().apertures["probe"].reason)
    assert np.array(steps, float) == pytest.approx(
        np.array([[5479375e3, -90], [5519375e3, 90]]), abs=4
    )


def test_the_spacing_is_measured(rng):
    draw = mk.lab(rng)
    for each in draw.setup["apertures"].values():
        each["array"] = {"columns": 4, "rows": 4, "spacing_wavelengths": 0.6}
    ratio = re.search(r"spacing is ([\d.]+) times", draw.estimate().apertures["B1"].reason)[1]
    assert float(ratio) == pytest.approx(0.5 / 0.6, abs=0.02)


@pytest.mark.parametrize("mode", ["track", "static", "coherent"])
@pytest.mark.parametrize("name", ["lab: conjugate", "flipped element, line"])
def test_every_mode_names_it(name, mode):
    case = mk.MISTAKES[name]
    draw = case.draw(np.random.default_rng(0))
    draw.change_bins(lambda channel: np.array([channel] * 2))
    for result in hwsync.estimate(draw.arrays(), setup=draw.setup, **{mode: True}):
        estimate = result.apertures["B1" if "lab" in name else "probe"]
        assert estimate.status == "poor_fit"
        assert re.search(case.words, estimate.reason)


def test_two_bearings_have_no_cross_check_three_have_one_and_four_ranges_enough(rng):
    assert "Nothing cross-checks the position of fox" in mk.two_circles(rng).estimate().notes[0]
    assert "Only one link cross-checks the position of fox" in mk.circles(rng).estimate().notes[0]
    assert not mk.ranging(rng).estimate().notes


def test_a_position_without_a_cross_check_does_not_hide_one_with_a_single_one(rng):
    nodes = mk.circles(rng).nodes | {"owl": mk.tag([2.0, 3.0, 0])}
    pairs = [(f"S{n}", name) for name, count in (("fox", 3), ("owl", 2)) for n in range(count)]
    box_m, tone_hz = [[-20, -20, 0], [20, 20, 0]], np.array([433.92e6])
    draw = mk.measure(rng, nodes, tone_hz[0], tone_hz, box_m, 30, pairs=pairs, pattern="isotropic")
    note = draw.estimate().notes[0]
    assert "Nothing cross-checks the position of owl:" in note
    assert "Only one link cross-checks the position of fox," in note


def test_anchors_many_wraps_apart_are_noted_but_not_accused(rng):
    nodes = {f"U{n}": mk.anchor([400 * (n % 2), 300 * (n // 2), 0], 0, mk.POINT) for n in range(4)}
    nodes["tag"] = mk.tag([130, 110, 0])
    bins_hz = 6.5e9 + 7.8e6 * np.arange(-32, 32)
    result = mk.measure(rng, nodes, 6.5e9, bins_hz, [[128, 108, 0], [132, 112, 0]], 20).estimate()
    assert result.ok
    assert not result.notes
    result = mk.measure(rng, nodes, 6.5e9, bins_hz, [[0, 0, 0], [400, 300, 0]], 20).estimate()
    assert not result.ok or "many delay wraps" in result.notes[-1]
    assert not re.search(mk.ACCUSATION, mk.words_of(result))


def test_packet_timing_is_named_among_large_arrays(rng):
    draw = mk.lab(rng)
    mk.time_each_packet(draw, rng)
    assert "--angles-only" in draw.estimate().apertures["B1"].reason


def test_a_clean_snapshot_is_not_examined_and_a_room_is_not_searched_again(rng, monkeypatch):
    monkeypatch.setattr(geometry, "_subgraph", None)
    assert mk.lab_room(rng).estimate().ok
    monkeypatch.setattr(channels, "observe", None)
    assert mk.lab(rng).estimate().ok


def test_in_a_network_only_the_neighbours_of_a_mistake_are_spoilt(rng):
    nodes, pairs, box_m = es.corridor(24, rng)
    links = eq.noisy_channels(nodes, rng, pairs=pairs)
    draw = mk.Draw(nodes, eq.setup_table(nodes, box_m=box_m), eq.FREQUENCIES_HZ, links)
    draw.change_elements("N20", gains=np.where(np.arange(16) == 5, -1, 1))
    estimates = draw.estimate().apertures
    named = {name for name, each in estimates.items() if "Element 5 of N20" in (each.reason or "")}
    assert named == {"N20"} | {tx for rx, tx in pairs if rx == "N20"}
