"""The bound against a Fisher matrix from finite differences of the test equations."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import equations as eq
from tests.support.estimates import bound, random_agent, spreads

ROWS = {"position_m": (0, 1, 2), "orientation_deg": (3, 4, 5), "clock_offset_s": (6,)}
UNITS = np.array([1, 1, 1, 1, 1, 1, 1 / eq.C])  # the clock steps in metres


def stepped(node, step):
    turned = Rotation.from_matrix(eq.rotation(node.orientation_deg)) * Rotation.from_rotvec(
        step[3:6]
    )
    return replace(
        node,
        position_m=node.position_m + step[:3],
        orientation_deg=turned.as_euler("ZYX", degrees=True),
        clock_offset_s=node.clock_offset_s + step[6] / eq.C,
    )


def fisher_covariances(nodes, snr_db, pairs, frequencies_hz):
    unknowns = [
        (name, row)
        for name, node in nodes.items()
        for key in ROWS
        if key not in node.known
        for row in ROWS[key]
    ]

    def channel(scene, rx, tx):
        return eq.plane_channel(scene[rx], scene[tx], frequencies_hz).ravel()

    moved = [
        [nodes | {name: stepped(nodes[name], size * np.eye(7)[row])} for size in (1e-6, -1e-6)]
        for name, row in unknowns
    ]
    information = np.zeros((len(unknowns), len(unknowns)))
    for pair in pairs:
        mean = channel(nodes, *pair)
        slopes = np.array([channel(up, *pair) - channel(down, *pair) for up, down in moved]) / 2e-6
        # The unknown complex amplitude takes whatever lies along the channel itself.
        slopes -= np.outer(slopes @ mean.conj(), mean) / mean.size
        information += 2 * 10 ** (snr_db / 10) * (slopes.conj() @ slopes.T).real
    joint, blocks = np.linalg.inv(information), {name: np.zeros((7, 7)) for name, _ in unknowns}
    for (i, (name, row)), (j, (other, column)) in itertools.product(enumerate(unknowns), repeat=2):
        if name == other:
            blocks[name][row, column] = joint[i, j]
    return blocks


def assert_matches_fisher(nodes, snr_db=10.0, pairs=None, frequencies_hz=eq.FREQUENCIES_HZ):
    pairs = pairs or list(itertools.permutations(nodes, 2))
    found = bound(nodes, snr_db, pairs, frequencies_hz)
    expected = fisher_covariances(nodes, snr_db, pairs, frequencies_hz)
    assert list(found) == list(expected)
    for name, covariance in expected.items():
        assert found[name].status == "ok"
        scale = np.sqrt(np.diag(covariance)) + 1e-30
        np.testing.assert_allclose(
            found[name].covariance / np.outer(scale * UNITS, scale * UNITS),
            covariance / np.outer(scale, scale),
            atol=2e-3,
        )


def test_the_reference_scenario_has_its_known_bound():
    found = bound(eq.reference_nodes())
    for name, expected in {"B2": (2.03, 0.085, 0.572), "B3": (2.10, 0.084, 0.572)}.items():
        in_mm_and_deg = spreads(found[name].covariance) * [1e3, 1, 1e3 * eq.C]
        assert in_mm_and_deg == pytest.approx(expected, rel=0.007)


@pytest.mark.parametrize("seed", range(3))
def test_random_layouts(seed):
    rng = np.random.default_rng(seed)
    nodes = eq.reference_nodes() | {"B2": random_agent(rng), "B3": random_agent(rng)}
    assert_matches_fisher(nodes, snr_db=rng.uniform(-5, 30))


def test_missing_and_one_way_links_with_a_partly_known_aperture():
    nodes = eq.reference_nodes()
    nodes["B3"].known = ("position_m",)
    pairs = [("A1", "B2"), ("B2", "A1"), ("B2", "B3"), ("B3", "A4"), ("A1", "B3")]
    assert_matches_fisher(nodes, pairs=pairs)


def test_unequal_arrays_and_uneven_bins():
    rng, nodes = np.random.default_rng(0), eq.reference_nodes()
    scattered = rng.uniform(-0.03, 0.03, (7, 3))
    nodes["A1"].elements_m, nodes["B2"].elements_m = eq.grid(2, 3), scattered - scattered.mean(0)
    assert_matches_fisher(nodes, frequencies_hz=eq.CARRIER_HZ + np.array([-2e8, 0.3e8, 0.5e8, 3e8]))
