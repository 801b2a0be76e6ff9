"""The plane-wave likelihood of one link, for many particles at once."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from hwsync.estimator.kernel.layout import layout_of
from hwsync.estimator.kernel.loop import compiled_correlate

# Particles times channel entries: about 0.3 ms of work, several times the cost of waking a thread.
_WORK_PER_THREAD = 5_000_000


class PlaneWaveKernel:
    """One link's channel, laid out for correlating with many plane waves.

    Args:
        channel: Complex and finite, shape (frequency, rx element, tx element), at any scale.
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
        expected = (len(frequencies_hz), len(rx_elements_m), len(tx_elements_m))
        if channel.shape != expected:
            raise ValueError(f"expected a channel of shape {expected}, got {channel.shape}")
        layout = layout_of(frequencies_hz, carrier_hz, rx_elements_m, tx_elements_m)
        channel = np.asarray(channel, complex)
        power = np.vdot(channel, channel).real / channel.size
        # Unit power keeps any scale within float32's range.
        unit = (channel * (power or 1.0) ** -0.5).astype(np.complex64)
        self._entries = channel.size
        self._link = (layout.arrange(unit), layout.slopes, layout.axes, power / channel.size)

    def explained_energy(
        self, delay_m: np.ndarray, rx_direction: np.ndarray, tx_direction: np.ndarray
    ) -> np.ndarray:
        """|psi^H z|^2 / N for each particle's steering vector psi, shape (particle,).

        Rounding errors reach about 1e-6 of the channel's energy, so a caller that subtracts the
        result from that energy must put a floor under the difference. A particle's result does
        not depend on the others, nor on the number of threads.

        Args:
            delay_m: The link's delay times c, shape (particle,).
            rx_direction, tx_direction: Unit vectors towards the peer in each end's local frame,
                shape (particle, 3).
        """
        count = len(delay_m)
        if not rx_direction.shape == tx_direction.shape == (count, 3):
            raise ValueError(
                f"expected directions of shape {(count, 3)}, "
                f"got {rx_direction.shape} and {tx_direction.shape}"
            )
        energy = np.empty(count)
        columns = [np.asarray(v, float) for v in (delay_m, rx_direction, tx_direction, energy)]
        correlate = functools.partial(compiled_correlate(), *self._link)
        threads = min(_most_threads(), count * self._entries // _WORK_PER_THREAD)
        if threads < 2:
            correlate(*columns)
            return energy
        own, *others = zip(*(np.array_split(column, threads) for column in columns), strict=True)
        pending = [_pool(os.getpid()).submit(correlate, *share) for share in others]
        correlate(*own)
        for share in pending:
            share.result()
        return energy


def _most_threads() -> int:
    """The cores that this process may use, unless the environment variable says otherwise."""
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits the object but not its threads."""
    return ThreadPoolExecutor(_most_threads(), f"hwsync-kernel-{process_id}")
