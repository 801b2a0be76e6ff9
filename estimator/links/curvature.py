"""What fits of plane waves show of the real wavefronts, before any link is focused."""

import math
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core.states import States
from hwsync.estimator.links.manifolds import phasor
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.wavefront import LineOfSight, Wavefront, cross_excess, sight_between

_CLEAR_NATS, _UNSURE_NATS = 15.0, 4.0
_SPLIT_RAD = 0.5  # RMS phase at each end from which a merged echo is sought: a fifth of a beam
_FEWEST_DEGREES = 30  # from which a residual gives its own level


def likeliest_wavefront(direct: list[tuple[LineOfSight, PathFit, int]]) -> Wavefront:
    """Real waves, unless unfocused fits, each with its direct path's number, clearly show none."""
    sums = np.zeros((3, 2))
    for sight, fit, path in direct:
        band = sight.link.band
        for array, direction, deviation in zip(
            sight.link.arrays, sight.directions, fit.deviations(path).by_end, strict=True
        ):
            _add_evidence(
                deviation,
                array.elements_m,
                array.slopes,
                direction,
                sight.distance_m,
                band.carrier,
                band.centred,
                len(fit) > 1,
                sums,
            )
    gains, separations, against = sums
    # An echo can hide the effect on one link, but not on nearly all.
    absent = (gains < -0.7 * separations) & (against > 0.85 * separations)
    absent &= separations > _CLEAR_NATS
    return Wavefront(not absent[0], not absent[1])


@jit(**FAST)
def _add_evidence(
    deviation: np.ndarray,
    elements_m: np.ndarray,
    slopes: np.ndarray,
    direction: np.ndarray,
    distance_m: float,
    carrier: float,
    centred: np.ndarray,
    has_echoes: bool,
    sums: np.ndarray,
) -> None:
    """From one end of a link, for curvature and for squint (the columns of `sums`).

    The rows are the log-likelihood ratio, what it would be if they were there, and the same again
    where the ratio is negative.
    """
    (bins, size), (x, y, z) = deviation.shape, direction
    along, bend, mean = np.zeros(size), np.zeros(size), 0.0
    for e in range(size):
        a, b, c = elements_m[e]
        along[e] = a * x + b * y + c * z
        exact_m = math.sqrt(distance_m**2 - 2 * distance_m * along[e] + a * a + b * b + c * c)
        bend[e] = carrier * (distance_m - along[e] - exact_m)
        mean += bend[e] / size
    for i in range(slopes.shape[1]):  # the fit took up the slopes
        product = norm = 0.0
        for e in range(size):
            product, norm = product + bend[e] * slopes[e, i], norm + slopes[e, i] ** 2
        for e in range(size):
            bend[e] -= slopes[e, i] * product / norm
    for kind in range(2):
        count, squares, match, energy = size * bins**kind, 0.0, 0.0, 0.0
        for e in range(size):
            average = 0.0
            for f in range(bins):
                seen, expected = deviation[f, e].imag, centred[f] * along[e]
                average += seen / bins
                if not kind:
                    seen, expected = average * (f == bins - 1), (bend[e] - mean) * (f == bins - 1)
                squares, match, energy = (
                    squares + seen**2,
                    match + seen * expected,
                    energy + expected**2,
                )
        if count > 4:
            noise = squares / (count - 3) + 1e-14
            if has_echoes:  # they may have taken up the effect, however large
                noise = max(noise, energy / 2 / _CLEAR_NATS)
            sums[0, kind] += (match - energy / 2) / noise
            sums[1, kind] += energy / noise / 2
            sums[2, kind] += energy / noise / 2 * (match < energy / 2)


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
        deviations, power = fit.deviations(path), abs(fit.amplitudes[path]) ** 2 + 1e-30
        response, noise = 1 + deviations.by_pair, noise / (power * fit.channel.size)
        if (degrees := (len(response) - 1) * (response.shape[1] - 1)) > _FEWEST_DEGREES:
            # Errors of the elements are a product of rows and columns, and leave this term alone.
            rx, tx = (1 + each for each in deviations.by_axis[1:])
            response *= ((rx.sum() / len(rx)) ** 2 / rx)[:, None] / tx
            left = response - response.sum() / response.size
            noise = min(noise, np.vdot(left, left).real / (degrees * response.size) + 1e-20)
        return cls(link, response, noise)

    def measured_m(self, distance_m: float) -> np.ndarray:
        """The cross term at an unknown roll, shape (rx, tx).

        It is bilinear in the two ends' cosines, and the distance gives its prior.
        """
        (rx, tx), carrier = self.link.arrays, self.link.band.carrier
        rows, columns = (array.slopes / array.spread_rad for array in (rx, tx))
        prior = (np.outer(rx.spread_rad, tx.spread_rad) / (carrier * distance_m)) ** 2 / 2
        twist = np.zeros(prior.shape)
        for _ in range(4):  # Gauss-Newton steps
            left = self.response * np.exp(-1j * rows @ twist @ columns.T)
            gradient = rows.T @ (left / (left.sum() + 1e-30)).imag @ columns
            twist = (twist + gradient) * prior / (prior + self.noise / 2)
        return rows @ twist @ columns.T / -carrier

    def merged_echo(self, sight: LineOfSight, ups: np.ndarray) -> np.ndarray | None:
        """The cosines from the direct path to an echo just under it, if the response hints at one.

        One path takes up most of such an echo, as a shift. It leaves a twist between both ends'
        elevations, which no beamformer finds.

        Args:
            ups: The vertical in the rx and in the tx frame, shape (2, 3).
        """
        (rx, tx), carrier = self.link.arrays, self.link.band.carrier
        downs = sight.directions * np.vecdot(ups, sight.directions)[:, None] - ups
        cosines = rx.axes @ downs[0], tx.axes @ downs[1]
        ramps = rx.slopes @ cosines[0], tx.slopes @ cosines[1]
        spreads_rad = [math.sqrt(ramp @ ramp / len(ramp)) for ramp in ramps]
        if min(spreads_rad) < _SPLIT_RAD:
            return None
        left = self.response * phasor(carrier * sight.cross_excess_m())
        twist = ramps[0] @ left @ ramps[1] / (left.sum() * math.prod(spreads_rad))
        if abs(twist) ** 2 < _UNSURE_NATS * self.noise:
            return None
        return _SPLIT_RAD * np.concatenate(
            [cosines[0] / spreads_rad[0], cosines[1] / spreads_rad[1]]
        )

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
    distance_m, directions, rx_from_tx = sight_between(rx_state, tx_state, rx_centre, tx_centre)
    excess, turned, plain = cross_excess(rx, tx, rx_from_tx, distance_m, directions[0]), 0j, 0j
    for r in range(len(rx)):
        for t in range(len(tx)):
            phase = wavenumber * excess[r, t]
            turned += response[r, t] * complex(math.cos(phase), math.sin(phase))
            plain += response[r, t]
    return (turned.real**2 + turned.imag**2 - plain.real**2 - plain.imag**2) / response.size**2
