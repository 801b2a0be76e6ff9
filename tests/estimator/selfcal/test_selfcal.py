"""Self-calibration recovers what was planted, and later estimates are right and honest."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import hwsync
from hwsync.estimator.selfcal import passes
from tests.support import antennas as an
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import walks


@dataclass
class Lab:
    """The reference arrays in free space, with chains that are not calibrated."""

    rng: np.random.Generator
    nodes: dict

    def __post_init__(self):
        self.chains = {name: an.random_chains(16, self.rng) for name in self.nodes}
        self.table = eq.setup_table(self.nodes, "front")
        for aperture in self.table["apertures"].values():
            aperture["calibrated"] = False

    def record(self, count):
        walk = walks.walk(self.nodes, self.rng, count, 15.0, 0.0, self.chains)
        truths, channels = zip(*walk, strict=True)
        return [walks.with_chain_clocks(t, self.chains) for t in truths], walks.as_arrays(channels)

    def check(self, model, within_m, **options):
        truths, later = self.record(3)
        estimates = hwsync.estimate(later, setup=self.table, model=model, **options)
        for estimate, nodes in zip(estimates, truths, strict=True):
            es.assert_right(estimate, nodes, within_m)
        return estimates


def new_lab(seed):
    return Lab(np.random.default_rng(seed), eq.reference_nodes())


@pytest.fixture(scope="module")
def calibrated():
    lab = new_lab(1)
    return lab, hwsync.selfcal(lab.record(10)[1], setup=lab.table)


def test_the_chains_are_recovered(calibrated):
    lab, model = calibrated
    for name, (gains, delays_s) in lab.chains.items():
        found = model.apertures[name].chains[::-1]  # the test's chains send first
        for apart, tolerance in (
            (found[:, 0].real - np.log(np.abs(gains)), 0.02),
            (-found[:, 1].imag / (np.pi * np.ptp(eq.FREQUENCIES_HZ)) - delays_s, 2e-11),
        ):
            assert apart.std(axis=1).max() < tolerance


def test_later_poses_and_clocks_are_right(calibrated):
    lab, model = calibrated
    lab.check(model, 0.01)
    assert model.held_out.snapshots == 2
    assert model.held_out.chi_squared < 3


def test_the_model_lets_the_carrier_phase_fix_its_integers(calibrated):
    lab, model = calibrated
    assert all(each.coherent for each in lab.check(model, 0.01, coherent=True))


def test_one_faint_pair_does_not_keep_the_others_from_being_fixed(calibrated):
    lab, model = calibrated
    rng = np.random.default_rng(9)
    [(nodes, channels)] = walks.walk(lab.nodes, rng, 1, 15.0, 0.0, lab.chains)
    for pair in ("B2", "B3"), ("B3", "B2"):
        # Faint, and a quarter cycle off, which no whole cycles can mend.
        channels[pair] = walks.noisy(1j * channels[pair], rng, 20.0)
    [estimate] = hwsync.estimate(
        walks.as_arrays([channels]), setup=lab.table, model=model, coherent=True
    )
    assert estimate.coherent
    es.assert_right(estimate, walks.with_chain_clocks(nodes, lab.chains), 0.01)


def test_a_static_scene_averages_the_noise_but_not_the_models_error(calibrated):
    lab, model = calibrated
    rng, spreads_m = np.random.default_rng(10), []
    snapshots = [
        walks.chained(eq.noisy_channels(lab.nodes, rng, 15.0, eq.spherical_channel), lab.chains)
        for _ in range(25)
    ]
    for count in 1, 25:
        arrays = walks.as_arrays(snapshots[:count])
        [estimate] = hwsync.estimate(arrays, setup=lab.table, model=model, static=True)
        es.assert_right(estimate, walks.with_chain_clocks(lab.nodes, lab.chains), 0.01)
        spreads_m.append(es.spreads(estimate.apertures["B2"].covariance)[0])
    assert 1.5 / np.sqrt(25) < spreads_m[1] / spreads_m[0] < 0.9


def test_one_source_at_boresight_calibrates_the_bearings(tmp_path):
    rng, point = np.random.default_rng(11), np.zeros((1, 3))
    array = eq.Node([0, 0, 0], [0, 0, 0], known=eq.ANCHOR)
    source = eq.Node([2, 0, 0], [0, 0, 0], known=("clock_offset_s",), elements_m=point)
    chains = {"array": an.random_chains(16, rng), "source": (np.ones((2, 1)), np.zeros((2, 1)))}
    table = eq.setup_table({"array": array, "source": source})
    table["apertures"]["array"] |= {"calibrated": False, "pattern": "front"}

    def recorded(position_m):
        nodes = {"array": array, "source": replace(source, position_m=position_m)}
        channels = eq.noisy_channels(nodes, rng, 30, eq.spherical_channel, [("array", "source")])
        return walks.as_arrays([walks.chained(channels, chains)])

    walks.write_poses(tmp_path / "poses.csv", "source", [source.position_m])
    model = hwsync.selfcal(recorded(source.position_m), setup=table, known=tmp_path / "poses.csv")
    [estimate] = hwsync.estimate(
        recorded(elsewhere_m := [1.5, 1.0, -0.5]), setup=table, model=model
    )
    expected_deg = np.degrees([np.arctan2(1.0, 1.5), np.arctan2(-0.5, np.hypot(1.0, 1.5))])
    assert estimate.links[0].arrival_deg == pytest.approx(expected_deg, abs=0.3)
    assert np.linalg.norm(estimate.apertures["source"].position_m - elsewhere_m) < 0.02


def test_mutual_impedances_are_recovered(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_PASSES", 2)
    rng, nodes = np.random.default_rng(12), eq.reference_nodes()
    apart = np.linalg.norm(eq.grid()[:, None] - eq.grid(), axis=2) * eq.CARRIER_HZ / eq.C
    mutual = 0.1 * np.exp(-2j * np.pi * apart + 1j) * (apart > 0) / np.maximum(apart, 0.5)
    coupling = np.linalg.inv(np.eye(16) + mutual)
    snapshots = [
        {pair: walks.noisy(coupling @ each @ coupling.T, rng, 1e-2) for pair, each in clean.items()}
        for _, clean in walks.walk(nodes, rng, 3, np.inf, 0.0)
    ]
    model = hwsync.selfcal(walks.as_arrays(snapshots), setup=eq.setup_table(nodes, "front"))
    [antenna] = model.antennas.values()
    assert np.abs(antenna.coupling[0] - mutual).max() < 0.04


def test_without_a_model_no_pose_is_given(calibrated):
    lab, _ = calibrated
    [estimate] = hwsync.estimate(lab.record(1)[1], setup=lab.table)
    for aperture in estimate.apertures.values():
        assert aperture.status == "undetermined"
        assert "selfcal" in aperture.reason


def test_after_a_restart_only_the_chains_are_learnt_again(calibrated):
    _, old = calibrated
    lab = new_lab(2)
    [stale] = hwsync.estimate(lab.record(1)[1], setup=lab.table, model=old)
    assert not any(each.status == "ok" for each in stale.apertures.values())
    model = hwsync.selfcal(lab.record(4)[1], setup=lab.table, model=old)
    for name, antenna in old.antennas.items():
        assert np.array_equal(model.antennas[name].responses, antenna.responses)
    lab.check(model, 0.02)


def test_random_link_phases_give_no_phase_model_and_a_long_recording_streams(monkeypatch):
    monkeypatch.setattr(passes, "_SAMPLE", 5)
    lab = new_lab(3)
    _, channels = lab.record(12)
    for key in channels.keys() - {"frequencies_hz"}:
        channels[key] *= np.exp(2j * np.pi * lab.rng.random((12, 1, 1, 1)))
    model = hwsync.selfcal(channels, setup=lab.table)
    assert model.snapshots == 12
    assert not model.coherent
    lab.check(model, 0.02)
    assert not hwsync.estimate(lab.record(1)[1], setup=lab.table, model=model, coherent=True)[
        0
    ].coherent


def test_a_rough_survey_is_corrected_and_keeps_its_uncertainty():
    rng, nodes = np.random.default_rng(4), eq.reference_nodes()
    table = eq.setup_table(nodes, "front")
    table["apertures"]["A4"] |= {"position_std_m": 0.03}
    nodes["A4"] = replace(nodes["A4"], position_m=nodes["A4"].position_m + np.r_[0.03, -0.02, 0.02])
    truths, channels = zip(*walks.walk(nodes, rng, 5, 15.0, 0.0), strict=True)
    model = hwsync.selfcal(walks.as_arrays(channels[:4]), setup=table)
    [estimate] = hwsync.estimate(walks.as_arrays(channels[4:]), setup=table, model=model)
    assert "A4" in estimate.apertures
    es.assert_right(estimate, truths[4], 0.005)


def test_echoes_that_repeat_do_not_average_away():
    rng, nodes = np.random.default_rng(5), eq.reference_nodes()
    pairs, spreads = [("A1", "A4"), ("A4", "A1")], []
    nodes = {name: nodes[name] for name in pairs[0]}
    table = eq.setup_table(nodes, "front")
    table["apertures"]["A4"] |= {"position_std_m": 0.03}
    channels = [eq.noisy_channels(nodes, rng, 30, eq.room_channel, pairs) for _ in range(12)]
    for count in 1, 12:
        model = hwsync.selfcal(walks.as_arrays(channels[:count]), setup=table)
        [estimate] = hwsync.estimate(walks.as_arrays(channels[:1]), setup=table, model=model)
        spreads.append(es.spreads(estimate.apertures["A4"].covariance)[0])
    assert spreads[1] > 1.5 * spreads[0] / np.sqrt(12)


def test_known_positions_give_a_wide_arrays_phases_and_place(tmp_path):
    array = walks.WideArray(rng := np.random.default_rng(6), scatter_m=0.05)
    sources_m, channels = array.record(rng, 200)
    walks.write_poses(tmp_path / "poses.csv", "tag", sources_m)
    arrays = {
        "frequencies_hz": [array.carrier_hz],
        "wide_from_tag": channels * array.gains[:, None],
    }
    table = array.setup_table(calibrated=False)
    model = hwsync.selfcal(arrays, setup=table, known=tmp_path / "poses.csv")

    def within(arrays, **options):
        tags = [each.apertures["tag"] for each in hwsync.estimate(arrays, **options)]
        found_m = [np.full(3, np.inf) if t.position_m is None else t.position_m for t in tags]
        return np.median(np.nan_to_num(np.linalg.norm(found_m - sources_m, axis=1), nan=np.inf))

    sources_m, channels = array.record(rng, 30)
    ideal_m = within(arrays | {"wide_from_tag": channels}, setup=array.setup_table(True))
    later = arrays | {"wide_from_tag": channels * array.gains[:, None]}
    assert within(later, setup=table, model=model) < 1.4 * ideal_m < 0.08
    with pytest.raises(hwsync.InputError, match="known"):
        hwsync.selfcal(arrays, setup=table)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table.update(carrier_hz=6.2e9), "carrier of 6.175 GHz"),
        (
            lambda table: table["apertures"]["B2"].update(
                array={"elements_m": (2 * eq.grid()).tolist()}
            ),
            "layout for B2",
        ),
    ],
)
def test_a_model_of_other_arrays_is_refused(calibrated, change, words):
    _, model = calibrated
    change((lab := new_lab(7)).table)
    with pytest.raises(hwsync.InputError, match=f"{words}.*selfcal"):
        hwsync.Estimator(lab.table, model=model)


def test_a_model_of_another_band_is_refused(calibrated):
    lab, model = calibrated
    channels = lab.record(1)[1] | {"frequencies_hz": eq.FREQUENCIES_HZ + 1e8}
    with pytest.raises(hwsync.InputError, match=r"covers 5\.925 to 6\.425 GHz"):
        hwsync.estimate(channels, setup=lab.table, model=model)


def test_a_model_of_format_version_1_still_applies():
    nodes = {
        name: replace(node, elements_m=eq.grid(2, 2)) for name, node in eq.reference_nodes().items()
    }
    del nodes["B3"]
    [(moved, channels)] = walks.walk(nodes, np.random.default_rng(8), 1, 30.0, 0.0)
    path = Path(__file__).parents[2] / "recordings" / "data" / "model-v1.h5"
    [estimate] = hwsync.estimate(
        walks.as_arrays([channels]), setup=eq.setup_table(nodes, "front"), model=path
    )
    es.assert_right(estimate, moved)
