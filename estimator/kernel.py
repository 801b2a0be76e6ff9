"""The plane-wave likelihood of one link, for many particles at once."""

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT


class PlaneWaveKernel:
    """One link's channel, laid out for correlating with many plane waves.

    Args:
        channel: Complex and finite, shape (frequency, rx element, tx element).
        frequencies_hz: Absolute, shape (frequency,).
        rx_elements_m, tx_elements_m: Local positions, shape (element, 3).
    """

    def __init__(
        self,
        channel: np.ndarray,
        frequencies_hz: np.ndarray,
        carrier_hz: float,
        rx_elements_m: np.ndarray,
        tx_elements_m: np.ndarray,
    ) -> None:
        wavenumber = 2 * np.pi * carrier_hz / SPEED_OF_LIGHT
        self._channel = channel
        self._baseband = 2 * np.pi * (frequencies_hz - carrier_hz) / SPEED_OF_LIGHT
        self._rx = wavenumber * rx_elements_m
        self._tx = wavenumber * tx_elements_m

    def explained_energy(
        self, delay_m: np.ndarray, rx_direction: np.ndarray, tx_direction: np.ndarray
    ) -> np.ndarray:
        """|psi^H z|^2 / N for each particle's steering vector psi, shape (particle,).

        Args:
            delay_m: The link's delay times c, shape (particle,).
            rx_direction, tx_direction: Unit vectors towards the peer in each end's local frame,
                shape (particle, 3).
        """
        bins, rx_count, tx_count = self._channel.shape
        by_tx = np.exp(-1j * tx_direction @ self._tx.T) @ self._channel.reshape(-1, tx_count).T
        by_rx = (
            by_tx.reshape(-1, bins, rx_count) @ np.exp(-1j * rx_direction @ self._rx.T)[..., None]
        )
        total = (by_rx[..., 0] * np.exp(1j * np.outer(delay_m, self._baseband))).sum(axis=1)
        return np.abs(total) ** 2 / self._channel.size
