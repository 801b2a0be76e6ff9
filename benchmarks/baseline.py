"""Algorithm 1 of the paper in plain vectorized NumPy: the yardstick for speed.

It covers the paper's own case: rectangular arrays, anchors and agents, every link measured.
`Variant` switches departures from the printed algorithm on or off, for `benchmarks.paper_ablation`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hwsync.estimator.resampling import Weights, systematic_resample, tempering_exponent
from hwsync.model.geometry import SPEED_OF_LIGHT, State
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot


@dataclass(frozen=True)
class Variant:
    """The defaults are those of `--method paper`, less its mirror check and its early stop.

    Attributes:
        effective_share: Of the particles, kept by tempering; 0 does not temper.
        importance_ratio: "tempered" with the likelihood, "whole" as printed, or "none".
        permute: Shuffle the particles after resampling.
        euler: Average and perturb Euler angles as plain numbers, as printed.
    """

    effective_share: float = 0.1
    importance_ratio: str = "tempered"
    permute: bool = True
    euler: bool = False


class KroneckerLikelihood:
    """|psi^H z|^2 / N from the five Kronecker factors of psi, with the bulk in one matmul."""

    def __init__(
        self,
        channel: np.ndarray,
        frequencies_hz: np.ndarray,
        carrier_hz: float,
        rx_elements_m: np.ndarray,
        tx_elements_m: np.ndarray,
    ) -> None:
        self._channel = channel
        self._baseband = 2 * np.pi * (frequencies_hz - carrier_hz) / SPEED_OF_LIGHT
        wavenumber = 2 * np.pi * carrier_hz / SPEED_OF_LIGHT
        self._rx, self._tx = (
            [wavenumber * np.unique(elements_m[:, axis]) for axis in (1, 2)]
            for elements_m in (rx_elements_m, tx_elements_m)
        )

    def explained_energy(
        self, delay_m: np.ndarray, rx_direction: np.ndarray, tx_direction: np.ndarray
    ) -> np.ndarray:
        def spatial(grid: list[np.ndarray], direction: np.ndarray) -> np.ndarray:
            by_column = np.exp(-1j * np.outer(direction[:, 1], grid[0]))
            by_row = np.exp(-1j * np.outer(direction[:, 2], grid[1]))
            return (by_column[:, :, None] * by_row[:, None]).reshape(len(direction), -1)

        bins, rx_count, tx_count = self._channel.shape
        summed = spatial(self._tx, tx_direction) @ self._channel.reshape(-1, tx_count).T
        summed = summed.reshape(-1, bins, rx_count) @ spatial(self._rx, rx_direction)[..., None]
        total = (summed[..., 0] * np.exp(1j * np.outer(delay_m, self._baseband))).sum(axis=1)
        return np.abs(total) ** 2 / self._channel.size


def _product(left: Rotation, right: Rotation) -> Rotation:
    """`left * right`. SciPy's own product is so slow that it would flatter every ratio."""
    (u, a), (v, b) = (np.split(np.atleast_2d(it.as_quat()), [3], axis=1) for it in (left, right))
    scalar = a * b - (u * v).sum(axis=1, keepdims=True)
    return Rotation.from_quat(np.hstack([a * v + b * u + np.cross(u, v), scalar]))


class _Agent:
    """Particles as rows of position (m), Euler angles or rotation vector (rad) and clock (m)."""

    def __init__(
        self, setup: Setup, name: str, count: int, variant: Variant, rng: np.random.Generator
    ) -> None:
        prior, self._variant = setup.prior_of(name), variant
        self._low = np.append(prior.position_min_m, SPEED_OF_LIGHT * prior.clock_offset_min_s)
        self._high = np.append(prior.position_max_m, SPEED_OF_LIGHT * prior.clock_offset_max_s)
        self.place_m = rng.uniform(self._low, self._high, (count, 4))
        if variant.euler:
            self._angles = np.pi * rng.uniform([-1, -0.5, -1], [1, 0.5, 1], (count, 3))
            self.rotation = Rotation.from_euler("ZYX", self._angles)
        else:
            self.rotation = Rotation.from_quat(rng.standard_normal((count, 4)))
        self._log_ratio = np.zeros(count)

    def update(self, log_likelihood: np.ndarray, rng: np.random.Generator) -> None:
        variant, count = self._variant, len(log_likelihood)
        inside = ((self.place_m >= self._low) & (self.place_m <= self._high)).all(axis=1)
        soft = np.where(inside, log_likelihood, -np.inf)
        soft += self._log_ratio * (variant.importance_ratio == "tempered")
        whole = self._log_ratio * (variant.importance_ratio == "whole")
        exponent = tempering_exponent(soft, variant.effective_share * count, whole)
        weights = Weights.from_log(whole + exponent * soft)

        place_m = weights.normalised @ self.place_m
        if variant.euler:
            angles = weights.normalised @ self._angles
            rotation, turns = Rotation.from_euler("ZYX", angles), self._angles - angles
        else:
            rotation = self.rotation.mean(weights.normalised)
            turns = _product(rotation.inv(), self.rotation).as_quat(canonical=True)[:, :3] * 2
        deviations = np.hstack([self.place_m - place_m, turns])
        covariance = (deviations.T * weights.normalised) @ deviations
        self.mean = State(place_m[:3], rotation.as_matrix(), place_m[3] / SPEED_OF_LIGHT)
        order = [0, 1, 2, 4, 5, 6, 3]
        self.covariance = covariance[np.ix_(order, order)]

        chosen = systematic_resample(weights, rng)
        chosen = rng.permutation(chosen) if variant.permute else chosen
        # Without the tiny diagonal, a collapsed run would stop here instead of showing its error.
        root = np.linalg.cholesky(covariance + 1e-14 * np.eye(7))
        bandwidth = (4 / (9 * count)) ** (1 / 11)
        steps = bandwidth * rng.standard_normal((count, 7)) @ root.T
        white = (deviations[chosen] + steps) @ np.linalg.inv(root).T
        self._log_ratio = (white**2).sum(axis=1) / 2
        self.place_m = self.place_m[chosen] + steps[:, :4]
        if variant.euler:
            self._angles = self._angles[chosen] + steps[:, 4:]
            self.rotation = Rotation.from_euler("ZYX", self._angles)
        else:
            self.rotation = _product(self.rotation[chosen], Rotation.from_rotvec(steps[:, 4:]))


def algorithm_1(
    setup: Setup,
    snapshot: Snapshot,
    rng: np.random.Generator,
    particles: int = 10_000,
    iterations: int = 50,
    variant: Variant = Variant(),
    likelihood: Callable = KroneckerLikelihood,
) -> dict[str, tuple[State, np.ndarray]]:
    """Each agent's mean, and its covariance over position, rotation and clock in metres."""
    agents, anchors = {}, {}
    for name, aperture in setup.apertures.items():
        if aperture.position_m is None:
            agents[name] = _Agent(setup, name, particles, variant, rng)
        else:
            place_m = np.append(aperture.position_m, SPEED_OF_LIGHT * aperture.clock_offset_s)
            anchors[name] = place_m, Rotation.from_euler("ZYX", aperture.orientation_deg, True)
    # A link between two anchors weighs all particles alike, so it is not computed.
    links = [link for link in snapshot.links if link.rx in agents or link.tx in agents]
    grids = snapshot.frequencies_hz, setup.carrier_hz
    kernels = [
        likelihood(link.channel, *grids, setup.elements_m(link.rx), setup.elements_m(link.tx))
        for link in links
    ]
    for _ in range(iterations):
        ends = anchors | {name: (agent.place_m, agent.rotation) for name, agent in agents.items()}
        log_likelihood = {name: np.zeros(particles) for name in ends}
        for link, kernel in zip(links, kernels, strict=True):
            (rx_m, world_from_rx), (tx_m, world_from_tx) = ends[link.rx], ends[link.tx]
            apart_m = tx_m - rx_m
            distance_m = np.linalg.norm(apart_m[:, :3], axis=1)
            towards_tx = apart_m[:, :3] / distance_m[:, None]
            explained = kernel.explained_energy(
                distance_m - apart_m[:, 3],
                world_from_rx.apply(towards_tx, inverse=True),
                world_from_tx.apply(-towards_tx, inverse=True),
            )
            energy = np.vdot(link.channel, link.channel).real
            term = -link.channel.size * np.log(1 - explained / energy)
            log_likelihood[link.rx] += term
            log_likelihood[link.tx] += term
        for name, agent in agents.items():
            agent.update(log_likelihood[name], rng)
    return {name: (agent.mean, agent.covariance) for name, agent in agents.items()}
