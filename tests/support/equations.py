"""Scenes and channels written straight from the equations, sharing no code with hwsync."""

import itertools
from dataclasses import dataclass, field

import numpy as np

C = 299_792_458.0
CARRIER_HZ = 6.175e9
FREQUENCIES_HZ = CARRIER_HZ + np.linspace(-250e6, 250e6, 10)
BOX_M = np.array([[-2.5, -2.5, -1.0], [2.5, 2.5, 1.0]])
ROOM_M = np.array([[-3.0, -3.0, -1.4], [3.0, 3.0, 1.4]])


def rotation(orientation_deg):
    (cy, cp, cr), (sy, sp, sr) = (f(np.radians(orientation_deg)) for f in (np.cos, np.sin))
    about_z = np.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]])
    about_y = np.array([[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]])
    about_x = np.array([[1, 0, 0], [0, cr, -sr], [0, sr, cr]])
    return about_z @ about_y @ about_x


def grid(columns=4, rows=4, spacing_wavelengths=0.5):
    step = spacing_wavelengths * C / CARRIER_HZ
    cells = itertools.product(range(columns), range(rows))
    return step * np.array([[0, y - (columns - 1) / 2, z - (rows - 1) / 2] for y, z in cells])


@dataclass
class Node:
    """An aperture's truth, and the keys of it that the setup gives away."""

    position_m: np.ndarray
    orientation_deg: np.ndarray
    clock_offset_s: float = 0.0
    known: tuple[str, ...] = ()
    elements_m: np.ndarray = field(default_factory=grid)
    phase_offset_rad: float = 0.0

    def __post_init__(self):
        self.position_m = np.array(self.position_m, dtype=float)
        self.orientation_deg = np.array(self.orientation_deg, dtype=float)

    @property
    def world_elements_m(self):
        return self.position_m + self.elements_m @ rotation(self.orientation_deg).T


ANCHOR = ("position_m", "orientation_deg", "clock_offset_s")


def reference_nodes():
    return {
        "A1": Node([-2.0, -1.2, 0.7], [25, 10, 0], known=ANCHOR),
        "B2": Node([0.4, -1.7, -0.45], [100, -15, 12], 0.5 / C),
        "B3": Node([1.3, 0.3, 0.45], [-158, 20, 15], -0.5 / C),
        "A4": Node([-1.0, 1.9, -0.8], [-65, -15, 0], known=ANCHOR),
    }


def setup_table(nodes, pattern="isotropic", box_m=BOX_M, clock_limit_s=3.336e-9):
    """The setup as the dictionary that its TOML would give."""
    apertures = {
        name: {"array": {"elements_m": node.elements_m.tolist()}, "pattern": pattern}
        | {key: np.asarray(getattr(node, key)).tolist() for key in node.known}
        for name, node in nodes.items()
    }
    prior = {
        "position_min_m": list(map(float, box_m[0])),
        "position_max_m": list(map(float, box_m[1])),
        "clock_offset_min_s": -clock_limit_s,
        "clock_offset_max_s": clock_limit_s,
    }
    return {"carrier_hz": CARRIER_HZ, "prior": prior, "apertures": apertures}


def _oscillators(rx, tx, frequencies_hz):
    clocks = (frequencies_hz - CARRIER_HZ) * (rx.clock_offset_s - tx.clock_offset_s)
    phase = tx.phase_offset_rad - rx.phase_offset_rad - 2 * np.pi * clocks
    return np.exp(1j * phase)[:, None, None]


def plane_channel(rx, tx, frequencies_hz=FREQUENCIES_HZ):
    """The paper's Kronecker model, shape (frequency, rx element, tx element)."""
    towards_tx = tx.position_m - rx.position_m
    distance = np.linalg.norm(towards_tx)
    wavenumber = 2 * np.pi * CARRIER_HZ / C
    arrival = rx.elements_m @ rotation(rx.orientation_deg).T @ towards_tx / distance
    departure = tx.elements_m @ rotation(tx.orientation_deg).T @ -towards_tx / distance
    spatial = np.exp(1j * wavenumber * (arrival[:, None] + departure))
    temporal = np.exp(-2j * np.pi * frequencies_hz * distance / C)
    return temporal[:, None, None] * spatial * _oscillators(rx, tx, frequencies_hz)


def spherical_channel(rx, tx, frequencies_hz=FREQUENCIES_HZ, sources_m=None):
    """Element-to-element waves; `sources_m` stands in for the transmitter's elements."""
    sources_m = tx.world_elements_m if sources_m is None else sources_m
    lengths = np.linalg.norm(rx.world_elements_m[:, None] - sources_m, axis=-1)
    waves = np.exp(-2j * np.pi * frequencies_hz[:, None, None] * lengths / C)
    return waves * _oscillators(rx, tx, frequencies_hz)


def room_channel(rx, tx, frequencies_hz=FREQUENCIES_HZ, factor=0.5, order=2, direct=1.0):
    """The direct wave, scaled by `direct`, and its reflections in the walls of ROOM_M."""
    distance = np.linalg.norm(tx.position_m - rx.position_m)
    channel = direct * spherical_channel(rx, tx, frequencies_hz)
    images, seen = [tx.world_elements_m], {tuple(tx.world_elements_m[0].round(6))}
    for bounces in range(1, order + 1):
        sources, images = images, []
        for source, axis, side in itertools.product(sources, range(3), range(2)):
            image = source.copy()
            image[:, axis] = 2 * ROOM_M[side, axis] - source[:, axis]
            if (key := tuple(image[0].round(6))) not in seen:
                seen.add(key)
                images.append(image)
                gain = (
                    (-factor) ** bounces * distance / np.linalg.norm(image.mean(0) - rx.position_m)
                )
                channel = channel + gain * spherical_channel(rx, tx, frequencies_hz, image)
    return channel


def noisy_channels(nodes, rng, snr_db=10.0, channel=plane_channel, pairs=None):
    """{(rx, tx): channel plus noise} for `pairs`, by default every ordered pair."""
    channels = {}
    for rx, tx in itertools.permutations(nodes, 2) if pairs is None else pairs:
        clean = channel(nodes[rx], nodes[tx])
        noise = rng.standard_normal((*clean.shape, 2)) @ [1, 1j]
        channels[rx, tx] = clean + noise * np.sqrt(10 ** (-snr_db / 10) / 2)
    return channels
