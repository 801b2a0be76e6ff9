import numpy as np
import pytest

from hwsync.api.setups import as_setup
from hwsync.estimator.coherent.beam import focus
from hwsync.model.errors import InputError
from tests.support import antennas as an
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import phases as ph
from tests.support import walks
from tests.support.closed_loop import close_loop
from tests.support.simulated import simulated_setup

TARGET_M = np.array([-0.3, -0.2, 0.1])


def scene(seed=0, snr_db=10.0):
    rng = np.random.default_rng(seed)
    nodes = ph.with_phases(eq.reference_nodes(), rng, given=())
    return nodes, ph.channels(nodes, rng, snr_db)


def beam_of(nodes, links, target_m=TARGET_M, **options):
    snapshot = ph.vouched_snapshot(links)
    return focus(es.setup_of(nodes, **options), snapshot, target_m, np.random.default_rng(0))


def test_the_waves_meet_in_phase_at_the_target_and_not_beside_it():
    nodes, links = scene()
    beam = beam_of(nodes, links)
    assert list(beam.weights) == list(nodes)
    np.testing.assert_allclose(np.abs(list(beam.weights.values())), np.ones((4, 10, 16)))
    assert ph.focused_share(beam.weights, nodes, TARGET_M) > 0.99
    assert ph.focused_share(beam.weights, nodes, TARGET_M + np.array([0.02, 0, 0])) < 0.4
    assert 0.99 < beam.gain_low < beam.gain < 1


@pytest.mark.parametrize(
    ("orientation_deg", "target_m"),
    [([-158, 20, 195], TARGET_M), ([-158, 50, 0], [-0.2, -0.3, 0.6])],
    ids=["upside down", "target far above the boresight"],
)
def test_polarised_arrays_add_up_however_one_is_mounted(tmp_path, orientation_deg, target_m):
    rng, nodes, target_m = np.random.default_rng(0), eq.reference_nodes(), np.array(target_m)
    nodes["B3"].orientation_deg = np.array(orientation_deg, float)
    nodes = an.with_antennas(ph.with_phases(nodes, rng), "yagi", built=False)
    patterns = {"patterns": an.array("yagi").write_patterns(tmp_path / "design.npz")}
    setup = as_setup(an.setup_table(nodes, patterns))
    snapshot = ph.vouched_snapshot(ph.channels(nodes, rng, 20.0, an.free_channel))
    beam = focus(setup, snapshot, target_m, rng)
    assert list(beam.weights) == list(nodes)
    assert walks.delivered(nodes, beam.weights, target_m) > 0.98


def test_the_advance_is_the_flight_less_the_clock_offset():
    nodes, links = scene()
    for name, advance_s in beam_of(nodes, links).advance_s.items():
        flight_s = np.linalg.norm(nodes[name].position_m - TARGET_M) / eq.C
        assert advance_s == pytest.approx(flight_s - nodes[name].clock_offset_s, abs=2e-11)


def test_the_predicted_loss_is_the_real_one_on_average():
    target_m, predicted, real = np.array([0.0, 1.0, 3.0]), [], []
    for seed in range(16):
        nodes, links = scene(seed, snr_db=0.0)
        beam = beam_of(nodes, links, target_m)
        predicted.append(1 - beam.gain)
        real.append(1 - ph.focused_share(beam.weights, nodes, target_m))
    assert np.mean(predicted) > 0.02
    assert 0.4 < np.mean(real) / np.mean(predicted) < 2


def test_a_poor_focus_is_pointed_out():
    nodes, links = scene(snr_db=-3.0)
    beam = beam_of(nodes, links, np.array([0.0, 1.0, 3.0]))
    assert "too uncertain" in beam.notes[-1]


def test_dead_elements_and_apertures_without_links_stay_silent():
    nodes, links = scene()
    links = {pair: link for pair, link in links.items() if "B3" not in pair}
    for rx in "A1", "A4":
        links[rx, "B2"][:, :, 5] = np.nan
    beam = beam_of(nodes, links, pattern="front")
    assert "B3 is left out. It has no link." in beam.notes
    assert list(beam.weights) == ["A1", "B2", "A4"]
    assert np.flatnonzero(~beam.weights["B2"].any(axis=0)).tolist() == [5]


def test_an_aperture_at_the_target_is_left_out_and_one_that_looks_away_is_named():
    nodes, links = scene()
    assert "B3" not in beam_of(nodes, links, nodes["B3"].position_m).weights
    behind = beam_of(nodes, links, np.array([2.4, 0.6, 0.6]), pattern="front")
    assert [note for note in behind.notes if "behind" in note] == [
        "The target is behind B3, which may add less than predicted."
    ]


def test_free_running_oscillators_are_warned_of():
    nodes, links = scene()
    beam = focus(
        simulated_setup(nodes), ph.vouched_snapshot(links), TARGET_M, np.random.default_rng(0)
    )
    assert "only at the snapshot's instant" in beam.notes[0]


def test_there_are_no_weights_without_a_coherent_estimate():
    with pytest.raises(InputError, match=r"No weights.*Raise the SNR"):
        beam_of(*scene(snr_db=-15.0))


def test_a_probe_gets_the_ideal_power_from_simulated_radios():
    loop = close_loop(TARGET_M, np.random.default_rng(0))
    assert 0.98 < loop.focused < 1.01
    assert not loop.beam.notes
    assert loop.unsynchronised < 0.7
