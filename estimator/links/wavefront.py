"""The forward model of a direct path, and how far it departs from the plane wave that is fitted.

    H[f, r, t] = G[f, r, t] exp(-j k_f |p_r - p_t|),   G = field_r . (R_rx^T R_tx field_t)

G is 1 without antenna patterns. Dividing a channel by its departure from a plane wave, which
focuses it, makes the direct path exactly a Kronecker product. The paper's channels are such a
product from the start, so their likelihood chooses between the two models.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, jit
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.states import States
from hwsync.estimator.lanes import (
    DOUBLE_LANES,
    add_product,
    complex_groups,
    doubles,
    load,
    store,
    turned,
)
from hwsync.estimator.links.echoes import Optics, runs_of
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.path_model import Slopes
from hwsync.model.antenna import Patterns

_COSINE_STEP = 1e-4
_NOT_FLAT = np.zeros((2, 3, 3))
_FAINTEST_PATTERN = 0.3  # of its RMS; dividing by less would raise only the noise


@dataclass(frozen=True)
class Wavefront:
    """Whether waves are spherical, and whether element phases change across the band (squint)."""

    curved: bool = True
    wideband: bool = True


@dataclass(frozen=True, eq=False)
class LineOfSight:
    """The geometry of a link's direct path, between the centres of its arrays.

    Attributes:
        directions: Unit vectors to the peer in the rx and in the tx frame, shape (2, 3).
        rx_from_tx: The rotation between the two frames.
    """

    link: Observation
    distance_m: float
    directions: np.ndarray
    rx_from_tx: np.ndarray

    @classmethod
    def of(cls, link: Observation, states: States) -> "LineOfSight":
        """At the states of all apertures."""
        (rx, tx), values = link.arrays, states.values
        return cls(link, *sight_between(values[link.rx], values[link.tx], rx.centre_m, tx.centre_m))

    @cached_property
    def cross_excess_m(self) -> np.ndarray:
        """The exact lengths, less what each end sees of the peer's centre; shape (rx, tx).

        To second order it is -e_rx . e_tx / distance across the line of sight. So it alone depends
        on the roll about that line, and tells a flat array from its mirror image.
        """
        rx, tx = (array.elements_m for array in self.link.arrays)
        return cross_excess(rx, tx, self.rx_from_tx, self.distance_m, self.directions[0])

    def optics(self, wavefront: Wavefront, cross_m: np.ndarray | None = None) -> Optics:
        """With `defocus`, the inverse of the direct path's departure from a plane wave.

        Args:
            cross_m: In place of `cross_excess_m`, if the roll about the line of sight is not known.
        """
        (rx, tx), band = self.link.arrays, self.link.band
        offset_m, late_m, axes = self.distance_m * self.directions[0], 0.0, _NOT_FLAT
        if wavefront.curved:
            excess_m = self.cross_excess_m if cross_m is None else cross_m
            arrays = rx.elements_m, tx.elements_m
            lengths_m = _lengths(*arrays, self.distance_m, self.directions, excess_m)
            if cross_m is None and rx.rank == tx.rank == 2:
                axes = _facing(rx.frame, tx.frame, self.rx_from_tx, offset_m)
        else:  # the paper's plane wave runs between the origins
            between_m = offset_m + rx.centre_m - self.rx_from_tx @ tx.centre_m
            late_m = math.sqrt(between_m @ between_m) + 1e-12
            along = between_m / late_m
            late_m -= self.distance_m
            lengths_m = tx.elements_m @ (along @ self.rx_from_tx) - (rx.elements_m @ along)[:, None]
            lengths_m += offset_m @ along - self.distance_m
        planes = rx.slopes_by_direction, tx.slopes_by_direction
        at_carrier = _beyond_plane_wave(band.carrier, lengths_m, *planes, self.directions)
        across_band = lengths_m if wavefront.wideband else np.full(lengths_m.shape, late_m)
        return Optics(
            runs_of(band, self.link.arrays, wavefront.wideband),
            phasors(at_carrier, band.wavenumbers - band.carrier, across_band),
            axes,
            offset_m,
            band.carrier,
        )

    def pattern_gains(
        self, patterns: tuple[Patterns | None, Patterns | None], channel: np.ndarray
    ) -> np.ndarray:
        """G, at unit RMS. With one end's patterns alone, `channel` gives the polarisation."""
        link = self.link
        rx, tx = (
            None
            if known is None
            else known.field(self.directions[end, None], link.band.frequencies_hz)[0][:, live]
            for end, (known, live) in enumerate(zip(patterns, link.elements, strict=True))
        )
        if rx is not None and tx is not None:
            gains = rx @ self.rx_from_tx @ tx.swapaxes(1, 2)
        elif rx is not None:
            gains = self._polarised(rx, channel, 0)[:, :, None]
        else:
            assert tx is not None
            gains = self._polarised(tx, channel.swapaxes(1, 2), 1)[:, None]
        size = np.abs(gains) + 1e-30
        return gains / size * np.maximum(size / np.sqrt(np.mean(size**2)), _FAINTEST_PATTERN)

    def pattern_derivatives(
        self, patterns: tuple[Patterns | None, Patterns | None], slopes: Slopes, channel: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """G flattened, and the derivatives of G times the plane wave, over that wave.

        They are by each parameter of `slopes`, so of shape (parameter, entry).
        """
        shape = self.link.channel.shape
        gains = np.broadcast_to(self.pattern_gains(patterns, channel), shape)
        derivatives = []
        for axis, each in enumerate(slopes):
            for parameter, slope in enumerate(each.T):
                derivative = 1j * gains * slope.reshape([-1 if n == axis else 1 for n in range(3)])
                if axis and patterns[axis - 1] and parameter < self.link.arrays[axis - 1].rank:
                    turned = self._turned(axis - 1, parameter).pattern_gains(patterns, channel)
                    derivative += (turned - gains) / _COSINE_STEP
                derivatives.append(derivative.ravel())
        return gains.ravel(), np.array(derivatives)

    def _turned(self, end: int, cosine: int) -> "LineOfSight":
        """With one cosine of one end a little larger."""
        axes, directions = self.link.arrays[end].axes, self.directions.copy()
        seen = axes.T @ (axes @ directions[end] + _COSINE_STEP * np.eye(len(axes))[cosine])
        blind = directions[end] - axes.T @ axes @ directions[end]
        turned = seen + blind * math.sqrt(max(1 - seen @ seen, 0) / (blind @ blind + 1e-12))
        directions[end] = turned / np.linalg.norm(turned)
        return replace(self, directions=directions)

    def _polarised(self, field: np.ndarray, channel: np.ndarray, end: int) -> np.ndarray:
        """The mix of the two polarisations that best matches every bin and peer element."""
        array = self.link.arrays[end]
        _, strengths, axes = np.linalg.svd(field.reshape(-1, 3), full_matrices=False)
        strong = strengths[:2] > 0.03 * strengths[0]
        modes = field @ axes[:2][strong].conj().T / strengths[:2][strong]
        plane = np.exp(1j * array.slopes @ (array.axes @ self.directions[end]))
        match = np.einsum("fem,fet->mft", (modes * plane[:, None]).conj(), channel)
        mix = np.linalg.svd(match.reshape(len(match), -1), full_matrices=False)[0][:, 0]
        return modes @ (mix * np.exp(-1j * np.angle(mix[0])))


def curvature_m(elements_m: np.ndarray, source_m: np.ndarray) -> np.ndarray:
    """|source - e| - (|source| - u.e) for each element e."""
    distance_m = math.sqrt(source_m @ source_m)
    offsets = elements_m - source_m
    return np.sqrt(np.vecdot(offsets, offsets)) - distance_m + elements_m @ source_m / distance_m


@jit(**EXACT)
def sight_between(
    rx: np.ndarray, tx: np.ndarray, rx_centre: np.ndarray, tx_centre: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The geometry of `LineOfSight`, from the values of two states."""
    offset, directions, rx_from_tx = np.zeros(3), np.zeros((2, 3)), np.zeros((3, 3))
    for i in range(3):
        offset[i] = tx[i] - rx[i]
        for j in range(3):
            offset[i] += tx[3 + 3 * i + j] * tx_centre[j] - rx[3 + 3 * i + j] * rx_centre[j]
    distance = math.sqrt(offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2) + 1e-12
    for i in range(3):
        for j in range(3):
            directions[0, j] += offset[i] * rx[3 + 3 * i + j] / distance
            directions[1, j] -= offset[i] * tx[3 + 3 * i + j] / distance
            for k in range(3):
                rx_from_tx[j, k] += rx[3 + 3 * i + j] * tx[3 + 3 * i + k]
    return distance, directions, rx_from_tx


@jit(**FAST)
def _facing(
    rx: np.ndarray, tx: np.ndarray, rx_from_tx: np.ndarray, offset_m: np.ndarray
) -> np.ndarray:
    """`Optics.axes`, from two flat arrays' frames. Each normal points to the peer's side."""
    axes = np.zeros((2, 3, 3))
    for a in range(3):
        for i in range(3):
            axes[0, a, i] = rx[a, i]
            for j in range(3):
                axes[1, a, i] += rx_from_tx[i, j] * tx[a, j]
    for end in range(2):
        normal = axes[end, 2]
        side = normal[0] * offset_m[0] + normal[1] * offset_m[1] + normal[2] * offset_m[2]
        for i in range(3):
            normal[i] *= math.copysign(1, -side if end else side)
    return axes


@jit(**FAST)
def _beyond_plane_wave(
    wavenumber: float, lengths_m: np.ndarray, rx: np.ndarray, tx: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The phase by which these lengths lag a plane wave; `rx` and `tx` are slopes by direction."""
    phases = np.empty(lengths_m.shape)
    for r in range(len(rx)):
        for t in range(len(tx)):
            phase = wavenumber * lengths_m[r, t]
            for i in range(3):
                phase += rx[r, i] * directions[0, i] + tx[t, i] * directions[1, i]
            phases[r, t] = phase
    return phases


@jit(**FAST)
def _lengths(
    rx: np.ndarray, tx: np.ndarray, distance: float, directions: np.ndarray, cross: np.ndarray
) -> np.ndarray:
    """`cross`, and how much further both elements are from the peer's centre than their centres."""
    lengths = cross.copy()
    for end in range(2):
        elements = tx if end else rx
        for e in range(len(elements)):
            squares = 0.0
            for i in range(3):
                squares += (distance * directions[end, i] - elements[e, i]) ** 2
            for other in range(len(rx) if end else len(tx)):
                lengths[(other, e) if end else (e, other)] += math.sqrt(squares) - distance
    return lengths


@jit(**FAST)
def phasors(phases_rad: np.ndarray, wavenumbers: np.ndarray, lengths_m: np.ndarray) -> np.ndarray:
    """exp(j (phases_rad[r, t] + wavenumbers[f] lengths_m[r, t])), shape (f, r, t)."""
    bins, pairs = len(wavenumbers), phases_rad.size
    out, units = np.empty((bins, pairs), np.complex128), complex_groups(1, np.float64)
    phases, lengths = doubles(pairs + DOUBLE_LANES), doubles(pairs + DOUBLE_LANES)
    for pair in range(pairs):
        phases[pair], lengths[pair] = phases_rad.flat[pair], lengths_m.flat[pair]
    for f in range(bins):
        for first in range(0, pairs, DOUBLE_LANES):
            phase = add_product(load(phases, first), load(lengths, first), wavenumbers[f])
            store(units, 0, turned(phase * (0.5 / math.pi)))
            for lane in range(min(pairs - first, DOUBLE_LANES)):
                out[f, first + lane] = complex(units[0, 0, lane], units[0, 1, lane])
    return out.reshape((bins, *phases_rad.shape))


@jit(**EXACT)
def cross_excess(
    rx: np.ndarray, tx: np.ndarray, rx_from_tx: np.ndarray, distance: float, direction: np.ndarray
) -> np.ndarray:
    """`LineOfSight.cross_excess_m`, with `direction` in the rx frame."""
    excess, ends = np.empty((len(rx), len(tx))), np.zeros((4, len(tx)))
    for t in range(len(tx)):
        for i in range(3):
            ends[i, t] = distance * direction[i]
            for j in range(3):
                ends[i, t] += rx_from_tx[i, j] * tx[t, j]
        ends[3, t] = math.sqrt(ends[0, t] ** 2 + ends[1, t] ** 2 + ends[2, t] ** 2) - distance
    for r in range(len(rx)):
        x, y, z = rx[r]
        own = distance**2 - 2 * distance * (x * direction[0] + y * direction[1] + z * direction[2])
        to_centre = math.sqrt(own + x * x + y * y + z * z)
        for t in range(len(tx)):
            exact = math.sqrt((ends[0, t] - x) ** 2 + (ends[1, t] - y) ** 2 + (ends[2, t] - z) ** 2)
            excess[r, t] = exact - to_centre - ends[3, t]
    return excess
