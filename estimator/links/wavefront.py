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
from hwsync.estimator.core.states import States
from hwsync.estimator.links.echoes import Optics, entry_slopes
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.path_model import Slopes
from hwsync.model.antenna import Patterns

_CLEAR_NATS = 15.0
_FEWEST_DEGREES = 30  # from which a residual gives its own level
_COSINE_STEP = 1e-4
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
        rx, tx = states.world_from_array[link.rx], states.world_from_array[link.tx]
        offset = states.position_m[link.tx] - states.position_m[link.rx]
        offset = offset + tx @ link.arrays[1].centre_m - rx @ link.arrays[0].centre_m
        distance_m = math.sqrt(offset @ offset) + 1e-12
        return cls(link, distance_m, np.array([offset @ rx, -offset @ tx]) / distance_m, rx.T @ tx)

    def own_excess_m(self, end: int) -> np.ndarray:
        """Each element's distance to the peer's centre, less the plane wave's."""
        return curvature_m(self.link.arrays[end].elements_m, self.distance_m * self.directions[end])

    def cross_excess_m(self) -> np.ndarray:
        """What both ends' `own_excess_m` leave of the exact lengths, shape (rx, tx).

        To second order it is -e_rx . e_tx / distance across the line of sight. So it alone depends
        on the roll about that line, and tells a flat array from its mirror image.
        """
        rx, tx = (array.elements_m for array in self.link.arrays)
        return _cross_excess(rx, tx @ self.rx_from_tx.T, self.distance_m * self.directions[0])

    def optics(self, wavefront: Wavefront, crossed: bool) -> Optics:
        """With `defocus`, the inverse of the direct path's departure from a plane wave.

        Args:
            crossed: Whether the roll about the line of sight is known well enough to use.
        """
        link, band = self.link, self.link.band
        directions, late_m = self.directions, 0.0
        centres = link.arrays[0].centre_m, link.arrays[1].centre_m
        if not wavefront.curved:  # the paper's plane wave runs between the origins
            offset = self.distance_m * directions[0] + centres[0] - self.rx_from_tx @ centres[1]
            late_m = math.sqrt(offset @ offset) + 1e-12
            directions = np.array([offset, -offset @ self.rx_from_tx]) / late_m
            late_m -= self.distance_m
        lengths, planes = [], []
        for end, array in enumerate(link.arrays):
            length = -(array.elements_m @ directions[end])
            if wavefront.curved:
                length += self.own_excess_m(end)
            else:
                length -= centres[end] @ directions[end]
            lengths.append(length)
            planes.append(array.slopes @ (array.axes @ self.directions[end]))
        excess_m = late_m + lengths[0][:, None] + lengths[1]
        if wavefront.curved and crossed:
            excess_m += self.cross_excess_m()
        at_carrier = band.carrier * excess_m + planes[0][:, None] + planes[1]
        across_band = excess_m if wavefront.wideband else np.full(excess_m.shape, late_m)
        baseband, axes = band.wavenumbers - band.carrier, np.zeros((2, 3, 3))
        if wavefront.curved and crossed and link.arrays[0].rank == link.arrays[1].rank == 2:
            for end, array in enumerate(link.arrays):
                axes[end] = array.frame
                axes[end, 2] *= math.copysign(1, axes[end, 2] @ self.directions[end])
            axes[1] = axes[1] @ self.rx_from_tx.T
        return Optics(
            entry_slopes(band, link.arrays, wavefront.wideband),
            wavefront.wideband,
            phasors(at_carrier, baseband, across_band),
            axes,
            self.distance_m * self.directions[0],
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


def likeliest_wavefront(direct: list[tuple[LineOfSight, PathFit, int]]) -> Wavefront:
    """Real waves, unless unfocused fits, each with its direct path's number, clearly show none."""
    gains, separations, against = np.zeros((3, 2))
    for sight, fit, path in direct:
        band = sight.link.band
        for end, deviation in enumerate(fit.deviations(path)):
            array = sight.link.arrays[end]
            bend = array.less_slopes(-band.carrier * sight.own_excess_m(end))
            squint = np.outer(band.centred, array.elements_m @ sight.directions[end])
            phases = deviation.imag
            for kind, (seen, expected) in enumerate([(phases.mean(0), bend), (phases, squint)]):
                if seen.size > 4:
                    noise = np.vdot(seen, seen) / (seen.size - 3) + 1e-14
                    energy = np.vdot(expected, expected)
                    if len(fit) > 1:  # its other paths may have taken up the effect, however large
                        noise = max(noise, energy / 2 / _CLEAR_NATS)
                    separations[kind] += energy / noise / 2
                    gains[kind] += (gain := (np.vdot(seen, expected) - energy / 2) / noise)
                    against[kind] += (gain < 0) * energy / noise / 2
    # An echo can hide the effect on one link, but not on nearly all.
    absent = (gains < -0.7 * separations) & (against > 0.85 * separations)
    absent &= separations > _CLEAR_NATS
    return Wavefront(not absent[0], not absent[1])


@dataclass(frozen=True, eq=False)
class CrossTerm:
    """What an unfocused fit shows of the cross term of a link's direct path.

    Attributes:
        response: That path relative to a plane wave, shape (rx, tx).
        noise: The variance of its mean.
    """

    link: Observation
    response: np.ndarray
    noise: float

    @classmethod
    def of(cls, link: Observation, fit: PathFit, path: int, noise: float) -> "CrossTerm":
        """Of one path of a fit, whose entries have this noise."""
        power = abs(fit.amplitudes[path]) ** 2 + 1e-30
        response, noise = 1 + fit.interaction(path), noise / (power * fit.channel.size)
        if (degrees := (len(response) - 1) * (response.shape[1] - 1)) > _FEWEST_DEGREES:
            # Errors of the elements are a product of rows and columns, and leave this term alone.
            response = (
                response / np.outer(response.mean(1), response.mean(0)) * response.mean() ** 2
            )
            left = response - response.mean()
            noise = min(noise, np.vdot(left, left).real / (degrees * response.size) + 1e-20)
        return cls(link, response, noise)

    def log_likelihood(self, states: States) -> float:
        """Of the cross term that the states of all apertures give, against none."""
        link, (rx, tx) = self.link, self.link.arrays
        gain = _cross_gain(
            self.response,
            link.band.carrier,
            rx.elements_m,
            tx.elements_m,
            rx.centre_m,
            tx.centre_m,
            states.values[link.rx],
            states.values[link.tx],
        )
        return gain / self.noise


@jit(**FAST)
def _cross_gain(
    response: np.ndarray,
    wavenumber: float,
    rx: np.ndarray,
    tx: np.ndarray,
    rx_centre: np.ndarray,
    tx_centre: np.ndarray,
    rx_state: np.ndarray,
    tx_state: np.ndarray,
) -> float:
    rx_world, tx_world, offset = np.zeros(rx.shape), np.zeros(tx.shape), np.zeros(3)
    for i in range(3):
        offset[i] = tx_state[i] - rx_state[i]
        for j in range(3):
            own, peer = rx_state[3 + 3 * i + j], tx_state[3 + 3 * i + j]
            offset[i] += peer * tx_centre[j] - own * rx_centre[j]
            for r in range(len(rx)):
                rx_world[r, i] += own * rx[r, j]
            for t in range(len(tx)):
                tx_world[t, i] += peer * tx[t, j]
    excess, turned, plain = _cross_excess(rx_world, tx_world, offset), 0j, 0j
    for r in range(len(rx)):
        for t in range(len(tx)):
            phase = wavenumber * excess[r, t]
            turned += response[r, t] * complex(math.cos(phase), math.sin(phase))
            plain += response[r, t]
    return (turned.real**2 + turned.imag**2 - plain.real**2 - plain.imag**2) / response.size**2


@jit(**FAST)
def phasors(phases_rad: np.ndarray, wavenumbers: np.ndarray, lengths_m: np.ndarray) -> np.ndarray:
    """exp(j (phases_rad[r, t] + wavenumbers[f] lengths_m[r, t])), shape (f, r, t)."""
    out = np.empty((len(wavenumbers), *phases_rad.shape), np.complex128)
    bins = len(wavenumbers)
    step = wavenumbers[min(1, bins - 1)] - wavenumbers[0]
    even = np.zeros(bins, np.bool_)
    for f in range(1, bins):
        even[f] = abs(wavenumbers[f] - wavenumbers[f - 1] - step) < 1e-9 * abs(step)
    for r in range(out.shape[1]):
        for t in range(out.shape[2]):
            turn = complex(math.cos(step * lengths_m[r, t]), math.sin(step * lengths_m[r, t]))
            factor = 1 + 0j
            for f in range(bins):
                if even[f]:
                    factor *= turn
                else:
                    phase = phases_rad[r, t] + wavenumbers[f] * lengths_m[r, t]
                    factor = complex(math.cos(phase), math.sin(phase))
                out[f, r, t] = factor
    return out


@jit(**EXACT)
def _cross_excess(rx: np.ndarray, tx: np.ndarray, offset: np.ndarray) -> np.ndarray:
    excess = np.empty((len(rx), len(tx)))
    distance = math.sqrt(offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2)
    for r in range(len(rx)):
        x, y, z = offset[0] - rx[r, 0], offset[1] - rx[r, 1], offset[2] - rx[r, 2]
        to_centre = math.sqrt(x * x + y * y + z * z)
        for t in range(len(tx)):
            a, b, c = tx[t, 0], tx[t, 1], tx[t, 2]
            exact = math.sqrt((x + a) ** 2 + (y + b) ** 2 + (z + c) ** 2)
            from_centre = math.sqrt(
                (offset[0] + a) ** 2 + (offset[1] + b) ** 2 + (offset[2] + c) ** 2
            )
            excess[r, t] = exact - to_centre - from_centre + distance
    return excess
