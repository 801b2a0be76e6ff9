"""Running the estimator on scenes from `equations`, and scoring what it reports."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hwsync.estimator.bounds import cramer_rao_bound
from hwsync.estimator.default import estimate_snapshot
from hwsync.model.geometry import State
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from tests.support import equations as eq


def setup_of(nodes, **options):
    return Setup.model_validate(eq.setup_table(nodes, **options))


def snapshot_of(channels, frequencies_hz=eq.FREQUENCIES_HZ, **link_fields):
    links = (Link(rx, tx, channel, **link_fields) for (rx, tx), channel in channels.items())
    return Snapshot(frequencies_hz, tuple(links))


def estimate(nodes, channels, frequencies_hz=eq.FREQUENCIES_HZ, seed=0, beliefs=False, **options):
    snapshot, rng = snapshot_of(channels, frequencies_hz), np.random.default_rng(seed)
    return estimate_snapshot(setup_of(nodes, **options), snapshot, rng, beliefs)


def bound(nodes, snr_db=10.0, pairs=None, frequencies_hz=eq.FREQUENCIES_HZ, **options):
    states = {
        name: State(node.position_m, eq.rotation(node.orientation_deg), node.clock_offset_s)
        for name, node in nodes.items()
    }
    return cramer_rao_bound(setup_of(nodes, **options), states, frequencies_hz, snr_db, pairs)


def spreads(covariance):
    """RMS of position (m), orientation (deg) and clock (s)."""
    variance = np.diagonal(covariance)
    return np.sqrt([variance[:3].sum(), np.degrees(np.degrees(variance[3:6].sum())), variance[6]])


@dataclass
class Error:
    """An estimate less the truth, as the covariance orders it; NaN for what is not reported."""

    vector: np.ndarray

    @classmethod
    def of(cls, result, node):
        vector = np.full(7, np.nan)
        if result.position_m is not None:
            vector[:3] = result.position_m - node.position_m
        if result.orientation_deg is not None:
            turn = eq.rotation(node.orientation_deg).T @ eq.rotation(result.orientation_deg)
            vector[3:6] = Rotation.from_matrix(turn).as_rotvec()
        if result.clock_offset_s is not None:
            vector[6] = result.clock_offset_s - node.clock_offset_s
        return cls(vector)

    @property
    def sizes(self):
        """Of position (m), orientation (deg) and clock (s)."""
        position, turn, clock = np.split(self.vector, [3, 6])
        return np.array([np.linalg.norm(position), np.degrees(np.linalg.norm(turn)), abs(clock[0])])

    def chi_squared(self, covariance):
        """The squared Mahalanobis distance, over what is estimated and reported."""
        keep = np.isfinite(self.vector) & (np.diagonal(covariance) > 0)
        spread = np.sqrt(np.diagonal(covariance)[keep])
        scaled = self.vector[keep] / spread
        return scaled @ np.linalg.solve(
            covariance[np.ix_(keep, keep)] / np.outer(spread, spread), scaled
        )


def random_agent(rng, box_m=eq.BOX_M):
    """Anywhere in the prior, at any orientation."""
    angles = Rotation.random(None, rng).as_euler("ZYX", degrees=True)
    return eq.Node(rng.uniform(*box_m), angles, rng.uniform(-1, 1) / eq.C)


def facing_agent(rng, box_m=eq.BOX_M):
    """Towards a wall, looking roughly at the middle of the room."""
    position_m = rng.uniform(*box_m)
    while np.linalg.norm(position_m[:2]) < 1.5:
        position_m = rng.uniform(*box_m)
    yaw_deg = np.degrees(np.arctan2(-position_m[1], -position_m[0]))
    angles = np.array([yaw_deg, 0, 0]) + rng.uniform(-20, 20, 3)
    return eq.Node(position_m, angles, rng.uniform(-1, 1) / eq.C)


def corridor(count, rng, anchors=3, neighbours=6):
    """Apertures along a hall with the anchors at one end, its links, and its prior's box.

    Each aperture is linked both ways to its nearest `neighbours`, which gives about one more.
    """
    box_m = np.array([[0, -2.5, -1], [max(count / 2.5, 4), 2.5, 1]])
    places = sorted((random_agent(rng, box_m) for _ in range(count)), key=lambda n: n.position_m[0])
    for node in places[:anchors]:
        node.known, node.clock_offset_s = eq.ANCHOR, 0.0
    nodes = {f"N{number}": node for number, node in enumerate(places)}
    positions_m = np.array([node.position_m for node in places])
    nearest = np.linalg.norm(positions_m[:, None] - positions_m, axis=2).argsort(axis=1)
    pairs = {(a, b) for a in range(count) for b in nearest[a, 1 : 1 + neighbours]}
    pairs |= {(a, a + 1) for a in range(count - 1)}
    pairs |= {(b, a) for a, b in pairs}
    return nodes, [(f"N{a}", f"N{b}") for a, b in sorted(pairs)], box_m


def level_nodes(rng):
    """Four upright arrays at one height around the room, each with the others in front."""
    nodes = {}
    for quarter, name in enumerate(("A1", "B2", "B3", "A4")):
        bearing_deg = 90 * quarter + rng.uniform(-20, 20)
        position_m = eq.rotation([bearing_deg, 0, 0])[:, 0] * rng.uniform(1.8, 2.4) + [0, 0, 0.2]
        angles = [bearing_deg + 180 + rng.uniform(-10, 10), 0, 0]
        known, clock_s = (eq.ANCHOR, 0.0) if name[0] == "A" else ((), rng.uniform(-1, 1) / eq.C)
        nodes[name] = eq.Node(position_m, angles, clock_s, known)
    return nodes


def room_nodes(rng):
    """The reference anchors, and both agents somewhere towards the walls."""
    return eq.reference_nodes() | {name: facing_agent(rng) for name in ("B2", "B3")}


def low_nodes(rng):
    """The reference arrays 5 to 40 cm over the floor, whose echo then grazes the direct path."""
    nodes = eq.reference_nodes()
    for node in nodes.values():
        node.position_m[2] = eq.ROOM_M[0, 2] + rng.uniform(0.05, 0.4)
    return nodes


def assert_right(result, nodes, within_m=0.03):
    """Every estimate is ok, near the truth, and no surer of itself than its error allows."""
    assert result.apertures
    for name, estimate in result.apertures.items():
        assert estimate.status == "ok", (name, estimate.reason)
        error = Error.of(estimate, nodes[name])
        assert error.sizes[0] < within_m, (name, error.sizes)
        assert error.chi_squared(estimate.covariance) < 30, (name, error.sizes)


def lists_truth(estimate, node):
    """Whether the estimate or one of its alternatives is within 30 mm, 2 degrees and 30 ps."""
    solutions = (estimate, *estimate.alternatives)
    return any((Error.of(solution, node).sizes < [0.03, 2, 3e-11]).all() for solution in solutions)
