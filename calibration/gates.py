"""From impulse responses to the channel of every pair of ports, with its noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from hwsync.calibration.impulse import power_profile, transmit_images, turning
from hwsync.calibration.rig import Rig

DEAD = 0.03
"""A chain with less than this share of its aperture's median power is left out."""

_UNEVEN = 0.35
_LONGEST_GATE_BY_MATRIX = 128  # samples up to which a matrix product beats the FFT


@dataclass(frozen=True, eq=False)
class Gated:
    """One link between the converters.

    Attributes:
        channel: Complex64, shape (band, rx port, tx port, point).
        snr: Of an entry, as a ratio.
        dead_rx, dead_tx: Which elements carried no signal, shape (element,).
        uneven: Whether some receive channel shows far less of the pilot than another.
        places: The gates' samples in the impulse responses, shape (tx channel, gate sample).
    """

    channel: np.ndarray
    snr: float
    dead_rx: np.ndarray
    dead_tx: np.ndarray
    uneven: bool
    places: np.ndarray


def cut_gates(
    rig: Rig,
    rx: str,
    tx: str,
    responses: np.ndarray,
    starts: np.ndarray,
    cycles: np.ndarray,
    tx_images: Sequence[np.ndarray | None],
) -> list[Gated]:
    """The links that are wired like (rx, tx).

    Args:
        responses: Shape (link, reception, rx channel, sample), the receptions in order of band,
            tx state and rx state.
        starts: Where each link's first gate begins.
        cycles: The phase to add, shape (link, band).
        tx_images: For each link, the transmitter's IQ imbalance, shape (band, channel).
    """
    plan, rx_ports, tx_ports = rig.plan, rig.wiring[rx], rig.wiring[tx]
    links, bands = len(responses), len(plan.centres_hz)
    within = plan.shifts[: tx_ports.shape[1], None] + np.arange(plan.gate)
    places = (starts[:, None, None] + within) % plan.period
    gates = np.empty((*responses.shape[:3], *within.shape), np.complex64)
    for link, image in enumerate(tx_images):
        if image is not None:
            _remove_transmit_images(rig, responses[link], places[link], image)
        responses[link].take(places[link], axis=-1, out=gates[link], mode="clip")

    taps = gates
    if len(rx_ports) * len(tx_ports) > 1:
        taps = np.empty((links, bands, rig.ports(rx), rig.ports(tx), plan.gate), np.complex64)
        by_state = gates.reshape(links, bands, len(tx_ports), len(rx_ports), *gates.shape[2:])
        taps[:, :, rx_ports[None, :, :, None], tx_ports[:, None, None, :]] = by_state
    elif (rx_ports != np.sort(rx_ports)).any() or (tx_ports != np.sort(tx_ports)).any():
        taps = gates[:, :, np.argsort(rx_ports[0])][:, :, :, np.argsort(tx_ports[0])]

    snr, dead_rx, dead_tx, uneven = _levels(taps[:, :, : rig.elements[rx], : rig.elements[tx]])
    turns = turning(cycles)[:, :, None, None]
    if plan.gate <= _LONGEST_GATE_BY_MATRIX:
        by_pair = taps.reshape(links, bands, -1, plan.gate) @ (rig.point_transform * turns)
        channel = by_pair.reshape(*taps.shape[:-1], -1)
    else:
        channel = fft.fft(taps, overwrite_x=True).take(plan.point_steps, axis=-1)
        channel *= turns[..., None] / rig.point_gain.astype(np.float32)
    return [
        Gated(channel[i], float(snr[i]), dead_rx[i], dead_tx[i], bool(uneven[i]), places[i])
        for i in range(links)
    ]


def _remove_transmit_images(
    rig: Rig, responses: np.ndarray, places: np.ndarray, image: np.ndarray
) -> None:
    """Subtract each transmit channel's image from one link's responses, in place."""
    weights = np.zeros((len(image), rig.plan.period), np.complex64)
    weights[:, places] = image[..., None]
    weights = np.repeat(weights, len(responses) // len(image), axis=0)
    responses -= transmit_images(rig, responses * weights[:, None])


def _levels(taps: np.ndarray) -> tuple[np.ndarray, ...]:
    """SNR, dead rx, dead tx and unevenness of (link, band, rx, tx, gate sample)."""
    links, bands, rows, columns, gate = taps.shape
    # Dropping the DC tone has left each response a small constant, which is no noise.
    # It is removed in place, as the points do not depend on it.
    taps -= taps[..., :2].mean(axis=(-2, -1), keepdims=True)
    by_row = power_profile(taps) / columns
    profile = by_row.mean(axis=(1, 2))
    smooth = (profile + np.roll(profile, 1, axis=1) + np.roll(profile, -1, axis=1))[:, 3:]
    tolerance = 1 + 6 / np.sqrt(3 * bands * rows * columns)
    quiet = np.zeros((links, gate), bool)
    quiet[:, 3:] = smooth <= tolerance * smooth.min(axis=1, keepdims=True)
    weights = (quiet / quiet.sum(axis=1, keepdims=True)).astype(np.float32)
    noise = np.maximum(by_row @ weights[:, None, :, None], np.finfo(np.float32).tiny)

    parts = taps.view(np.float32)
    signal = np.einsum("...i,...i->...", parts, parts) / gate - noise
    snr = signal.mean(axis=(1, 2, 3)) / noise.mean(axis=(1, 2, 3))
    # Of a row's mean signal: its own noise, and that of the quiet samples subtracted from it.
    sigma = noise.mean(axis=(1, 2, 3)) / np.sqrt(quiet.sum(axis=1) * bands)
    dead_rx = _dead(signal.mean(axis=(1, 3)), sigma / np.sqrt(columns))
    dead_tx = _dead(signal.mean(axis=(1, 2)), sigma / np.sqrt(rows))
    contrast = by_row.max(axis=-1) / np.maximum(by_row.mean(axis=-1), np.finfo(np.float32).tiny)
    best = contrast.max(axis=-1)
    uneven = (contrast.min(axis=-1) < _UNEVEN * best) & (best > 5)
    return snr, dead_rx, dead_tx, uneven.any(axis=1)


def _dead(signal: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Elements of (link, element) without signal, where noise cannot make a live one look so."""
    typical, sigma = np.median(signal, axis=1, keepdims=True), sigma[:, None]
    return (signal < DEAD * typical + 3 * sigma) & (typical > 40 * sigma)
