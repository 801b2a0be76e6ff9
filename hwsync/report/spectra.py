"""What a measured channel says of delay and direction, by conventional (Bartlett) beamforming."""

import numpy as np

FLOOR_DB = -30
_MOST_COLUMNS = 512  # of the channel, summed into one spectrum


def delay_spectrum(
    channel: np.ndarray, frequencies_hz: np.ndarray, delays_s: np.ndarray
) -> np.ndarray:
    """Power in dB below the peak, shape (delay,), of a channel whose first axis is frequency."""
    offsets_hz = frequencies_hz - frequencies_hz.mean()
    return _scan(delays_s[:, None], offsets_hz[:, None], channel)


def angle_spectrum(
    channel: np.ndarray, elements_wavelengths: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Power in dB below the peak, shape (direction,), of a channel whose first axis is element.

    `elements_wavelengths`, shape (element, 3), and unit `directions` are in the array's frame.
    """
    return _scan(-directions, elements_wavelengths, channel)


def array_response(channel: np.ndarray) -> np.ndarray:
    """The strongest wave's factor at each element, up to a common one, shape (element,).

    It is the first left singular vector of a channel whose first axis is element. An element
    that was not measured has NaN.
    """
    columns = _columns(channel)
    first = np.linalg.svd(columns, full_matrices=False)[0][:, 0]
    return np.where(columns.any(axis=1), first, np.nan)


def _columns(channel: np.ndarray) -> np.ndarray:
    columns = np.nan_to_num(channel).reshape(len(channel), -1)
    columns = columns[:, columns.any(axis=0)]
    columns = columns[:, :: -(-columns.shape[1] // _MOST_COLUMNS)]
    return columns / np.abs(columns).max()


def _scan(points: np.ndarray, axis: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """Sums the channel's first axis with weights exp(2j pi points . axis), the rest in power."""
    columns = _columns(channel)
    if columns.shape[1] > len(columns):  # fewer columns with the same power in every direction
        columns = np.linalg.qr(columns.T).R.T
    blocks = np.array_split(points, 1 + len(points) * len(axis) // 2**21)
    sums = (np.exp(2j * np.pi * (block @ axis.T)) @ columns for block in blocks)
    power = np.concatenate([np.sum(np.abs(block) ** 2, axis=1) for block in sums])
    return 10 * np.log10(np.maximum(power / power.max(), 10 ** (FLOOR_DB / 10)))
