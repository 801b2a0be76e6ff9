"""A link's frequency response, held on a few knots and applied to whole spectra.

A response on every tone of an FFT would grow as channels^3, since the pilot's period grows with
the channels. Without its bulk delay a response is smooth, so knots and polynomials carry it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hwsync.model.built_array import Paths, unit_phasors

# For 2 and 6 knots: the phase in rad between neighbours at which a polynomial through them is
# off by 1e-4, for the path that lies furthest from the bulk delay.
_KNOT_PHASE = {2: 0.028, 6: 0.52}
_LEAST_LINEAR_STRIDE = 16
_TONES_AT_ONCE = 512  # so that the work stays in the cache
_ANTENNA_CYCLES = 4  # of the carrier: how far an antenna spreads a pulse


@dataclass(frozen=True, eq=False)
class Response:
    """From transmit to receive channels, on rising tones.

    Attributes:
        knots: Without the bulk delay, shape (knot, tx channel, rx channel).
        weights: Of the knots around each tone, with the bulk delay; shape (neighbour, tone).
        stride: Tones from one knot to the next.
    """

    knots: np.ndarray
    weights: np.ndarray
    stride: int

    @property
    def nbytes(self) -> int:
        return self.knots.nbytes + self.weights.nbytes

    def apply(self, spectrum: np.ndarray) -> np.ndarray:
        """From shape (tx channel, tone) to (rx channel, tone)."""
        (order, tones), (_, senders, receivers) = self.weights.shape, self.knots.shape
        spans = len(self.knots) - order + 1
        windows = sliding_window_view(self.knots.reshape(-1, receivers), order * senders, axis=0)
        heard = np.empty((receivers, spans * self.stride), np.complex64)
        together = max(_TONES_AT_ONCE // self.stride, 1)
        for first in range(0, spans, together):
            some = np.s_[first * self.stride : (first + together) * self.stride]
            out = heard[:, some]
            parts = np.zeros((order, senders, out.shape[1]), np.complex64)
            inside = parts[..., : tones - some.start]
            np.multiply(self.weights[:, None, some], spectrum[:, some], out=inside)
            np.matmul(
                windows[::senders][first : first + together],
                parts.reshape(order * senders, -1, self.stride).swapaxes(0, 1),
                out=out.reshape(receivers, -1, self.stride).swapaxes(0, 1),
            )
        return heard[:, :tones]


@dataclass(frozen=True, eq=False)
class Splitters:
    """The cabled reference: the sum of all that is sent reaches every channel alike.

    Attributes:
        heard, sent: Which channels are connected, shape (channel,).
        delay: The cables' factor, shape (tone,).
    """

    heard: np.ndarray
    sent: np.ndarray
    delay: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.delay.nbytes

    def apply(self, spectrum: np.ndarray) -> np.ndarray:
        """As `Response.apply`."""
        return self.heard[:, None] * (self.sent.astype(np.complex64) @ spectrum * self.delay)


def air_response(
    paths: Paths,
    rx_elements: np.ndarray,
    tx_elements: np.ndarray,
    tones_hz: np.ndarray,
    antennas: bool,
) -> Response:
    """That of `paths` on evenly spaced tones.

    Args:
        rx_elements, tx_elements: The element behind each channel, or -1 for none.
        antennas: Whether the arrays have a frequency response of their own.
    """
    if not len(paths.delays_s):
        nothing = np.zeros((1, len(tx_elements), len(rx_elements)), np.complex64)
        return Response(nothing, np.ones((1, len(tones_hz)), np.complex64), len(tones_hz))
    first_s, last_s = paths.delays_s.min(axis=(1, 2)), paths.delays_s.max(axis=(1, 2))
    ringing_s = _ANTENNA_CYCLES / tones_hz.mean() if antennas else 0.0
    last_s = last_s + 2 * ringing_s
    bulk_s, step_hz = (first_s.min() + last_s.max()) / 2, tones_hz[1] - tones_hz[0]
    tone_phase = 2 * np.pi * step_hz * (last_s.max() - bulk_s) + 1e-12
    order = 2 if _KNOT_PHASE[2] / tone_phase >= _LEAST_LINEAR_STRIDE else 6
    stride = int(np.clip(_KNOT_PHASE[order] / tone_phase, 1, len(tones_hz) // 16))
    places = np.arange(order) - (order // 2 - 1)
    knots = np.arange(places[0], math.ceil(len(tones_hz) / stride) + places[-1])
    knots_hz = tones_hz[0] + knots * stride * step_hz

    # Each path alone is smoother still, so it is computed at a few Chebyshev nodes only.
    middle_hz, half_hz = knots_hz.mean(), np.ptp(knots_hz) / 2
    swing = np.pi * half_hz * (last_s - first_s).max()
    count = min(math.ceil(swing + 3 * swing ** (1 / 3) + 3), len(knots))
    nodes_hz, from_nodes = knots_hz, np.eye(len(knots))
    if count < len(knots):
        nodes = np.polynomial.chebyshev.chebpts1(count)
        nodes_hz = middle_hz + half_hz * nodes
        vander = np.polynomial.chebyshev.chebvander
        from_nodes = vander((knots_hz - middle_hz) / half_hz, count - 1)
        from_nodes = from_nodes @ np.linalg.inv(vander(nodes, count - 1))
    total = np.zeros((len(knots), len(tx_elements), len(rx_elements)), np.complex64)
    own_s = (first_s + last_s) / 2
    for some in paths.batches(len(nodes_hz)):
        at_nodes = paths.response(some, nodes_hz).mT[..., tx_elements[:, None], rx_elements]
        at_nodes = at_nodes.reshape(-1, total[0].size)
        turns = own_s[some, None] * (nodes_hz - knots_hz[:, None, None])
        mix = from_nodes[:, None] * unit_phasors(turns + bulk_s * knots_hz[:, None, None])
        total += (mix.reshape(len(knots), -1).astype(np.complex64) @ at_nodes).reshape(total.shape)
    total[:, tx_elements < 0] = total[:, :, rx_elements < 0] = 0

    between = np.vander(np.arange(stride) / stride, order) @ np.linalg.inv(np.vander(places))
    weights = between.T.astype(np.float32).take(np.arange(len(tones_hz)) % stride, axis=1)
    return Response(total, weights * unit_phasors(-tones_hz * bulk_s), stride)
