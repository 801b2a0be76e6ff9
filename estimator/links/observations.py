"""A snapshot's links as the likelihood takes them: scaled, without dead entries, and paired.

Propagation is reciprocal. With calibrated chains a pair's two channels differ only by a complex
gain and by twice the difference of the clocks, so they are fitted as one, at twice the SNR.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.links.manifolds import ArrayManifold, Band, band_of, manifold_of
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.snapshot import Link, Snapshot


@dataclass(frozen=True, eq=False)
class Reverse:
    """The way back of a pair.

    Attributes:
        difference: The forward channel less the aligned reverse one, so noise to first order.
        lag_m, phase_rad: What aligned it: the forward delay less the reverse delay, and the reverse
            phase less the forward phase at the middle of the band.
        weight: Its share of the pair's channel.
    """

    difference: np.ndarray
    coarse_m: float
    lag_m: float
    phase_rad: float
    weight: float


@dataclass(frozen=True, eq=False)
class Observation:
    """One link, or both directions of a pair.

    Attributes:
        rx, tx: Aperture numbers.
        channel: Shape (frequency, rx element, tx element), at about unit power. Dead elements and
            bins are gone; other missing entries are zero, and False in `measured`.
        arrays, elements: Of the rx and the tx end: the live elements' manifold, and their numbers.
        coarse_m: The delay that was taken out of the channel, times c, less the clocks' origins.
        wrap_m: The period up to which the delay is known; infinite when it is known outright.
        window_m: The remaining delays that are worth searching.
        stated_noise: The noise variance that the source gives; NaN if it gives none.
        distance_m: What the priors make typical.
    """

    rx: int
    tx: int
    channel: np.ndarray
    measured: np.ndarray | None
    band: Band
    arrays: tuple[ArrayManifold, ArrayManifold]
    elements: tuple[np.ndarray, np.ndarray]
    coarse_m: float
    wrap_m: float
    timed: bool
    window_m: tuple[float, float]
    stated_noise: float
    distance_m: float
    reverse: Reverse | None = None

    @cached_property
    def entries(self) -> int:
        """The number of measured channel entries."""
        return self.channel.size if self.measured is None else int(self.measured.sum())

    @property
    def ends(self) -> tuple[int, int]:
        """The rx and the tx aperture."""
        return self.rx, self.tx

    @property
    def has_delay(self) -> bool:
        """Whether the link says anything about range and clocks."""
        return self.timed and self.band.spread_rad > 0

    def with_gain(self, gains: np.ndarray) -> "Observation":
        """With both directions multiplied by `gains`, which broadcast against the channel."""
        back = self.reverse and replace(self.reverse, difference=self.reverse.difference * gains)
        return replace(self, channel=self.channel * gains, reverse=back)

    @cached_property
    def near_field_end(self) -> int | None:
        """0 if the rx array is too wide for a plane wave at this distance, 1 if the tx array is."""
        bends = [array.curvature_rad_m / self.distance_m for array in self.arrays]
        limit = tuning.NEAR_FIELD_RAD if self.has_delay else tuning.NEAR_FIELD_UNTIMED_RAD
        return bends.index(max(bends)) if max(bends) > limit else None


def observe(scene: Scene, snapshot: Snapshot) -> list[Observation]:
    """Every valid link that holds any signal or noise, each direction by itself."""
    found = (_observation(scene, snapshot.frequencies_hz, link) for link in snapshot.links)
    return [each for each in found if each is not None]


def paired(links: list[Observation]) -> list[Observation]:
    """The links, with the two directions of a pair merged wherever they clearly correlate."""
    waiting: dict[tuple[int, int], Observation] = {}
    merged = []
    for link in sorted(links, key=lambda each: each.rx > each.tx):
        forward = waiting.get((link.tx, link.rx))
        if forward is not None and (pair := _merged(forward, link)) is not None:
            merged.append(pair)
            del waiting[link.tx, link.rx]
        else:
            waiting[link.ends] = link
    return merged + list(waiting.values())


def reweighted(pair: Observation, weight: float) -> Observation:
    """The pair with another share of the reverse direction."""
    assert pair.reverse is not None
    channel = pair.channel + (pair.reverse.weight - weight) * pair.reverse.difference
    return replace(pair, channel=channel, reverse=replace(pair.reverse, weight=weight))


_numbers = lru_cache(maxsize=16)(np.arange)


def _observation(scene: Scene, frequencies_hz: np.ndarray, link: Link) -> Observation | None:
    rx, tx = scene.index[link.rx], scene.index[link.tx]
    if not link.valid or rx == tx:
        return None
    channel, measured = np.array(link.channel, dtype=complex, order="C"), None
    rows, columns = _numbers(channel.shape[1]), _numbers(channel.shape[2])
    rx_m, tx_m = scene.elements_m[rx], scene.elements_m[tx]
    if not 1e-200 < (energy := np.vdot(channel, channel).real) < 1e200:
        measured = np.isfinite(channel)
        bins, *live = (measured.any(axis=axes) for axes in ((1, 2), (0, 2), (0, 1)))
        frequencies_hz, rows, columns = frequencies_hz[bins], rows[live[0]], columns[live[1]]
        part, rx_m, tx_m = np.ix_(bins, rows, columns), rx_m[rows], tx_m[columns]
        channel, measured = np.where(measured, channel, 0)[part].copy(), measured[part]
        if not channel.any():
            return None
        channel /= np.abs(channel).max()  # squares of an arbitrary scale may overflow
        energy, measured = np.vdot(channel, channel).real, None if measured.all() else measured
    parts = channel.view(float)
    parts *= math.sqrt((channel.size if measured is None else measured.sum()) / energy)

    band, distance_m = band_of(frequencies_hz, scene.carrier_hz), scene.typical_distance_m(rx, tx)
    apart_s = scene.clock_origin_s.item(rx) - scene.clock_origin_s.item(tx)
    # Without a coarse delay, the channel itself holds the turn that the origins give it.
    if link.coarse_delay_s is None and apart_s:
        cycles = (frequencies_hz - scene.carrier_hz) * apart_s % 1
        channel *= np.exp(2j * np.pi * cycles)[:, None, None]
    return Observation(
        rx,
        tx,
        channel,
        measured,
        band,
        (manifold_of(rx_m, scene.carrier_hz), manifold_of(tx_m, scene.carrier_hz)),
        (rows, columns),
        0.0 if link.coarse_delay_s is None else (link.coarse_delay_s - apart_s) * SPEED_OF_LIGHT,
        band.wrap_m if link.coarse_delay_s is None else np.inf,
        link.timed,
        _window_m(scene, link, band, distance_m),
        1 / (1 + 10 ** (min(link.snr_db, 300) / 10)) if link.snr_db == link.snr_db else math.nan,
        distance_m,
    )


def _window_m(scene: Scene, link: Link, band: Band, distance_m: float) -> tuple[float, float]:
    if band.wrap_m < 3 * tuning.ECHO_REACH_M:
        return -band.wrap_m, band.wrap_m
    rx, tx = scene.index[link.rx], scene.index[link.tx]
    low, high = scene.search_bounds
    earliest_m = low[rx, 3] - high[tx, 3]
    latest_m = high[rx, 3] - low[tx, 3] + 3 * distance_m
    if link.coarse_delay_s is not None:
        earliest_m, latest_m = -tuning.ECHO_REACH_M, tuning.ECHO_REACH_M
    if band.wrap_m < np.inf and (not link.timed or link.coarse_delay_s is None):
        if len(band.centred) <= 4096 or not link.timed:
            return -band.wrap_m, band.wrap_m
    elif not link.timed:
        earliest_m, latest_m = -tuning.FARTHEST_DELAY_M, tuning.FARTHEST_DELAY_M
    margin_m = tuning.ECHO_REACH_M + (4 / band.spread_rad if band.spread_rad else 0.0)
    return float(np.floor(earliest_m - margin_m)), float(np.ceil(latest_m + margin_m))


def best_lag_m(band: Band, products: np.ndarray, reach_m: float) -> float:
    """The delay that maximises |sum_f products[f] exp(+j k_f delay)|, within +-`reach_m`."""
    if not band.spread_rad:
        return 0.0
    delays_m, spectrum = band.spectrum(products[:, None], (-reach_m, reach_m))
    return _refined_lag_m(products, band.centred, delays_m[np.abs(spectrum).argmax()])


@jit(**FAST)
def _refined_lag_m(products: np.ndarray, wavenumbers: np.ndarray, lag_m: float) -> float:
    for _ in range(3):  # Newton's method
        value = slope = bend = 0j
        for f in range(len(products)):
            k = wavenumbers[f]
            term = products[f] * complex(math.cos(k * lag_m), math.sin(k * lag_m))
            value, slope, bend = value + term, slope + term * k, bend + term * k**2
        curvature = (bend * value.conjugate()).real
        if curvature > 0:
            lag_m -= (slope * value.conjugate()).imag / curvature
    return lag_m


@jit(**FAST)
def _products(forward: np.ndarray, back: np.ndarray) -> np.ndarray:
    """By bin, the inner product of the transposed reverse channel with the forward one."""
    products = np.zeros(len(forward), np.complex128)
    for f in range(len(forward)):
        product = 0j
        for r in range(forward.shape[1]):
            for t in range(forward.shape[2]):
                product += back[f, t, r].conjugate() * forward[f, r, t]
        products[f] = product
    return products


@jit(**FAST)
def _combined(
    forward: np.ndarray,
    back: np.ndarray,
    products: np.ndarray,
    wavenumbers: np.ndarray,
    lag_m: float,
) -> tuple[np.ndarray, np.ndarray, complex]:
    """The mean and the difference of the two directions once aligned, and their correlation."""
    shifts, correlation = np.empty(len(forward), np.complex128), 0j
    for f in range(len(forward)):
        shifts[f] = complex(math.cos(wavenumbers[f] * lag_m), math.sin(wavenumbers[f] * lag_m))
        correlation += products[f] * shifts[f]
    mean, difference = np.empty_like(forward), np.empty_like(forward)
    for f in range(len(forward)):
        turn = shifts[f].conjugate() * correlation * (1 / (abs(correlation) + 1e-300))
        for r in range(forward.shape[1]):
            for t in range(forward.shape[2]):
                own, aligned = forward[f, r, t], back[f, t, r] * turn
                difference[f, r, t], both = own - aligned, own + aligned
                mean[f, r, t] = complex(both.real / 2, both.imag / 2)
    return mean, difference, correlation


def _merged(forward: Observation, back: Observation) -> Observation | None:
    alike = (
        forward.band is back.band
        and forward.arrays == back.arrays[::-1]
        and (forward.timed, forward.wrap_m) == (back.timed, back.wrap_m)
    )
    if not alike:
        return None
    band, products = forward.band, _products(forward.channel, back.channel)
    reach_m = min(band.wrap_m, 2 * max(map(abs, forward.window_m + back.window_m)))
    lag_m = best_lag_m(band, products, reach_m)
    channel, difference, correlation = _combined(
        forward.channel, back.channel, products, band.centred, lag_m
    )
    coherence = min(abs(correlation) ** 2 / (forward.entries * back.entries), 1 - 1e-12)
    if -(forward.entries - 2) * math.log1p(-coherence) < tuning.PAIRING_LOG_LIKELIHOOD:
        return None
    measured = None
    if forward.measured is not None or back.measured is not None:
        own, other = forward.channel != 0, back.channel.transpose(0, 2, 1) != 0
        channel, difference = channel * (1 + (own != other)), difference * (own & other)
        measured = None if (own | other).all() else own | other
    return replace(
        forward,
        channel=channel,
        measured=measured,
        stated_noise=(forward.stated_noise + back.stated_noise) / 4,
        reverse=Reverse(difference, back.coarse_m, lag_m, -cmath.phase(correlation), 0.5),
    )
