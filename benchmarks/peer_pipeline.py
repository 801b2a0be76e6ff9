"""A peer pipeline from PyPI: doa_py's MUSIC on each link, then a robust GTSAM pose graph.

It shares no estimation code with hwsync. It takes what the benchmark's cases have: rectangular
half-wave arrays, evenly spaced bins, anchors with a zero clock offset, and every link both ways.
"""

import functools
import itertools
from dataclasses import dataclass

import gtsam
import numpy as np
from doa_py.algorithm import music
from doa_py.arrays import UniformLinearArray
from scipy.spatial.transform import Rotation

C = 299_792_458.0
UNIT_WAVELENGTH_HZ = 3e8  # doa_py's speed of light
PASSES = 2
SINES = np.linspace(-1, 1, 96, endpoint=False)  # the grid of each MUSIC spectrum
OUTLIER_SIGMAS = 3.0  # where the robust losses set in
START_SIGMA_M, START_SIGMA_RAD = 0.2, 0.1  # how well a right start agrees with a link


@dataclass
class Path:
    """A link's strongest path.

    Attributes:
        delay_m: Distance plus c (rx clock - tx clock), modulo the wrap.
        cosines: Along local y and z, towards the peer, shape (rx or tx, 2).
        delay_sigma_m, cosine_sigma: From the Cramer-Rao bound, with all else taken for noise.
    """

    delay_m: float
    cosines: np.ndarray
    delay_sigma_m: float
    cosine_sigma: float

    def bearing(self, end, side=1.0):
        """A planar array cannot tell its front (`side` 1) from its back (-1)."""
        y, z = self.cosines[end]
        direction = np.array([side * np.sqrt(max(1 - y * y - z * z, 1e-4)), y, z])
        return direction / np.linalg.norm(direction)


@functools.cache
def _line(count):
    return UniformLinearArray(count, 0.5)


def _phase_step(samples):
    """Radians from one row to the next of the strongest wave in `samples`, (row, snapshot)."""
    # Unequal diagonal loading: for equal eigenvalues, doa_py's noise space is not orthonormal.
    loading = 1e-4 * np.linalg.norm(samples) * np.diag(np.linspace(1, 2, len(samples)))
    samples = np.hstack([samples, loading])
    centred = np.hstack([samples, -samples])  # doa_py subtracts the snapshots' mean
    null = 1 / music(centred, 1, _line(len(samples)), UNIT_WAVELENGTH_HZ, np.arcsin(SINES), "rad")
    peak = null.argmin()
    before, at, after = null.take([peak - 1, peak, peak + 1], mode="wrap")
    between = (before - after) / (2 * (before - 2 * at + after))
    return -np.pi * (SINES[peak] + between * (SINES[1] - SINES[0]))


def strongest_path(channel, shape, wrap_m):
    """MUSIC along each of the five axes in turn, beamforming along those already known.

    The beams suppress the echoes, which are coherent and would defeat MUSIC on the whole array.
    The first beams are the peak of a zero-padded FFT over delay and arrival angle.

    Args:
        shape: (bin, rx column, rx row, tx column, tx row).
    """
    cube = channel.reshape(shape)
    padded = [2 * size for size in shape[:3]]
    power = (np.abs(np.fft.fftn(cube, padded, (0, 1, 2))) ** 2).sum(axis=(3, 4))
    steps = dict(enumerate(2 * np.pi * np.divide(np.unravel_index(power.argmax(), padded), padded)))
    for axis in (3, 4, 0, 1, 2) * PASSES:
        samples = np.moveaxis(_beamformed(cube, steps, axis), axis, 0)
        steps[axis] = _phase_step(samples.reshape(shape[axis], -1))
    signal = abs(_beamformed(cube, steps).item()) ** 2 / cube.size
    noise = (np.vdot(cube, cube).real - signal) / cube.size
    sigmas = np.sqrt(6 * noise / signal / (np.square(shape) - 1))
    return Path(
        -steps[0] * wrap_m / (2 * np.pi),
        np.reshape([steps[axis] for axis in range(1, 5)], (2, 2)) / np.pi,
        sigmas[0] * wrap_m / (2 * np.pi),
        sigmas[1:].max() / np.pi,
    )


def _beamformed(cube, steps, but=None):
    for axis, step in steps.items():
        if axis != but:
            beam = np.exp(-1j * step * np.arange(cube.shape[axis]))
            cube = np.swapaxes((np.swapaxes(cube, axis, -1) @ beam)[..., None], axis, -1)
    return cube


class Network:
    """A snapshot's paths, and the poses and clocks that they give.

    Args:
        range_bias: Take the antennas' delay from the links between anchors, and subtract it.
    """

    def __init__(self, setup, snapshot, range_bias=False):
        self.setup = setup
        self.wrap_m = C / np.diff(snapshot.frequencies_hz).mean()
        self.anchors = {
            name: (
                np.array(each.position_m),
                Rotation.from_euler("ZYX", each.orientation_deg, degrees=True).as_matrix(),
            )
            for name, each in setup.apertures.items()
            if each.position_m
        }
        self.agents = [name for name in setup.apertures if name not in self.anchors]
        grids = {
            name: [len(np.unique(setup.elements_m(name)[:, axis].round(6))) for axis in (1, 2)]
            for name in setup.apertures
        }
        self.paths = {
            (k.rx, k.tx): strongest_path(
                k.channel, (len(k.channel), *grids[k.rx], *grids[k.tx]), self.wrap_m
            )
            for k in snapshot.links
            if range_bias or not {k.rx, k.tx} <= self.anchors.keys()
        }
        if range_bias:
            late_m = [
                self.paths.pop((a, b)).delay_m
                - np.linalg.norm(self.anchors[a][0] - self.anchors[b][0])
                for a, b in itertools.permutations(self.anchors, 2)
            ]
            bias_m = np.mean(_near(np.array(late_m), 0, self.wrap_m))
            for path in self.paths.values():
                path.delay_m -= bias_m

    def solve(self):
        """Each agent's position (m), rotation matrix and clock offset (s)."""
        places = {name: self._first_position(name) for name in self.agents}
        places |= {name: position for name, (position, _) in self.anchors.items()}
        poses = {name: (places[name], self._first_rotation(name, places)) for name in self.agents}
        poses |= self.anchors
        # Huber's loss is convex, so it goes first. Cauchy's then lets go of the outliers.
        for loss in gtsam.noiseModel.mEstimator.Huber, gtsam.noiseModel.mEstimator.Cauchy:
            poses, clocks_m = self._optimise(poses, loss.Create(OUTLIER_SIGMAS))
        return {name: (*poses[name], clocks_m[name] / C) for name in self.agents}

    def _two_way(self, a, b, near_m):
        """The distance nearest to `near_m`, and c (clock a - clock b) to go with it."""
        there, back = self.paths[a, b].delay_m, self.paths[b, a].delay_m
        distance_m = _near((there + back) / 2, near_m, self.wrap_m / 2)
        return distance_m, _near(there - distance_m, 0, self.wrap_m)

    def _first_position(self, name):
        """Of the places that one anchor's bearing and range give, the best by all anchors'."""
        prior = self.setup.prior_of(name)
        low, high = np.array(prior.position_min_m), np.array(prior.position_max_m)
        clock_limit_m = C * max(-prior.clock_offset_min_s, prior.clock_offset_max_s)
        candidates = []
        for anchor, (position, rotation) in self.anchors.items():
            for wraps, side in itertools.product(range(4), self._sides(anchor)):
                distance_m, clock_m = self._two_way(name, anchor, (wraps + 0.5) * self.wrap_m / 2)
                place = position + distance_m * rotation @ self.paths[anchor, name].bearing(0, side)
                outside_m = np.linalg.norm(place - place.clip(low, high))
                outside_m += max(abs(clock_m) - clock_limit_m, 0)
                cost = (outside_m / START_SIGMA_M) ** 2 + self._disagreement(name, place)
                candidates.append((cost, place))
        return min(candidates, key=lambda each: each[0])[1]

    def _disagreement(self, name, place):
        cost = 0.0
        for anchor, (position, rotation) in self.anchors.items():
            distance_m = np.linalg.norm(place - position)
            cosines = ((place - position) @ rotation)[1:] / distance_m
            off_rad = np.linalg.norm(_near(cosines - self.paths[anchor, name].cosines[0], 0, 2))
            off_m = self._two_way(name, anchor, distance_m)[0] - distance_m
            cost += np.log1p((off_rad / START_SIGMA_RAD) ** 2 + (off_m / START_SIGMA_M) ** 2)
        return cost

    def _first_rotation(self, name, places):
        """Wahba's problem on the bearings to the peers. Each peer behind costs a little."""
        peers = [peer for peer in places if peer != name]
        world = np.array([places[peer] - places[name] for peer in peers])
        world /= np.linalg.norm(world, axis=1, keepdims=True)
        candidates = []
        for sides in itertools.product(self._sides(name), repeat=len(peers)):
            local = [self.paths[name, p].bearing(0, s) for p, s in zip(peers, sides, strict=True)]
            rotation, misfit = Rotation.align_vectors(world, local)
            candidates.append((misfit + START_SIGMA_RAD * sides.count(-1), rotation))
        return min(candidates, key=lambda each: each[0])[1].as_matrix()

    def _sides(self, name):
        return (1,) if self.setup.apertures[name].pattern == "front" else (1, -1)

    def _optimise(self, poses, loss):
        """Levenberg-Marquardt from `poses`, which also settle each wrap and each bearing's side."""

        def robust(noise):
            return gtsam.noiseModel.Robust.Create(loss, noise)

        graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
        pose_of = {name: gtsam.symbol("x", number) for number, name in enumerate(poses)}
        clock_of = {name: gtsam.symbol("c", number) for number, name in enumerate(poses)}
        for name, (position, rotation) in poses.items():
            pose = gtsam.Pose3(gtsam.Rot3(rotation), position)
            start.insert(pose_of[name], pose)
            start.insert(clock_of[name], 0.0)
            if name in self.anchors:
                fixed = functools.partial(gtsam.noiseModel.Isotropic.Sigma, sigma=1e-6)
                graph.add(gtsam.PriorFactorPose3(pose_of[name], pose, fixed(6)))
                graph.add(gtsam.PriorFactorDouble(clock_of[name], 0.0, fixed(1)))
        for (a, b), path in self.paths.items():
            back = self.paths[b, a]
            apart_m = poses[b][0] - poses[a][0]
            distance_m, clock_m = self._two_way(a, b, np.linalg.norm(apart_m))
            sigma_m = np.hypot(path.delay_sigma_m, back.delay_sigma_m) / 2
            if a < b:
                noise = robust(gtsam.noiseModel.Isotropic.Sigma(1, sigma_m))
                graph.add(gtsam.RangeFactorPose3(pose_of[a], pose_of[b], distance_m, noise))
                graph.add(gtsam.BetweenFactorDouble(clock_of[b], clock_of[a], clock_m, noise))
            side = 1 if (apart_m @ poses[a][1])[0] > 0 else self._sides(a)[-1]
            for seen, end in (path, 0), (back, 1):  # a's angles of arrival and of departure
                bearing = gtsam.Unit3(seen.bearing(end, side))
                # Only the two cosines are measured. The range has a factor of its own.
                root = np.diag([0, 0, 1e-6])
                root[:2, :2] = bearing.basis()[1:] / seen.cosine_sigma
                noise = robust(gtsam.noiseModel.Gaussian.Information(root.T @ root))
                graph.add(
                    gtsam.BearingRangeFactorPose3(
                        pose_of[a], pose_of[b], bearing, distance_m, noise
                    )
                )
        found = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
        solved = {name: found.atPose3(key) for name, key in pose_of.items()}
        return (
            {name: (pose.translation(), pose.rotation().matrix()) for name, pose in solved.items()},
            {name: found.atDouble(key) for name, key in clock_of.items()},
        )


def _near(value, target, period):
    """`value` plus the whole periods that bring it nearest to `target`."""
    return value + period * np.round((target - value) / period)
