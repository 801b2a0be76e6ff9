"""Scenes that change with time, written from the equations, and the scoring of their tracks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from hwsync.estimator.tracking.tracker import Tracker
from tests.support import equations as eq
from tests.support import estimates as es

AGENTS = ("B2", "B3")


def moved(node, by_m=(0, 0, 0), turn_deg=(0, 0, 0), clock_s=0.0):
    """The node after a shift, a turn about a world axis and a change of its clock."""
    turned = Rotation.from_rotvec(turn_deg, degrees=True) * Rotation.from_matrix(
        eq.rotation(node.orientation_deg)
    )
    return replace(
        node,
        position_m=node.position_m + by_m,
        orientation_deg=turned.as_euler("ZYX", degrees=True),
        clock_offset_s=node.clock_offset_s + clock_s,
    )


def journey(nodes, rng, speed_m_per_s=0.0, radius_m=np.inf, turn_deg_per_s=0.0, drift=0.0):
    """A function from time to nodes. Each agent sets off roughly towards the middle of the room,
    on a level circle or a line, sways about a tilted axis, and has a clock that drifts.
    """
    plans = {}
    for name in [name for name, node in nodes.items() if not node.known]:
        x, y, _ = nodes[name].position_m
        heading = np.arctan2(-y, -x) + rng.uniform(-0.4, 0.4)
        axis = np.r_[rng.uniform(-0.3, 0.3, 2), 1]
        plans[name] = heading, rng.choice([-1, 1]), axis / np.linalg.norm(axis)

    def at(time_s):
        now = dict(nodes)
        for name, (heading, side, axis) in plans.items():
            length_m = speed_m_per_s * time_s
            half_arc = length_m / radius_m / 2
            bearing = heading + side * half_arc
            chord_m = length_m * np.sinc(half_arc / np.pi)
            by_m = chord_m * np.array([np.cos(bearing), np.sin(bearing), 0])
            turn_deg = axis * side * 25 * np.sin(turn_deg_per_s * time_s / 25)
            now[name] = moved(nodes[name], by_m, turn_deg, side * drift * time_s)
        return now

    return at


def snapshot_at(
    nodes, time_s, rng, snr_db=10.0, channel=eq.spherical_channel, pairs=None, coarse=False
):
    """Every link has a phase and a scale of its own. With `coarse`, the delay is taken out to the
    nearest 2 ns and stored beside the channel, as calibration does.
    """
    channels = eq.noisy_channels(nodes, rng, snr_db, channel, pairs)
    links = []
    for link in es.snapshot_of(channels).links:
        gain = np.exp(rng.uniform(-1, 1) + 2j * np.pi * rng.random())
        delay_s = None
        if coarse:
            rx, tx = nodes[link.rx], nodes[link.tx]
            flight_s = np.linalg.norm(rx.position_m - tx.position_m) / eq.C
            delay_s = 2e-9 * round((flight_s + rx.clock_offset_s - tx.clock_offset_s) / 2e-9)
            baseband_hz = (eq.FREQUENCIES_HZ - eq.CARRIER_HZ)[:, None, None]
            gain = gain * np.exp(2j * np.pi * baseband_hz * delay_s)
        links.append(replace(link, channel=link.channel * gain, coarse_delay_s=delay_s))
    return replace(es.snapshot_of({}), links=tuple(links), time_s=time_s)


def track(setup, snapshots):
    tracker = Tracker(setup)
    return [tracker.update(s, np.random.default_rng(n)) for n, s in enumerate(snapshots)]


@dataclass
class Score:
    """Of each agent in each snapshot: leading shape (snapshot, agent)."""

    ok: np.ndarray
    sizes: np.ndarray  # position (m), orientation (deg), clock (s); NaN where not reported
    tails: np.ndarray  # the chance of a larger error, by the reported covariance

    @classmethod
    def of(cls, results, truths, names=AGENTS):
        ok, sizes, tails = [], [], []
        for result, nodes in zip(results, truths, strict=True):
            for name in names:
                estimate = result.apertures[name]
                error = es.Error.of(estimate, nodes[name])
                unknowns = (np.isfinite(error.vector) & (estimate.covariance.diagonal() > 0)).sum()
                ok.append(estimate.status == "ok")
                sizes.append(error.sizes)
                tails.append(chi2.sf(error.chi_squared(estimate.covariance), max(unknowns, 1)))
        shape = (len(results), len(names))
        return cls(np.reshape(ok, shape), np.reshape(sizes, (*shape, 3)), np.reshape(tails, shape))

    @property
    def rms(self):
        """Over the estimates that are ok."""
        return np.sqrt(np.nanmean(self.sizes[self.ok] ** 2, axis=0))

    @property
    def coverage(self):
        """How often the 95% region of an ok estimate holds the truth."""
        return np.mean(self.tails[self.ok] > 0.05)
