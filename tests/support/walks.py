"""Recordings for self-calibration, from the equations, sharing no code with hwsync."""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import i0e

from tests.support import antennas as an
from tests.support import equations as eq


def chained(channels, chains, frequencies_hz=eq.FREQUENCIES_HZ):
    """The channels through `antennas.random_chains`, by aperture name."""

    def response(name, side):
        gains, delays_s = (each[side] for each in chains[name])
        return gains * np.exp(-2j * np.pi * (frequencies_hz[:, None] - eq.CARRIER_HZ) * delays_s)

    return {
        (rx, tx): channel * response(rx, 1)[:, :, None] * response(tx, 0)[:, None]
        for (rx, tx), channel in channels.items()
    }


def walk(nodes, rng, count, snr_db, factor=0.5, chains=None):
    """For each snapshot the nodes and the channels. Agents move, and oscillators take any phase.

    With `factor` zero there is no room. `chains` are for nodes with ideal elements.
    """
    real = all(isinstance(node, an.Node) for node in nodes.values())
    channel = functools.partial(
        an.room_channel if real else eq.room_channel, factor=factor, order=2 * (factor > 0)
    )
    for _ in range(count):
        moved = {
            name: replace(node, phase_offset_rad=rng.uniform(-np.pi, np.pi))
            for name, node in an.walked(nodes, rng).items()
        }
        channels = eq.noisy_channels(moved, rng, np.inf, channel)
        channels = chained(channels, chains) if chains else channels
        yield (
            moved,
            {pair: noisy(each, rng, 10 ** (-snr_db / 10)) for pair, each in channels.items()},
        )


def noisy(channel, rng, variance):
    return channel + rng.standard_normal((*channel.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)


def as_arrays(snapshots, frequencies_hz=eq.FREQUENCIES_HZ):
    """Channels by (rx, tx) for each snapshot, as the mapping that `hwsync.estimate` takes."""
    stacked = {
        f"{rx}_from_{tx}": np.array([s[rx, tx] for s in snapshots]) for rx, tx in snapshots[0]
    }
    return {"frequencies_hz": frequencies_hz} | stacked


class WideArray:
    """42 elements under the ceiling of a hall, which hear one source of known height on one tone.

    A quarter of the power is direct, and the rest diffuse. The survey is `off_m` off as a whole,
    and each element by `scatter_m` more.
    """

    MODE_M = 0.15  # the radius of a main lobe

    def __init__(self, rng, carrier_hz=920e6, off_m=0.1, scatter_m=0.0):
        self.carrier_hz, self.box_m = carrier_hz, np.array([[-2.0, -1.5, 0.5], [2.0, 1.5, 0.5]])
        self.surveyed_m = rng.uniform([-4, -2, 2.4], [4, 2, 2.4], (42, 3))
        steps = rng.standard_normal((43, 3))
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        self.elements_m = self.surveyed_m + off_m * steps[0] + scatter_m * steps[1:]
        self.gains = np.exp(2j * np.pi * rng.random(42))

    def record(self, rng, count):
        """The source's positions, and the channels with ideal chains; (snapshot, 1, 42, 1)."""
        sources_m = rng.uniform(*self.box_m, (count, 3))
        lengths_m = np.linalg.norm(sources_m[:, None] - self.elements_m, axis=2)
        phases = rng.random((count, 1)) - self.carrier_hz * lengths_m / eq.C
        return sources_m, noisy(np.exp(2j * np.pi * phases), rng, 3.0)[:, None, :, None]

    def posterior(self, channel):
        """The likeliest position and its mode's probability, with everything else known."""
        (x, y, z), high = self.box_m
        grid_m = np.mgrid[x : high[0] : 0.025, y : high[1] : 0.025, z : z + 1].reshape(3, -1).T
        lengths_m = np.linalg.norm(grid_m[:, None] - self.elements_m, axis=2)
        beams = np.exp(2j * np.pi * self.carrier_hz * lengths_m / eq.C) @ channel.ravel()
        match = 2 * np.abs(beams) / 3.0  # a unit wave of any phase, in noise of variance 3
        weights = i0e(match) * np.exp(match - match.max())
        best_m = grid_m[weights.argmax()]
        near = np.linalg.norm(grid_m - best_m, axis=1) < self.MODE_M
        return np.r_[best_m, weights[near].sum() / weights.sum()]

    def setup_table(self, calibrated):
        """With the true elements if `calibrated`, or else the survey."""
        elements_m = self.elements_m if calibrated else self.surveyed_m
        wide = {"array": {"elements_m": elements_m.tolist()}, "pattern": "isotropic"}
        wide |= {"position_m": [0, 0, 0], "orientation_deg": [0, 0, 0], "clock_offset_s": 0}
        tag = {"array": {"elements_m": [[0, 0, 0]]}, "clock_offset_s": 0}
        low, high = self.box_m.tolist()
        return {
            "carrier_hz": self.carrier_hz,
            "prior": {"position_min_m": low, "position_max_m": high},
            "apertures": {"wide": wide | {"calibrated": calibrated}, "tag": tag},
        }


def with_chain_clocks(nodes, chains):
    """With clocks as a self-calibration defines them: half the mean rx less tx delay is in them."""
    halves_s = {
        name: np.mean(delays_s[1] - delays_s[0]) / 2 for name, (_, delays_s) in chains.items()
    }
    zero_s = next(halves_s[name] for name, node in nodes.items() if "clock_offset_s" in node.known)
    return {
        name: replace(node, clock_offset_s=node.clock_offset_s + halves_s[name] - zero_s)
        for name, node in nodes.items()
    }


def delivered(nodes, weights, target_m, frequencies_hz=eq.FREQUENCIES_HZ):
    """The share of the ideal power that weights put on a short upright dipole."""
    total, ideal = 0.0, 0.0
    for name, own in weights.items():
        node = nodes[name]
        towards = (target_m - node.position_m) / np.linalg.norm(target_m - node.position_m)
        lengths_m = np.linalg.norm(target_m - node.world_elements_m, axis=1)
        field = node.world_fields(towards[None], frequencies_hz)[0][..., 2]
        lead = (frequencies_hz - eq.CARRIER_HZ) * node.clock_offset_s
        cycles = lead[:, None] - frequencies_hz[:, None] * lengths_m / eq.C
        waves = np.exp(2j * np.pi * cycles + 1j * node.phase_offset_rad) / lengths_m
        sent = own * node.chain_response(0, frequencies_hz) * field * waves
        total, ideal = total + sent.sum(axis=1), ideal + np.abs(sent).sum(axis=1)
    return float(np.mean(np.abs(total / ideal) ** 2))


def write_poses(path, name, positions_m):
    """One aperture's position in each snapshot, as `--known` takes it."""
    rows = [f"{number},{name},{x},{y},{z}" for number, (x, y, z) in enumerate(positions_m)]
    path.write_text("\n".join(["snapshot,aperture,x_m,y_m,z_m", *rows]))
