"""Exact posteriors of small scenes, from the channel equations alone: on a grid, and by MCMC."""

import functools

import numpy as np

from tests.support import equations as eq
from tests.support import estimates as es

SINGLE = np.zeros((1, 3))
BOX_M = np.array([[-5.0, -5.0, 0.0], [5.0, 5.0, 0.0]])
TONE_HZ = np.array([eq.CARRIER_HZ])
BINS_HZ = eq.CARRIER_HZ + np.linspace(-50e6, 50e6, 32)
KNOWN_CLOCK = ("clock_offset_s",)


def anchor(x, y, elements_m=SINGLE, yaw_deg=0.0):
    return eq.Node([x, y, 0], [yaw_deg, 0, 0], 0, eq.ANCHOR, elements_m)


def tag(x, y):
    return eq.Node([x, y, 0], [0, 0, 0], 0, KNOWN_CLOCK, SINGLE)


def measure(nodes, pairs, frequencies_hz, snr_db, rng):
    channel = functools.partial(eq.spherical_channel, frequencies_hz=frequencies_hz)
    return eq.noisy_channels(nodes, rng, snr_db, channel, pairs)


def log_likelihood(channel, frequencies_hz, lengths_m):
    """-N ln(energy that one wave leaves), for `lengths_m` of shape (point, rx element)."""
    waves = np.exp(2j * np.pi * frequencies_hz[:, None] * lengths_m[:, None] / eq.C)
    explained = np.abs(waves.reshape(len(waves), -1) @ channel.ravel()) ** 2 / channel.size
    return -channel.size * np.log(np.vdot(channel, channel).real - explained)


def cells(positions_m, weights):
    """The mass in each square metre of BOX_M."""
    edges = [np.arange(low, high + 0.5) for low, high in BOX_M.T[:2]]
    mass = np.histogram2d(*positions_m[:, :2].T, edges, weights=weights)[0]
    return mass / np.sum(weights)


def on_grid(nodes, channels, frequencies_hz, step_m=0.025):
    """The posterior of the one tag that sends, as `cells`."""
    line = np.arange(BOX_M[0, 0] + step_m / 2, BOX_M[1, 0], step_m)
    points = np.stack([*np.meshgrid(line, line), np.zeros((len(line),) * 2)], -1).reshape(-1, 3)
    total = sum(
        log_likelihood(
            channel,
            frequencies_hz,
            np.linalg.norm(points[:, None] - nodes[rx].world_elements_m, axis=2),
        )
        for (rx, _), channel in channels.items()
    )
    return cells(points, np.exp(total - total.max()))


def by_mcmc(nodes, channels, frequencies_hz, rng, chains=1500, steps=900):
    """Samples of every tag's position, by name: tempered from the prior, then Metropolis steps."""
    tags = [name for name, node in nodes.items() if node.known == KNOWN_CLOCK]
    lengths_m = np.arange(0, 15, 0.002)
    tables = {k: log_likelihood(z, frequencies_hz, lengths_m[:, None]) for k, z in channels.items()}

    def log_posterior(places):
        at = {name: node.position_m[:2] for name, node in nodes.items()}
        at |= {name: places[:, n] for n, name in enumerate(tags)}
        return sum(
            np.interp(np.linalg.norm(at[rx] - at[tx], axis=-1), lengths_m, table)
            for (rx, tx), table in tables.items()
        )

    places = rng.uniform(BOX_M[0, :2], BOX_M[1, :2], (chains, len(tags), 2))
    value, power = log_posterior(places), 0.0
    for step in range(steps):
        if step % 6 == 0:
            before, power = power, min(1.0, 1e-3 * 1e3 ** (1.5 * step / steps))
            weights = np.exp((power - before) * (value - value.max()))
            kept = np.searchsorted(
                weights.cumsum() / weights.sum(), (np.arange(chains) + 0.5) / chains
            )
            places, value = places[kept], value[kept]
        trial = places + rng.standard_normal(places.shape) * 10 ** rng.uniform(
            -2, 0, (chains, 1, 1)
        )
        inside = ((trial > BOX_M[0, :2]) & (trial < BOX_M[1, :2])).all(axis=(1, 2))
        found = log_posterior(trial)
        taken = inside & (np.log(rng.random(chains)) < power * (found - value))
        places[taken], value[taken] = trial[taken], found[taken]
    return {name: places[:, n] for n, name in enumerate(tags)}


def beliefs(nodes, channels, frequencies_hz, seed=0):
    """What hwsync believes, by name."""
    result = es.estimate(nodes, channels, frequencies_hz, seed, beliefs=True, box_m=BOX_M)
    return result.apertures


def total_variation(belief, exact):
    return np.abs(cells(belief.position_m, belief.weight) - exact).sum() / 2


def scene(kind, rng):
    """Nodes, pairs and frequencies of a tag with one bearing, one range or two ranges."""
    nodes = {"tag": tag(*rng.uniform(-1, 3.5, 2))}
    if kind == "bearing":
        nodes["A"] = anchor(-4.5, rng.uniform(-3, 3), eq.grid(4, 1), rng.uniform(-20, 20))
        return nodes, [("A", "tag")], TONE_HZ
    for name in "AB"[: 1 + (kind == "ranges")]:
        nodes[name] = anchor(*rng.uniform(-3.5, -1.5, 2) * [1, 1 if name == "A" else -1])
    return nodes, [(name, "tag") for name in nodes if name != "tag"], BINS_HZ


def loop(rng):
    """Three tags that range each other, and one anchor each."""
    nodes, pairs = {}, []
    for n, angle in enumerate(rng.uniform(-0.4, 0.4, 3) + 2 * np.pi / 3 * np.arange(3)):
        nodes[f"A{n}"] = anchor(4.5 * np.cos(angle), 4.5 * np.sin(angle))
        nodes[f"T{n}"] = tag(
            *(
                2.2 * np.array([np.cos(angle + 0.7), np.sin(angle + 0.7)])
                + rng.uniform(-0.5, 0.5, 2)
            )
        )
        pairs += [(f"A{n}", f"T{n}"), (f"T{n}", f"T{(n + 1) % 3}")]
    return nodes, pairs, BINS_HZ
