"""What fits of plane waves show of the real wavefronts, before any link is focused."""

import math
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, jit
from hwsync.estimator.core.states import States
from hwsync.estimator.lanes import DOUBLE_LANES, complex_groups, doubles, load, store, turned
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
        deviations, power = fit.deviations(path), fit.powers[path] + 1e-30
        noise /= power * fit.channel.size
        return cls(link, *_response(deviations.by_pair, *deviations.by_axis[1:], noise))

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

    def merged_echo(
        self, sight: LineOfSight, rx_up: np.ndarray, tx_up: np.ndarray
    ) -> np.ndarray | None:
        """The cosines from the direct path to an echo just under it, if the response hints at one.

        One path takes up most of such an echo, as a shift. It leaves a twist between both ends'
        elevations, which no beamformer finds.

        Args:
            rx_up, tx_up: The vertical in each end's frame.
        """
        (rx, tx), carrier = self.link.arrays, self.link.band.carrier
        rx_cosines, rx_ramp = _downwards(rx.axes, rx.slopes, sight.directions[0], rx_up)
        tx_cosines, tx_ramp = _downwards(tx.axes, tx.slopes, sight.directions[1], tx_up)
        if not (len(rx_ramp) and len(tx_ramp)):
            return None
        twist, mean = _turned_sums(self.response, carrier, sight.cross_excess_m, rx_ramp, tx_ramp)
        if abs(twist) ** 2 < _UNSURE_NATS * self.noise * abs(mean) ** 2:
            return None
        return _SPLIT_RAD * np.concatenate([rx_cosines, tx_cosines])

    def log_likelihoods(self, states: States) -> np.ndarray:
        """Of the cross terms that states of shape (mode, aperture) give, against none."""
        link, (rx, tx) = self.link, self.link.arrays
        arrays = rx.elements_m, tx.elements_m, rx.centre_m, tx.centre_m
        return _cross_gains(
            self.response, self.noise, link.band.carrier, *arrays, states.values, link.rx, link.tx
        )


@jit(**FAST)
def _response(
    by_pair: np.ndarray, rx: np.ndarray, tx: np.ndarray, noise: float
) -> tuple[np.ndarray, float]:
    """The fields of `CrossTerm`, from a path's deviations by pair and at each end."""
    response, degrees = np.empty(by_pair.shape, np.complex128), (len(rx) - 1) * (len(tx) - 1)
    common, mean, scatter = 1 + 0j, 0j, 0.0
    for r in range(len(rx)):
        common += rx[r] * (1 / len(rx))
    for r in range(len(rx)):
        for t in range(len(tx)):
            response[r, t] = 1 + by_pair[r, t]
            if degrees > _FEWEST_DEGREES:
                # Errors of the elements are a product of rows and columns, unlike this term.
                own = (1 + rx[r]) * (1 + tx[t])
                scale = 1 / (own.real**2 + own.imag**2 + 1e-300)
                response[r, t] *= common * common * own.conjugate() * scale
            mean += response[r, t] * (1 / response.size)
    if degrees <= _FEWEST_DEGREES:
        return response, noise
    for value in response.flat:
        scatter += (value - mean).real ** 2 + (value - mean).imag ** 2
    return response, min(noise, scatter / (degrees * response.size) + 1e-20)


@jit(**FAST)
def _downwards(
    axes: np.ndarray, slopes: np.ndarray, direction: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cosines that turn a direction down by an RMS phase of 1 rad, and the elements' phases.

    Both are empty for an array that is too low to tell.
    """
    cosines, ramp, squares = np.zeros(len(axes)), np.zeros(len(slopes)), 0.0
    rise = direction[0] * up[0] + direction[1] * up[1] + direction[2] * up[2]
    for a in range(len(axes)):
        for i in range(3):
            cosines[a] += axes[a, i] * (direction[i] * rise - up[i])
        for e in range(len(slopes)):
            ramp[e] += slopes[e, a] * cosines[a]
    for e in range(len(ramp)):
        squares += ramp[e] ** 2 / len(ramp)
    if squares < _SPLIT_RAD**2:
        return cosines[:0], ramp[:0]
    for values in cosines, ramp:
        for i in range(len(values)):
            values[i] /= math.sqrt(squares)
    return cosines, ramp


@jit(**EXACT)
def _turned_sums(
    response: np.ndarray, wavenumber: float, excess_m: np.ndarray, rx: np.ndarray, tx: np.ndarray
) -> tuple[complex, complex]:
    """Sums of response exp(j wavenumber excess_m): with the weights rx[r] tx[t], and without."""
    turns, units = doubles(excess_m.size + DOUBLE_LANES), complex_groups(1, np.float64)
    for pair in range(excess_m.size):
        turns[pair] = excess_m.flat[pair] * wavenumber * (0.5 / math.pi)
    weighted, plain, pair = 0j, 0j, 0
    for r in range(len(rx)):
        for t in range(len(tx)):
            lane = pair % DOUBLE_LANES
            if lane == 0:
                store(units, 0, turned(load(turns, pair)))
            value = response[r, t] * complex(units[0, 0, lane], units[0, 1, lane])
            weighted, plain, pair = weighted + value * (rx[r] * tx[t]), plain + value, pair + 1
    return weighted, plain


@jit(**FAST)
def _cross_gains(
    response: np.ndarray,
    noise: float,
    wavenumber: float,
    rx: np.ndarray,
    tx: np.ndarray,
    rx_centre: np.ndarray,
    tx_centre: np.ndarray,
    states: np.ndarray,
    rx_end: int,
    tx_end: int,
) -> np.ndarray:
    gains, plain, rows, columns = np.zeros(len(states)), 0j, np.zeros(len(rx)), np.zeros(len(tx))
    for value in response.flat:
        plain += value
    for mode in range(len(states)):
        first, second = states[mode, rx_end], states[mode, tx_end]
        distance_m, directions, rx_from_tx = sight_between(first, second, rx_centre, tx_centre)
        excess_m = cross_excess(rx, tx, rx_from_tx, distance_m, directions[0])
        matched = _turned_sums(response, wavenumber, excess_m, rows, columns)[1]
        gain = matched.real**2 + matched.imag**2 - plain.real**2 - plain.imag**2
        gains[mode] = gain / (response.size**2 * noise)
    return gains
