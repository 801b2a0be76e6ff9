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
    array = walks.WideArray(rng := np.random.default_rng(6))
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
