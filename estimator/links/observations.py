"""A snapshot's links, made ready for the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from hwsync.estimator.links.manifolds import Antenna, Band, antenna_of, band_of, wavenumber
from hwsync.estimator.scene import Scene
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.snapshot import Link, Snapshot

_ECHO_REACH_M = 20.0  # how much longer than the direct path a reflection may be
_FARTHEST_DELAY_M = 300.0  # searched when neither a wrap, a prior nor the pilot bounds the delay
_FLAT_ENOUGH_RAD = 0.6  # the wavefront's sag at an array's rim up to which it has one clear peak


@dataclass(frozen=True, eq=False)
class Observation:
    """One usable link.

    Attributes:
        rx, tx: Aperture indices.
        channel: Shape (frequency, rx element, tx element), scaled to unit mean power. Dead
            elements and bins are gone; other missing entries are zero, and False in `measured`.
        coarse_m: The delay that was taken out of the channel, times c.
        wrap_m: The period up to which the delay is known; infinite when it is known outright.
        window_m: The remaining delays that are worth searching.
        core: For arrays so wide that the wavefront bends across them, the same link between
            their middles, where a plane wave still fits. Otherwise None.
    """

    rx: int
    tx: int
    channel: np.ndarray
    measured: np.ndarray | None
    band: Band
    rx_antenna: Antenna
    tx_antenna: Antenna
    coarse_m: float
    wrap_m: float
    timed: bool
    window_m: tuple[float, float]
    core: "Observation | None" = None

    @cached_property
    def entries(self) -> int:
        """The number of measured channel entries."""
        return self.channel.size if self.measured is None else int(self.measured.sum())

    @cached_property
    def energy(self) -> float:
        """The sum of all entries' squared magnitudes."""
        return float(np.vdot(self.channel, self.channel).real)

    @property
    def flat(self) -> "Observation":
        """The part of the link that plane waves describe."""
        return self.core or self

    @property
    def has_delay(self) -> bool:
        """Whether the link says anything about range and clocks."""
        return self.timed and self.band.spread_rad > 0

    @cached_property
    def kernel(self) -> PlaneWaveKernel:
        """The plane-wave correlator, with directions taken at the antennas' centres."""
        return PlaneWaveKernel(
            self.channel,
            self.band.frequencies_hz,
            self.band.carrier * SPEED_OF_LIGHT / (2 * np.pi),
            self.rx_antenna.elements_m - self.rx_antenna.centre_m,
            self.tx_antenna.elements_m - self.tx_antenna.centre_m,
        )

    def sight_line(
        self, rx_states: np.ndarray, tx_states: np.ndarray, between_centres: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The direct path's remaining delay (m), and its local directions at rx and tx.

        It runs between the antennas' centres, or else between the apertures' origins.
        """
        ends = []
        for states, antenna in (rx_states, self.rx_antenna), (tx_states, self.tx_antenna):
            if between_centres and antenna.off_centre:
                states = states.copy()
                states[..., st.POSITION] += st.rotation_of(states) @ antenna.centre_m
            ends.append(states)
        distance_m, rx_direction = st.towards(ends[0], ends[1][..., st.POSITION])
        _, tx_direction = st.towards(ends[1], ends[0][..., st.POSITION])
        clock_m = rx_states[..., st.CLOCK] - tx_states[..., st.CLOCK] - self.coarse_m
        return distance_m + clock_m, rx_direction, tx_direction


def observe(scene: Scene, snapshot: Snapshot) -> list[Observation]:
    """The valid links that hold any signal or noise and touch an aperture with an unknown."""
    index = {name: number for number, name in enumerate(scene.names)}
    unknown = scene.unknown
    observations = []
    for link in snapshot.links:
        rx, tx = index[link.rx], index[link.tx]
        usable = link.valid and rx != tx and (unknown[rx] or unknown[tx])
        if usable and (np.isfinite(link.channel) & (link.channel != 0)).any():
            observations.append(_observation(scene, snapshot.frequencies_hz, link, rx, tx))
    return observations


def _observation(
    scene: Scene,
    frequencies_hz: np.ndarray,
    link: Link,
    rx: int,
    tx: int,
) -> Observation:
    channel, rx_elements_m, tx_elements_m = link.channel, scene.elements_m[rx], scene.elements_m[tx]
    measured = np.isfinite(channel)
    if not measured.all():
        bins, rows, columns = (measured.any(axis=axes) for axes in ((1, 2), (0, 2), (0, 1)))
        live = np.ix_(bins, rows, columns)
        channel, measured = np.where(measured, channel, 0)[live], measured[live]
        frequencies_hz = frequencies_hz[bins]
        rx_elements_m, tx_elements_m = rx_elements_m[rows], tx_elements_m[columns]
    # Two steps, because squares of an arbitrary scale may leave the floating-point range.
    channel = (channel * (1 / float(np.abs(channel).max()))).astype(np.complex64, order="C")
    channel *= np.sqrt(channel.size / np.vdot(channel, channel).real)

    band = band_of(frequencies_hz, scene.carrier_hz)
    low, high = scene.search_box_m
    farthest_m = float(np.linalg.norm(np.maximum(high[rx] - low[tx], high[tx] - low[rx])))
    earliest_m = scene.low[rx, 3] - scene.high[tx, 3] - 1.0
    latest_m = scene.high[rx, 3] - scene.low[tx, 3] + farthest_m + _ECHO_REACH_M
    if link.coarse_delay_s is not None:
        earliest_m, latest_m = -_ECHO_REACH_M, 2 * _ECHO_REACH_M
    if not link.timed or not np.isfinite(latest_m - earliest_m):
        reach_m = band.wrap_m if np.isfinite(band.wrap_m) else _FARTHEST_DELAY_M
        earliest_m, latest_m = -reach_m, reach_m
    observation = Observation(
        rx,
        tx,
        channel,
        None if measured.all() else measured,
        band,
        antenna_of(rx_elements_m, scene.carrier_hz),
        antenna_of(tx_elements_m, scene.carrier_hz),
        coarse_m=(link.coarse_delay_s or 0.0) * SPEED_OF_LIGHT,
        wrap_m=band.wrap_m if link.coarse_delay_s is None else np.inf,
        timed=link.timed,
        window_m=(float(earliest_m), float(latest_m)),
    )
    return _with_core(observation, scene.carrier_hz, _flat_radius_m(scene, rx, tx))


def _flat_radius_m(scene: Scene, rx: int, tx: int) -> float:
    """The array radius up to which a plane wave fits, at a short distance within the priors."""
    low, high = scene.search_box_m
    between = (low[rx] + high[rx] - low[tx] - high[tx]) / 2
    spread = np.concatenate([high[rx] - low[rx], high[tx] - low[tx]])
    rms_distance_m = np.sqrt(between @ between + spread @ spread / 12)
    return float(
        np.sqrt(2 * _FLAT_ENOUGH_RAD * 0.7 * rms_distance_m / wavenumber(scene.carrier_hz))
    )


def _with_core(link: Observation, carrier_hz: float, radius_m: float) -> Observation:
    if max(link.rx_antenna.radius_m, link.tx_antenna.radius_m) <= radius_m:
        return link
    rows, columns = (_middle(antenna, radius_m) for antenna in (link.rx_antenna, link.tx_antenna))
    part = np.ix_(np.arange(len(link.channel)), rows, columns)
    if not link.channel[part].any():
        return link
    core = replace(
        link,
        channel=link.channel[part],
        measured=None if link.measured is None else link.measured[part],
        rx_antenna=antenna_of(link.rx_antenna.elements_m[rows], carrier_hz),
        tx_antenna=antenna_of(link.tx_antenna.elements_m[columns], carrier_hz),
    )
    # Without a delay of its own, a link needs the plane-wave fit to find one.
    return replace(link, core=core) if link.timed else core


def _middle(antenna: Antenna, radius_m: float) -> np.ndarray:
    """Which elements lie within a radius of the centre or, for a ring, of its nearest element."""
    distance_m = np.linalg.norm(antenna.elements_m - antenna.centre_m, axis=1)
    if distance_m.max() > radius_m and distance_m.min() > radius_m / 2:
        nearest_m = antenna.elements_m[distance_m.argmin()]
        distance_m = np.linalg.norm(antenna.elements_m - nearest_m, axis=1)
    return distance_m <= radius_m
