"""Scenes with carrier phases, from `equations`, and scoring the coherent estimate of them."""

from dataclasses import replace

import numpy as np

from hwsync.estimator.coherent.estimate import estimate_snapshot
from tests.support import equations as eq
from tests.support import estimates as es

WAVELENGTH_M = eq.C / eq.CARRIER_HZ


def with_phases(nodes, rng, given=("A1",)):
    """The nodes with random phase offsets, of which the setup gives away those in `given`."""
    return {
        name: replace(
            node,
            phase_offset_rad=rng.uniform(-np.pi, np.pi),
            known=node.known + ("phase_offset_rad",) * (name in given),
        )
        for name, node in nodes.items()
    }


def channels(nodes, rng, snr_db=10.0, channel=eq.spherical_channel, pairs=None):
    return eq.noisy_channels(nodes, rng, snr_db, channel, pairs)


def estimate(nodes, links, frequencies_hz=eq.FREQUENCIES_HZ, vouched=False, **options):
    snapshot = replace(es.snapshot_of(links, frequencies_hz), phase_calibrated=vouched)
    return estimate_snapshot(es.setup_of(nodes, **options), snapshot, np.random.default_rng(0))


def vouched_snapshot(links):
    return replace(es.snapshot_of(links), phase_calibrated=True)


def turned_links(links, rng):
    """As from a source without phase coherence: every link at a random phase."""
    return {pair: link * np.exp(2j * np.pi * rng.random()) for pair, link in links.items()}


def turned_chains(links, rng):
    """As from radios whose receive and transmit phases were never calibrated."""
    names = sorted({name for pair in links for name in pair})
    rx, tx = ({name: np.exp(2j * np.pi * rng.random()) for name in names} for _ in range(2))
    return {(a, b): link * rx[a] * tx[b] for (a, b), link in links.items()}


def range_errors_m(result, nodes):
    """Error and reported spread, shape (2, link), of the used links' estimated ranges."""
    distance = lambda k: np.linalg.norm(nodes[k.rx].position_m - nodes[k.tx].position_m)  # noqa: E731
    used = [link for link in result.links if link.state == "used" and link.range_std_m]
    return np.reshape([(k.range_m - distance(k), k.range_std_m) for k in used], (-1, 2)).T


def phase_errors_rad(result, nodes, reference_rad=0.0):
    """Error and reported spread, shape (2, aperture), of the estimated phase offsets."""
    rows = [
        (a.phase_offset_rad + reference_rad - nodes[name].phase_offset_rad, a.phase_offset_std_rad)
        for name, a in result.apertures.items()
        if a.phase_offset_std_rad
    ]
    errors, spreads = np.reshape(rows, (-1, 2)).T
    return np.array([np.angle(np.exp(1j * errors)), spreads])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def focused_share(weights, nodes, target_m, frequencies_hz=eq.FREQUENCIES_HZ):
    """The power that `weights` bring to a point, over the most that their magnitudes could."""
    probe = eq.Node(target_m, [0, 0, 0], elements_m=np.zeros((1, 3)))
    fields = np.hstack(
        [
            eq.spherical_channel(probe, nodes[name], frequencies_hz)[:, 0]
            * weight
            / np.linalg.norm(nodes[name].world_elements_m - target_m, axis=1)
            for name, weight in weights.items()
        ]
    )
    return float(np.mean(np.abs(fields.sum(axis=1)) ** 2 / np.abs(fields).sum(axis=1) ** 2))
