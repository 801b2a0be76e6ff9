import multiprocessing
import warnings

import numba
import numpy as np
import pytest

from hwsync.estimator.kernel import loop
from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from tests.support.equations import (
    CARRIER_HZ,
    FREQUENCIES_HZ,
    C,
    grid,
    plane_channel,
    reference_nodes,
    rotation,
)


def plain_energy(channel, frequencies_hz, rx_m, tx_m, delay_m, rx_direction, tx_direction):
    """Whole steering vectors in float64."""
    wavenumber = 2 * np.pi * CARRIER_HZ / C
    steering = np.einsum(
        "pf,pr,pt->pfrt",
        np.exp(-2j * np.pi * np.outer(delay_m, frequencies_hz - CARRIER_HZ) / C),
        np.exp(1j * wavenumber * rx_direction @ rx_m.T),
        np.exp(1j * wavenumber * tx_direction @ tx_m.T),
    )
    return np.abs((steering.conj() * channel).sum(axis=(1, 2, 3))) ** 2 / channel.size


def random_case(rng, count, frequencies_hz=FREQUENCIES_HZ, rx_m=None, tx_m=None, delay_m=30.0):
    rx_m, tx_m = (grid() if elements is None else elements for elements in (rx_m, tx_m))
    channel = rng.standard_normal((len(frequencies_hz), len(rx_m), len(tx_m), 2)) @ [1, 1j]
    directions = rng.standard_normal((2, count, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    link = (channel, frequencies_hz, rx_m, tx_m)
    return link, (rng.uniform(-delay_m, delay_m, count), *directions)


def kernel_of(channel, frequencies_hz, rx_m, tx_m):
    return PlaneWaveKernel(channel, frequencies_hz, CARRIER_HZ, rx_m, tx_m)


def assert_matches_plain(link, particles):
    expected = plain_energy(*link, *particles)
    found = kernel_of(*link).explained_energy(*particles)
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-6 * expected.max())


_RNG = np.random.default_rng(0)
ARRAYS = {
    "even": grid(),
    "odd": grid(3, 5),
    "single": np.array([[0.1, 0.2, 0.3]]),
    "shuffled off centre": _RNG.permutation(grid(2, 3)) + np.array([0.3, -0.1, 0.2]),
    "one dead": grid()[1:],
    "nearly symmetric": grid(2, 2) + 1e-5 * _RNG.standard_normal((4, 3)),
    "scattered": _RNG.uniform(-0.5, 0.5, (23, 3)),
}
BINS = {
    "even": FREQUENCIES_HZ,
    "odd off centre": FREQUENCIES_HZ[:7],
    "single": FREQUENCIES_HZ[:1],
    "uneven": np.sort(CARRIER_HZ + _RNG.uniform(-3e8, 3e8, 6)),
    "many": CARRIER_HZ + np.linspace(-2e8, 2e8, 101),
}


@pytest.mark.parametrize("bins", BINS)
@pytest.mark.parametrize("rx", ARRAYS)
def test_any_layout_matches_the_plain_version(bins, rx):
    rng = np.random.default_rng(1)
    for tx_m in ARRAYS.values():
        assert_matches_plain(*random_case(rng, 37, BINS[bins], ARRAYS[rx], tx_m))


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_any_scale_is_as_exact(scale):
    (channel, *grids), particles = random_case(np.random.default_rng(2), 40)
    assert_matches_plain((scale * channel, *grids), particles)


def test_a_millisecond_of_delay_is_as_exact():
    assert_matches_plain(*random_case(np.random.default_rng(3), 40, delay_m=1e-3 * C))


def test_the_true_path_explains_all_the_energy():
    rx, tx = (reference_nodes()[name] for name in ("B2", "B3"))
    channel = plane_channel(rx, tx)
    distance = np.linalg.norm(tx.position_m - rx.position_m)
    towards_tx = (tx.position_m - rx.position_m)[None] / distance
    energy = kernel_of(channel, FREQUENCIES_HZ, grid(), grid()).explained_energy(
        np.array([distance + C * (rx.clock_offset_s - tx.clock_offset_s)]),
        towards_tx @ rotation(rx.orientation_deg),
        -towards_tx @ rotation(tx.orientation_deg),
    )
    assert energy == pytest.approx([channel.size], rel=1e-6)


def test_a_silent_link_and_an_empty_set_are_allowed():
    (channel, *grids), particles = random_case(np.random.default_rng(4), 3)
    kernel = kernel_of(0 * channel, *grids)
    assert kernel.explained_energy(*particles).tolist() == [0, 0, 0]
    assert kernel.explained_energy(*(column[:0] for column in particles)).shape == (0,)


def test_strided_broadcast_and_float32_inputs_are_read_as_they_are():
    link, (delay_m, rx, tx) = random_case(np.random.default_rng(5), 40)
    views = (
        delay_m.astype(np.float32)[::-1],
        np.asfortranarray(rx),
        np.broadcast_to(tx[0], rx.shape),
    )
    assert_matches_plain(link, views)


def test_wrong_shapes_are_refused_before_the_unchecked_loop():
    (channel, *grids), (delay_m, rx, tx) = random_case(np.random.default_rng(6), 5)
    with pytest.raises(ValueError, match=r"\(10, 16, 16\), got \(9, 16, 16\)"):
        kernel_of(channel[1:], *grids)
    with pytest.raises(ValueError, match=r"\(5, 3\), got \(4, 3\)"):
        kernel_of(channel, *grids).explained_energy(delay_m, rx[1:], tx)


def large_call():
    link, particles = random_case(np.random.default_rng(7), 10_007)
    return kernel_of(*link).explained_energy(*particles)


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    alone = large_call()
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    np.testing.assert_array_equal(large_call(), alone)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker_starts_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    in_parent = large_call()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # forking with threads is the point
        with multiprocessing.get_context("fork").Pool(1) as pool:
            in_child = pool.apply_async(large_call).get(timeout=60)
    np.testing.assert_array_equal(in_child, in_parent)


def test_the_loop_compiles_where_no_cache_can_be_written(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "UserProvidedCacheLocator", False)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(plain_energy)
    loop.compiled_correlate.cache_clear()
    assert_matches_plain(*random_case(np.random.default_rng(8), 5))
