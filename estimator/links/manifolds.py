"""What a set of elements or of frequency bins can tell apart, and what it confuses."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from hwsync.estimator.compiling import EXACT, jit
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.lanes import LANES, add_product, flat_table, load, store, zeros_like
from hwsync.model.geometry import SPEED_OF_LIGHT

_GRID_STEP_RAD = 0.88  # RMS phase between grid points: half the distance to a uniform array's null
_MOST_GRID_POINTS = 8192
_MOST_ALIASES = 48
_MOST_BINS_BY_MATRIX, _LONGEST_FFT = 256, 2**20


def wavenumber(frequency_hz: np.ndarray | float) -> np.ndarray:
    """Radians per metre."""
    return 2 * np.pi * np.asarray(frequency_hz) / SPEED_OF_LIGHT


def phasor(phase_rad: np.ndarray) -> np.ndarray:
    """exp(j phase) as complex64, some ten times faster than `np.exp`. For small phases only."""
    phase_rad = phase_rad.astype(np.float32, copy=False)
    out = np.empty(phase_rad.shape, np.complex64)
    out.real, out.imag = np.cos(phase_rad), np.sin(phase_rad)
    return out


class ArrayManifold:
    """An element layout as a sensor of direction: a_e(u) = exp(j k u.e) for a plane wave.

    It measures a unit vector's `cosines`: the components along its `axes`. A planar layout has
    two axes and cannot tell front from back, a line has one and a single element none.

    Attributes:
        elements_m: Local positions less their mean `centre_m`, shape (element, 3).
        axes: Orthonormal rows that span the layout, shape (rank, 3); `frame` adds the others.
        slopes: Each element's phase (rad) per unit of each cosine, shape (element, rank).
        slopes_by_direction: The same per unit of each component of the unit vector; (element, 3).
        curvature_rad_m: RMS phase of a wavefront's curvature, times the source's distance.
        spread_rad: RMS phase across the layout per unit of each cosine, shape (rank,).
    """

    def __init__(self, elements_m: np.ndarray, carrier_hz: float) -> None:
        self.wavenumber = float(wavenumber(carrier_hz))
        self.centre_m = elements_m.mean(axis=0)
        self.elements_m = centred = elements_m - self.centre_m
        variance, axes = np.linalg.eigh(centred.T @ centred / len(centred))
        spread = self.wavenumber * np.sqrt(np.abs(variance))
        # An axis with a small fraction of a radian across it is left to the exact wavefront.
        spanned = spread > max(min(0.3, 0.25 * spread.max()), 1e-3)
        self.axes = np.ascontiguousarray(axes.T[spanned])
        self.frame = np.ascontiguousarray(np.r_[self.axes, axes.T[~spanned]])
        self.rank = len(self.axes)
        self.spread_rad = spread[spanned]
        self.slopes = self.wavenumber * centred @ self.axes.T
        self.slopes_by_direction = self.slopes @ self.axes
        self.curvature_rad_m = float(self.wavenumber * np.vecdot(centred, centred).std() / 2)
        if self.rank > 1:  # seen along one axis, even a ring bends
            along = self.slopes[:, -1] ** 2 / self.wavenumber
            self.curvature_rad_m = max(self.curvature_rad_m, float(along.std() / 2))

    def response(self, cosines: np.ndarray) -> np.ndarray:
        """Element factors at the carrier, shape (direction, element)."""
        return phasor(cosines @ self.slopes.T)

    @cached_property
    def extent(self) -> np.ndarray:
        """The covariance of the elements' positions times the wavenumber, shape (3, 3)."""
        return self.wavenumber**2 * self.elements_m.T @ self.elements_m / len(self.elements_m)

    @cached_property
    def slope_fit(self) -> np.ndarray:
        """From the elements' phases to the cosines that they feign, shape (rank, element)."""
        return (self.slopes / np.vecdot(self.slopes.T, self.slopes.T)).T

    def less_slopes(self, phases_rad: np.ndarray) -> np.ndarray:
        """Phases by element, less the plane wave that fits them best."""
        return (
            phases_rad
            - phases_rad.sum() / len(phases_rad)
            - self.slopes @ (self.slope_fit @ phases_rad)
        )

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's nearest other, and the phase (rad) that a wave gathers on the way."""
        distances_m, nearest = KDTree(self.elements_m).query(self.elements_m, 2)
        return nearest[:, 1], self.wavenumber * distances_m[:, 1]

    @cached_property
    def grid(self) -> np.ndarray:
        """Cosines that cover every direction at two points a beamwidth, shape (point, rank).

        In reverse order they are their own opposites.
        """
        if self.rank == 0:
            return np.zeros((1, 0))
        steps = np.minimum(_GRID_STEP_RAD / self.spread_rad, 0.7)
        if self.rank == 3:
            count = min(int(2 * np.pi / steps.min() ** 2) + 1, _MOST_GRID_POINTS // 2)
            lower = spiral(2 * count)[:count]
            return np.concatenate([lower, -lower[::-1]])
        steps *= max(1.0, (np.prod(2 / steps) / _MOST_GRID_POINTS) ** (1 / self.rank))
        lines = [step * np.arange(np.ceil(2 / step + 0.5)) for step in steps]
        points = np.array(list(itertools.product(*(line - line.mean() for line in lines))))
        return points[np.linalg.norm(points, axis=1) <= 1 + steps.max() / 3]

    @cached_property
    def grid_beams(self) -> np.ndarray:
        """Conjugate responses on the grid, shape (element, point)."""
        return np.ascontiguousarray(self.response(-self.grid).T)

    @cached_property
    def aliases(self) -> np.ndarray:
        """Shifts of the cosines that give nearly the same response, zero first; (alias, rank)."""
        if self.rank == 0:
            return np.zeros((1, 0))
        # An alias turns every baseline by whole cycles, so the shortest ones list the candidates.
        cycles = self._shortest_baselines_rad() / (2 * np.pi)
        reach = np.minimum(2.2 * np.linalg.norm(cycles, axis=1), 8).astype(int)
        whole = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
        shifts = whole @ np.linalg.pinv(cycles).T
        length = np.linalg.norm(shifts, axis=1)
        alike = (np.abs(self.response(shifts).mean(axis=1)) > 0.9) & (length <= 2.2)
        return shifts[alike][np.argsort(length[alike])[:_MOST_ALIASES]]

    def _shortest_baselines_rad(self) -> np.ndarray:
        baselines = self.slopes[1:] - self.slopes[0]
        length = np.linalg.norm(baselines, axis=1) + 1e-12
        remainder, chosen = baselines, []
        for _ in range(self.rank):
            across = np.linalg.norm(remainder, axis=1)
            independent = across / length >= 0.3 * (across / length).max()
            best = np.argmin(np.where(independent, length, np.inf))
            chosen.append(baselines[best])
            unit = remainder[best] / across[best]
            remainder = remainder - np.outer(remainder @ unit, unit)
        return np.array(chosen)


@dataclass(frozen=True, eq=False)
class Band:
    """Frequency bins, seen as a sensor of delay. Delays are lengths: c times the time.

    Attributes:
        wavenumbers: Of each bin (rad/m), shape (frequency,), and `carrier` that of the carrier.
        wrap_m: The delay at which the response repeats; infinite when it never does.
    """

    frequencies_hz: np.ndarray
    wavenumbers: np.ndarray
    carrier: float
    wrap_m: float

    @cached_property
    def centred(self) -> np.ndarray:
        """Wavenumbers less their mean, which decouples a path's phase from its delay."""
        return self.wavenumbers - self.wavenumbers.mean()

    @cached_property
    def spread_rad(self) -> float:
        """RMS phase across the band per metre of delay; zero for a single bin."""
        return float(self.wavenumbers.std())

    @cached_property
    def slopes(self) -> np.ndarray:
        """Each bin's phase (rad) per metre of delay, shape (frequency, 1 or 0 for one bin)."""
        return -self.centred[:, None] if self.spread_rad else np.zeros((len(self.centred), 0))

    def folded(self, delay_m: np.ndarray) -> np.ndarray:
        """Delays less their whole wraps, so within half a wrap of zero."""
        if np.isinf(self.wrap_m):
            return delay_m
        return delay_m - self.wrap_m * np.round(delay_m / self.wrap_m)

    def grid(self, earliest_m: float, latest_m: float) -> np.ndarray:
        """Delays to search between two limits, or over one wrap if that is shorter."""
        if self.spread_rad == 0:
            return np.zeros(1)
        gaps = np.diff(self.wavenumbers)
        # Gaps in the band raise fringes nearly as high as the peak, which a coarse grid mistakes.
        step_m = _GRID_STEP_RAD / self.spread_rad / (1 if gaps.max() < 1.5 * gaps.min() else 4)
        if latest_m - earliest_m >= self.wrap_m:
            earliest_m, latest_m = -self.wrap_m / 2, self.wrap_m / 2
        count = min(int((latest_m - earliest_m) / step_m) + 2, _MOST_GRID_POINTS)
        return np.linspace(earliest_m, latest_m, count, endpoint=False)

    def spectrum(
        self, values: np.ndarray, window_m: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The grid's delays, and sum_f values[f] exp(+j k_f delay) at each; (delay, column)."""
        if len(self.centred) <= _MOST_BINS_BY_MATRIX:
            delays_m, matrix = _delay_matrix(self, window_m)
            if 2 * values.shape[1] < LANES:
                return delays_m, matrix @ values.astype(np.complex64)
            return delays_m, _product(matrix, np.ascontiguousarray(values, complex).view(float))
        if self.wrap_m * np.ptp(self.centred) > 2 * np.pi * _LONGEST_FFT:
            delays_m = self.grid(*window_m)
            parts = np.array_split(delays_m, len(delays_m) // 16 + 1)
            spectrum = [np.exp(1j * np.outer(part, self.centred)) @ values for part in parts]
            return delays_m, np.concatenate(spectrum).astype(np.complex64)
        places = np.rint((self.centred - self.centred[0]) * self.wrap_m / (2 * np.pi)).astype(int)
        padded = np.zeros((fft.next_fast_len(2 * places[-1] + 2), values.shape[1]), np.complex64)
        padded[places] = values
        step_m = self.wrap_m / len(padded)
        first, last = np.floor(np.array(window_m) / step_m).astype(int)
        if last - first >= len(padded):
            first, last = -len(padded) // 2, len(padded) // 2
        steps = np.arange(first, last + 1)
        spectrum = fft.ifft(padded, axis=0, norm="forward")[steps % len(padded)]
        return steps * step_m, spectrum * phasor(self.centred[0] * steps * step_m)[:, None]


@lru_cache(maxsize=64)
def _delay_matrix(band: Band, window_m: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    delays_m = band.grid(*window_m)
    return delays_m, np.exp(1j * np.outer(delays_m, band.centred)).astype(np.complex64)


@jit(**EXACT)
def _product(matrix: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """`matrix` times a complex one that is viewed as real, in rows no shorter than the lanes.

    At these sizes BLAS spends more on packing than on the product.
    """
    (delays, bins), width = matrix.shape, parts.shape[1]
    plain = flat_table(parts.size + LANES, np.float32)
    turned = flat_table(parts.size + LANES, np.float32)
    out, given = np.empty(delays * width + LANES, np.float32), parts.reshape(-1)
    for n in range(len(given) // 2):
        plain[2 * n], plain[2 * n + 1] = given[2 * n], given[2 * n + 1]
        turned[2 * n], turned[2 * n + 1] = -given[2 * n + 1], given[2 * n]
    for start in range((width - 1) // LANES * LANES, -1, -LANES):  # what spills is written again
        for delay in range(delays):
            first = second = zeros_like(out)
            for f in range(bins):
                first = add_product(first, load(plain, f * width + start), matrix[delay, f].real)
                second = add_product(second, load(turned, f * width + start), matrix[delay, f].imag)
            store(out, delay * width + start, first + second)
    return out[: delays * width].view(np.complex64).reshape((delays, -1))


def manifold_of(elements_m: np.ndarray, carrier_hz: float) -> ArrayManifold:
    """The shared ArrayManifold of a layout, so that equal layouts are the same object."""
    return _manifold(np.ascontiguousarray(elements_m, dtype=float).tobytes(), carrier_hz)


def band_of(frequencies_hz: np.ndarray, carrier_hz: float) -> Band:
    """The shared Band of some absolute frequencies."""
    return _band(np.ascontiguousarray(frequencies_hz, dtype=float).tobytes(), carrier_hz)


@lru_cache(maxsize=256)
def _manifold(elements: bytes, carrier_hz: float) -> ArrayManifold:
    return ArrayManifold(np.frombuffer(elements).reshape(-1, 3), carrier_hz)


@lru_cache(maxsize=64)
def _band(frequencies: bytes, carrier_hz: float) -> Band:
    frequencies_hz = np.frombuffer(frequencies)
    wavenumbers, wrap_m = wavenumber(frequencies_hz), np.inf
    if len(wavenumbers) > 1:
        wraps_m = 2 * np.pi / np.abs(np.diff(wavenumbers)).min() * np.arange(1, 33)
        repeats = np.abs(np.exp(1j * np.outer(wraps_m, wavenumbers)).mean(axis=1)) > 0.99
        wrap_m = wraps_m[repeats].min(initial=np.inf)
    return Band(frequencies_hz, wavenumbers, float(wavenumber(carrier_hz)), float(wrap_m))


def spiral(count: int) -> np.ndarray:
    """Nearly even points on the unit sphere."""
    height = (2 * np.arange(count) + 1) / count - 1
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)
