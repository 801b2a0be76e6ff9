"""The link models and their derivatives, against the equations and finite differences."""

import numpy as np
import pytest

from hwsync.estimator import states as st
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.links.manifolds import antenna_of, band_of
from hwsync.estimator.links.observations import observe
from hwsync.estimator.links.wavefronts import WaveFactors, Wavefront
from hwsync.estimator.scene import Scene
from hwsync.estimator.solver import covariance_of
from tests.support import equations as eq
from tests.support import estimates as es

MODELS = [(Wavefront(False, False), eq.plane_channel), (Wavefront(), eq.spherical_channel)]


def one_link(seed, channel, snr_db):
    """A link between two off-centre arrays, and the true states of its ends."""
    rng = np.random.default_rng(seed)
    nodes = {"tx": es.random_agent(rng), "rx": es.random_agent(rng)}
    nodes["tx"].known = eq.ANCHOR
    for node in nodes.values():
        node.elements_m = rng.uniform(-0.04, 0.04, (12, 3)) + 0.02
    snapshot = es.snapshot_of(eq.noisy_channels(nodes, rng, snr_db, channel, [("rx", "tx")]))
    states = [
        st.pack(n.position_m, eq.rotation(n.orientation_deg), np.array(n.clock_offset_s * eq.C))
        for n in nodes.values()
    ]
    return observe(Scene.of(es.setup_of(nodes)), snapshot)[0], np.array(states)


def assert_gradient_is_the_slope(factors, states, size):
    steps = size * np.eye(14).reshape(14, 2, 7)[:, ::-1]  # a link's terms list the receiver first
    slot = np.arange(2)
    above, below = (factors.terms(st.advanced(states[None], s), slot).cost for s in (steps, -steps))
    gradient = factors.terms(states[None], slot).gradient[0, 0]
    assert gradient == pytest.approx(
        (above - below)[:, 0] / (2 * size), abs=0.01 * abs(gradient).max()
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("wavefront", "channel"), MODELS)
def test_the_exact_wave_explains_its_channel(seed, wavefront, channel):
    link, states = one_link(seed, channel, 300)
    explained = wavefront.explained_energy(link, states[1:], states[:1])
    assert explained == pytest.approx(link.energy, rel=1e-5)


@pytest.mark.parametrize(("wavefront", "channel"), MODELS)
def test_wave_factor_gradient(wavefront, channel):
    link, states = one_link(1, channel, 0)
    states = st.advanced(states, np.random.default_rng(0).normal(0, 0.02, (2, 7)))
    assert_gradient_is_the_slope(WaveFactors([link], wavefront, np.ones(1)), states, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_peak_factors_sit_on_the_truth_and_have_the_right_gradient(seed):
    link, states = one_link(seed, eq.spherical_channel, 0)
    factors = Evidence.of([link]).sharp
    assert factors.terms(states[None], np.arange(2)).cost < 15
    states = st.advanced(states, np.random.default_rng(0).normal(0, 0.02, (2, 7)))
    assert_gradient_is_the_slope(factors, states, 1e-6)


@pytest.mark.parametrize(
    ("elements_m", "rank", "aliases"),
    [
        (eq.grid(), 2, 5),
        (eq.grid(4, 4, 0.3), 2, 1),
        (eq.grid(4, 1, 1.0), 1, 5),
        (eq.grid(1, 1), 0, 1),
    ],
)
def test_what_a_layout_confuses(elements_m, rank, aliases):
    antenna = antenna_of(elements_m, eq.CARRIER_HZ)
    assert (antenna.rank, len(antenna.aliases)) == (rank, aliases)


@pytest.mark.parametrize(
    ("offsets_mhz", "wrap_ns"), [([0, 50, 100], 20), ([0, 20, 50, 130], 100), ([0], np.inf)]
)
def test_the_delay_wrap_is_that_of_the_common_spacing(offsets_mhz, wrap_ns):
    band = band_of(eq.CARRIER_HZ + 1e6 * np.array(offsets_mhz), eq.CARRIER_HZ)
    assert band.wrap_m == pytest.approx(wrap_ns * 1e-9 * eq.C)


def test_steps_between_states_undo_advancing():
    rng = np.random.default_rng(0)
    start = st.pack(rng.normal(size=3), eq.rotation([20, 90, -50]), np.array(1.0))
    for scale in 1e-9, 0.3, 1.5:
        steps = scale * rng.uniform(-1, 1, (50, 7))
        assert st.step_between(start, st.advanced(start, steps)) == pytest.approx(steps, abs=1e-12)


def test_a_singular_direction_gets_a_vast_variance_and_spares_the_rest():
    covariance = covariance_of(1e12 * np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 4]]))
    assert covariance[0, 0] > 1e4
    assert covariance[2, 2] == pytest.approx(0.25e-12, rel=1e-6, abs=0)
