"""The exact direct wave of a link, element to element, and its concentrated likelihood."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.manifolds import phasor
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import NOISE_FLOOR
from hwsync.estimator.solver import Terms

_CHUNK_ENTRIES = 2**16


@dataclass(frozen=True)
class Wavefront:
    """How the direct wave crosses an array. Nature has both flags; the paper has neither.

    Attributes:
        curved: Spherical, not plane.
        wideband: Element factors follow each bin's wavelength, not the carrier's alone.
    """

    curved: bool = True
    wideband: bool = True

    def wavenumbers(self, link: Observation) -> np.ndarray:
        """What turns `excess_m` into phase, shape (frequency,)."""
        band = link.band
        return band.wavenumbers if self.wideband else np.full(len(band.wavenumbers), band.carrier)

    def excess_m(self, link: Observation, rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
        """Element-to-element lengths less the origins' distance, (..., rx element, tx element)."""
        distance, at_rx = st.towards(rx, tx[..., st.POSITION])
        _, at_tx = st.towards(tx, rx[..., st.POSITION])
        rx_m, tx_m = (a.elements_m.astype(np.float32) for a in (link.rx_antenna, link.tx_antenna))
        ahead_m = (at_rx.astype(np.float32) @ rx_m.T)[..., None]
        ahead_m = ahead_m + (at_tx.astype(np.float32) @ tx_m.T)[..., None, :]
        if not self.curved:
            return -ahead_m
        distance = distance.astype(np.float32)[..., None, None]
        growth = (rx_m**2).sum(axis=1)[:, None] + (tx_m**2).sum(axis=1) - 2 * distance * ahead_m
        if rx_m.any() and tx_m.any():
            rx_from_tx = st.rotation_of(rx).swapaxes(-1, -2) @ st.rotation_of(tx)
            growth -= 2 * rx_m @ (rx_from_tx.astype(np.float32) @ tx_m.T)
        # sqrt(d^2 + growth) - d, in the form that single precision can take.
        return growth / (np.sqrt(np.abs(distance**2 + growth)) + distance)

    def wave(self, link: Observation, rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
        """Steering vectors in the channel's shape, for states of shape (..., 13).

        The carrier's phase over the origins' distance is left to the amplitude.
        """
        delay_m, _, _ = link.sight_line(rx, tx, between_centres=False)
        baseband = np.multiply.outer(delay_m, link.band.carrier - link.band.wavenumbers)
        phase = np.mod(baseband, 2 * np.pi).astype(np.float32)[..., None, None]
        excess_m = self.excess_m(link, rx, tx)[..., None, :, :]
        return phasor(phase - self.wavenumbers(link).astype(np.float32)[:, None, None] * excess_m)

    def explained_energy(self, link: Observation, rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
        """|psi^H z|^2 / N for states of shape (particle, 13)."""
        count = max(1, _CHUNK_ENTRIES // link.channel.size)
        sums = [
            self.wave(link, rx[n : n + count], tx[n : n + count]).reshape(-1, link.channel.size)
            @ link.channel.ravel().conj()
            for n in range(0, len(rx), count)
        ]
        return np.abs(np.concatenate(sums)) ** 2 / link.entries

    def phase_jacobian(
        self, link: Observation, rx: np.ndarray, tx: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How the wave's phase falls with a step of both ends, for one pair of states.

        Returns `by_element`, shape (rx element * tx element, 14), and `by_link`, shape (14,). An
        entry's phase falls by its bin's `wavenumbers` times the first, plus the bin's wavenumber
        less the carrier's times the second.
        """
        between = tx[st.POSITION] - rx[st.POSITION]
        rx_offsets = link.rx_antenna.elements_m @ st.rotation_of(rx).T
        tx_offsets = link.tx_antenna.elements_m @ st.rotation_of(tx).T
        distance = np.linalg.norm(between) + 1e-12
        unit, offsets = between / distance, tx_offsets - rx_offsets[:, None]
        if self.curved:
            ray = between + offsets
            ray = shift = ray / (np.linalg.norm(ray, axis=-1, keepdims=True) + 1e-12)
        else:
            ray = np.broadcast_to(unit, offsets.shape)
            shift = unit + (offsets - (offsets @ unit)[..., None] * unit) / distance
        by_element = np.zeros((*offsets.shape[:2], 14))
        by_element[..., 0:3], by_element[..., 7:10] = -shift, shift
        by_element[..., 3:6] = np.cross(
            ray @ st.rotation_of(rx), link.rx_antenna.elements_m[:, None]
        )
        by_element[..., 10:13] = np.cross(link.tx_antenna.elements_m, ray @ st.rotation_of(tx))
        by_link = np.zeros(14)
        by_link[[6, 13]] = 1, -1
        if not self.wideband:
            by_link[0:3], by_link[7:10] = -unit, unit
        return by_element.reshape(-1, 14), by_link

    def phase_moments(
        self, link: Observation, jacobian: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """The phase Jacobian's scatter about its mean over the entries, shape (14, 14).

        Times twice the SNR, this is the link's Fisher information with its amplitude unknown.
        """
        by_element, by_link = jacobian
        shape = (len(link.channel), len(by_element))
        measured = np.ones(shape) if link.measured is None else link.measured.reshape(shape) * 1.0
        scale = self.wavenumbers(link)
        mean_element = measured.sum(axis=0) @ by_element / link.entries
        by_element = by_element - mean_element
        by_bin = np.outer(scale - scale.mean(), mean_element) + np.outer(link.band.centred, by_link)
        mixed = by_bin.T @ (scale[:, None] * measured @ by_element)
        total = (scale @ measured) @ by_element + measured.sum(axis=1) @ by_bin
        return (
            (by_element.T * (scale**2 @ measured)) @ by_element
            + (by_bin.T * measured.sum(axis=1)) @ by_bin
            + (mixed + mixed.T)
            - np.outer(total, total) / link.entries
        )


def log_likelihood(
    link: Observation, explained_energy: np.ndarray, floor: float = NOISE_FLOOR
) -> np.ndarray:
    """The paper's concentrated log-likelihood, less that of noise alone.

    `floor` is noise that is assumed on top, as a share of the link's energy.
    """
    left = np.maximum(1 - explained_energy / link.energy, 0)
    return -(link.entries - 1) * np.log((left + floor) / (1 + floor))


@dataclass(frozen=True, eq=False)
class WaveFactors:
    """Links taken entry by entry: those too weak for a peak, or too wide for a plane wave.

    Attributes:
        weights: What each link's log-likelihood counts, shape (link,).
    """

    links: list[Observation]
    wavefront: Wavefront
    weights: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        """Receiving and transmitting aperture of each link."""
        return np.array([(link.rx, link.tx) for link in self.links], dtype=np.int64).reshape(-1, 2)

    def terms(self, states: np.ndarray, slot: np.ndarray) -> Terms:
        """See `Factors`."""
        shape = (len(states), len(self.links))
        terms = Terms(np.empty(shape), np.empty((*shape, 14)), np.empty((*shape, 14, 14)))
        known: dict[tuple[int, bytes], tuple[np.ndarray, ...]] = {}
        for h, n in np.ndindex(shape):
            link = self.links[n]
            ends = states[h, slot[[link.rx, link.tx]]]
            # Modes often differ in other apertures only.
            if (key := (n, ends.tobytes())) not in known:
                known[key] = self._one(link, *ends)
            for whole, part in zip(terms, known[key], strict=True):
                whole[h, n] = self.weights[n] * part
        return terms

    def _one(self, link: Observation, rx: np.ndarray, tx: np.ndarray) -> tuple[np.ndarray, ...]:
        aligned = (link.channel * self.wavefront.wave(link, rx, tx).conj()).astype(complex)
        amplitude = aligned.sum() / link.entries
        explained = np.abs(amplitude) ** 2 * link.entries
        noise = (max(link.energy - explained, 0) + NOISE_FLOOR * link.energy) / max(
            link.entries - 1, 1
        )
        pull = (aligned * amplitude.conjugate()).imag.reshape(len(aligned), -1)
        jacobian = by_element, by_link = self.wavefront.phase_jacobian(link, rx, tx)
        gradient = (self.wavefront.wavenumbers(link) @ pull) @ by_element
        gradient += link.band.centred @ pull.sum(axis=1) * by_link
        hessian = np.abs(amplitude) ** 2 * self.wavefront.phase_moments(link, jacobian)
        return -log_likelihood(link, explained), 2 / noise * gradient, 2 / noise * hessian
