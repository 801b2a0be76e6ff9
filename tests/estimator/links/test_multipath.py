"""The compiled path fits against the same sums written in NumPy."""

import numpy as np
import pytest

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import States
from hwsync.estimator.links.beamformer import spectrum_peaks
from hwsync.estimator.links.detection import slopes_of, unfocused, with_echoes
from hwsync.estimator.links.multipath import fit_alone, fit_amplitudes, target_of
from hwsync.estimator.links.observations import observe
from hwsync.estimator.links.wavefront import LineOfSight, Wavefront
from tests.support import equations as eq
from tests.support import estimates as es

# Sizes on either side of the SIMD widths, and axes that measure nothing.
SHAPES = [((4, 4), (4, 4), 10), ((3, 1), (5, 3), 7), ((7, 5), (1, 1), 33), ((2, 2), (3, 3), 1)]


def link_of(channel, nodes, frequencies_hz):
    snapshot = es.snapshot_of({("A1", "B2"): channel}, frequencies_hz)
    return observe(Scene.of(es.setup_of(nodes)), snapshot)[0]


def noise_link(rx, tx, bins, rng, missing=0.0, steps=None):
    nodes = eq.reference_nodes()
    nodes["A1"].elements_m, nodes["B2"].elements_m = eq.grid(*rx), eq.grid(*tx)
    channel = rng.standard_normal((bins, np.prod(rx), np.prod(tx), 2)) @ [1, 1j]
    channel[rng.random(channel.shape) < missing] = np.nan
    return link_of(
        channel, nodes, eq.CARRIER_HZ + 2e7 * (np.arange(bins) if steps is None else steps)
    )


def waves(link, paths):
    """Each path's channel at unit amplitude, and its derivatives by the path's parameters."""
    grids = np.meshgrid(*(np.arange(size) for size in link.channel.shape), indexing="ij")
    slopes = np.concatenate([s[i.ravel()] for s, i in zip(slopes_of(link), grids, strict=True)], 1)
    unit = np.exp(1j * paths[:, :-2] @ slopes.T)
    amplitudes = paths[:, -2:] @ [1, 1j]
    by_parameter = 1j * slopes.T[:, None] * unit * amplitudes[:, None]
    return amplitudes @ unit, np.concatenate([*by_parameter, unit, 1j * unit])


@pytest.mark.parametrize("count", [1, 3, 17, 35])
@pytest.mark.parametrize("shape", SHAPES)
def test_residual_gradient_and_fisher_matrix_follow_the_model(shape, count):
    rng = np.random.default_rng(count)
    link = noise_link(*shape, rng, missing=0.05 * (count == 3))
    target = unfocused(link)
    paths = rng.uniform(-0.7, 0.7, (count, len(target.spreads) + 2))
    fit = fit_amplitudes(target, paths[:1, :-2]).with_paths(paths)
    model, jacobian = waves(link, paths)
    measured = np.ones(link.channel.size) if link.measured is None else link.measured.ravel()
    residual = (link.channel.ravel() - model) * measured
    np.testing.assert_allclose(fit.residual.ravel(), residual, atol=1e-4)
    assert fit.energy == pytest.approx(np.vdot(residual, residual).real, rel=1e-5)
    gradient = (jacobian.conj() @ residual).real
    np.testing.assert_allclose(fit.gradient.T.ravel(), gradient, atol=1e-5 * abs(gradient).max())
    fisher = (jacobian.conj() @ jacobian.T).real * measured.mean()
    np.testing.assert_allclose(fit.fisher(), fisher, atol=1e-10 * fisher.max())


@pytest.mark.parametrize("arrays", [((1, 1), (1, 1)), ((2, 1), (1, 1)), ((3, 3), (2, 2))])
@pytest.mark.parametrize(
    "steps",
    [np.r_[-28:0, 1:29] / 64, np.r_[0:5, 40:77, 90] / 8, np.sqrt(np.arange(21.0)) * 5],
    ids=["no DC", "sub-bands", "uneven"],
)
def test_echoes_follow_the_model_on_any_subcarriers(arrays, steps):
    rng = np.random.default_rng(0)
    link = noise_link(*arrays, len(steps), rng, steps=steps)
    target = unfocused(link)
    paths = rng.uniform(-0.7, 0.7, (6, len(target.spreads) + 2))
    paths[:, 0] *= 20
    fit = fit_amplitudes(target, paths[:1, :-2]).with_paths(paths)
    model, jacobian = waves(link, paths)
    np.testing.assert_allclose(fit.residual.ravel(), link.channel.ravel() - model, atol=1e-4)
    gradient = (jacobian.conj() @ (link.channel.ravel() - model)).real
    np.testing.assert_allclose(fit.gradient.T.ravel(), gradient, atol=1e-4 * abs(gradient).max())


@pytest.mark.parametrize("shape", SHAPES)
def test_a_lone_path_settles_within_its_bound(shape):
    rng = np.random.default_rng(0)
    link = noise_link(*shape, rng)
    target = unfocused(link)
    truth = np.r_[rng.uniform(-0.5, 0.5, len(target.spreads)), 0.6, -0.8][None]
    model, jacobian = waves(link, truth)
    target = target._replace(channel=model.reshape(link.channel.shape) + 0.01 * link.channel)
    fit = fit_alone(target, truth[0, :-2] + 0.2 / target.spreads, 10)
    bound = np.linalg.inv(2 * (jacobian.conj() @ jacobian.T).real)
    left = target.channel.ravel() - waves(link, fit.paths)[0]
    np.testing.assert_allclose(fit.residual.ravel(), left, atol=1e-9)
    assert (np.abs(fit.paths - truth) < 4 * np.sqrt(1e-4 * bound.diagonal())).all()
    np.testing.assert_allclose(fit.lone_covariance()[0], bound, atol=0.01 * bound.max())


def test_paths_too_close_for_single_precision_keep_their_covariance():
    rng = np.random.default_rng(0)
    link = noise_link(*SHAPES[0], rng)
    paths = rng.uniform(-0.7, 0.7, (12, 7)) * [8, 1, 1, 1, 1, 1, 1]
    paths[1, :-2] = paths[0, :-2] + 0.003
    model, jacobian = waves(link, paths)
    target = unfocused(link)._replace(channel=model.reshape(link.channel.shape))
    fit = fit_amplitudes(target, paths[:1, :-2]).with_paths(paths)
    bound = np.linalg.inv(2 * (jacobian.conj() @ jacobian.T).real)[::12, ::12]
    found = fit.covariances(np.array([0]))[0]
    np.testing.assert_allclose(found.diagonal(), bound.diagonal(), rtol=0.01)


def test_twenty_paths_are_fitted_to_within_their_bound():
    rng = np.random.default_rng(0)
    link = noise_link(*SHAPES[0], rng)
    truth = rng.uniform(-0.7, 0.7, (20, 7)) * [8, 1, 1, 1, 1, 1, 1]
    truth[:, -2] += np.sign(truth[:, -2]) * 0.2
    model, jacobian = waves(link, truth)
    channel = model.reshape(link.channel.shape) + 0.01 * link.channel
    start = truth[:, :-2] + rng.normal(0, 0.01, (20, 5))
    fit = fit_amplitudes(unfocused(link)._replace(channel=channel), start, 20).optimised(30, 1e-3)
    bound = np.linalg.inv(2 * (jacobian.conj() @ jacobian.T).real)
    assert fit.noise == pytest.approx(1e-4, rel=0.05)
    assert (np.abs(fit.paths - truth).T.ravel() < 4.5 * np.sqrt(1e-4 * bound.diagonal())).all()
    for path, covariance in zip((0, 18), fit.covariances(np.array([0, 18])), strict=True):
        own = bound[path::20, path::20]
        np.testing.assert_allclose(covariance, own, atol=0.01 * own.max())


@pytest.mark.parametrize("shape", SHAPES)
def test_the_beamformer_finds_two_paths_in_order(shape):
    link = noise_link(*shape, np.random.default_rng(0))
    spreads = unfocused(link).spreads
    paths = np.c_[np.outer([0.45, -0.4], np.ones(len(spreads))), [1.0, 0.0], [0.0, 0.6]]
    paths[:, 0] *= 1 + 6 * (shape[2] > 1)
    channel = waves(link, paths)[0].reshape(link.channel.shape)
    places, power = spectrum_peaks(link, channel, 2)
    assert np.abs((places - paths[:, :-2]) * spreads).max() < 0.7
    heights = [abs(np.vdot(waves(link, np.r_[p, 1, 0][None])[0], channel)) ** 2 for p in places]
    np.testing.assert_allclose(power, np.array(heights) / channel.size, rtol=1e-4)


def test_a_floors_echo_is_one_path_with_its_squint_and_curvature():
    nodes = eq.reference_nodes()
    rx, tx = nodes["A1"], nodes["B2"]
    image_m = tx.world_elements_m * [1, 1, -1] + [0, 0, 2 * eq.ROOM_M[0, 2]]
    channel = eq.spherical_channel(rx, tx) - 0.5 * eq.spherical_channel(rx, tx, sources_m=image_m)
    link = link_of(channel, nodes, eq.FREQUENCIES_HZ)
    states = States.of(
        np.array([node.position_m for node in nodes.values()]),
        np.array([eq.rotation(node.orientation_deg) for node in nodes.values()]),
        np.zeros(len(nodes)),
    )
    optics = LineOfSight.of(link, states).optics(Wavefront())
    focused = target_of(link.channel * optics.defocus, None, slopes_of(link), optics)
    first = spectrum_peaks(link, link.channel, 1)[0]
    real, plane = (
        with_echoes(link, fit_amplitudes(target, first).optimised(6), 2, 1e-3).optimised(30)
        for target in (focused, unfocused(link))
    )
    assert real.noise < 1e-6
    assert plane.noise > 1e-3
