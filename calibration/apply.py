"""From raw snapshots to channel snapshots."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hwsync.calibration.arrival import first_paths_s
from hwsync.calibration.drift import Pair
from hwsync.calibration.measure import Images, Measured, Round
from hwsync.calibration.reciprocity import mark_reopened
from hwsync.calibration.rig import Rig
from hwsync.calibration.stitch import grid_indices, stitch
from hwsync.calibration.validity import Validity
from hwsync.model.chains import Calibration, Chains
from hwsync.model.raw import RawHeader, RawSnapshot
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot

_FEW_PAIRS = 24  # enough to find the first path above 0 dB

_UNSTEADY = (
    "The oscillators' phases could not be referred to one instant. Raise pilots.repeats, or feed "
    "all radios one frequency reference and set capture.common_frequency_reference = true."
)
_STITCHED = "Each retuning between sub-bands leaves a random phase. Capture in one sub-band."


class Calibrator:
    """Turns the raw snapshots of one capture into channel snapshots, each by itself.

    Attributes:
        calibration: The chains that are taken out.
        validity: What speaks against them.
    """

    def __init__(self, setup: Setup, header: RawHeader, calibration: Calibration | None) -> None:
        self.calibration = calibration
        self._rig = rig = Rig(setup, header)
        self._drifting = not setup.capture.common_frequency_reference
        self.validity = Validity(setup, header, rig, calibration)
        self._tx = _Corrections(rig, calibration.tx if calibration else {})
        self._rx = _Corrections(rig, calibration.rx if calibration else {})
        self._images = Images(self._tx.images, self._rx.images)
        self._bin_bands, self._bin_points = rig.plan.bin_points()
        self._detuned_hz = rig.plan.bins_hz - rig.carrier_hz
        self._grid = grid_indices(rig.plan)

    def __call__(self, raw: RawSnapshot) -> Snapshot:
        plan = self._rig.plan
        measured = Round(self._rig, raw, plan.repeats, self._drifting, self._images).links
        corrected = {pair: self._corrected(*pair, link) for pair, link in measured.items()}
        firsts_s = self._first_paths_s(corrected)
        links = tuple(
            self._link(*pair, link, firsts_s.get(pair, 0.0)) for pair, link in corrected.items()
        )
        if reopened := self.validity.reopened(raw):
            links = mark_reopened(links, reopened, calibrated=self.calibration is not None)
        fault = self.validity.phase_fault(raw)
        if len(plan.centres_hz) > 1:
            fault = fault or _STITCHED
        if not all(link.steady for link in measured.values()):
            fault = fault or _UNSTEADY
        return Snapshot(plan.bins_hz, links, raw.time_s, fault, phase_calibrated=fault is None)

    def tones_for(self, name: str, weights: np.ndarray) -> np.ndarray:
        """What a radio sends for `weights` at its antennas; (bin, element) to (bin, channel)."""
        ports = np.nan_to_num(self._on_bins(self._tx, name))
        ports[:, : weights.shape[1]] *= weights
        ports[:, weights.shape[1] :] = 0
        return ports[:, self._rig.wiring[name][0]]

    def at_antennas(self, name: str, tones: np.ndarray) -> np.ndarray:
        """What reached the antennas, given a radio's tones; (bin, channel) to (bin, element)."""
        ports = tones[:, np.argsort(self._rig.wiring[name][0])] * self._on_bins(self._rx, name)
        return ports[:, : self._rig.elements[name]]

    def _on_bins(self, corrections: "_Corrections", name: str) -> np.ndarray:
        undelay = np.exp(2j * np.pi * self._detuned_hz * corrections.delay_s[name])
        return corrections.inverse[name][self._bin_bands, :, self._bin_points] * undelay[:, None]

    def _link(self, rx: str, tx: str, measured: Measured, first_s: float) -> Link:
        rig, gated = self._rig, measured.gated
        timed = rig.timed[rx] and rig.timed[tx]
        if gated is None:
            shape = (len(rig.plan.bins_hz), rig.elements[rx], rig.elements[tx])
            empty = np.full(shape, np.nan, np.complex64)
            return Link(rx, tx, empty, timed=timed, valid=False, flags=measured.flags)
        bins = gated.channel[self._bin_bands, :, :, self._bin_points]
        bins *= np.exp(2j * np.pi * first_s * self._detuned_hz).astype(np.complex64)[:, None, None]
        dead = np.isnan(bins[0])
        coarse_s = measured.delay_s + first_s - self._rx.delay_s[rx] - self._tx.delay_s[tx]
        snr = gated.snr * self._tx.evenness[tx]
        return Link(
            rx,
            tx,
            bins,
            coarse_delay_s=float(coarse_s) if timed else None,
            timed=timed,
            snr_db=10 * math.log10(snr) if snr > 0 else math.nan,
            valid=not dead.all(),
            flags=measured.flags + ("dead_element",) * bool(dead.any()),
        )

    def _corrected(self, rx: str, tx: str, measured: Measured) -> Measured:
        """The link between the antennas: without its chains, dead elements or reference channel."""
        rig, gated = self._rig, measured.gated
        if gated is None:
            return measured
        channel = gated.channel
        channel *= self._rx.inverse[rx][:, :, None]
        channel *= self._tx.inverse[tx][:, None]
        elements = channel[:, : rig.elements[rx], : rig.elements[tx]]
        if gated.dead_rx.any() or gated.dead_tx.any():
            elements[:, gated.dead_rx] = elements[:, :, gated.dead_tx] = np.nan
        if len(channel) > 1:
            wired = all(rig.ports(end) > rig.elements[end] for end in (rx, tx))
            if fault := stitch(rig.plan, elements, channel[:, -1, -1] if wired else None):
                return Measured(None, flags=(fault,))
        return replace(measured, gated=replace(gated, channel=elements))

    def _first_paths_s(self, corrected: dict[Pair, Measured]) -> dict[Pair, float]:
        """From a few antenna pairs of each link, or from all where the signal is weak."""
        alike: dict[int, dict[Pair, np.ndarray]] = defaultdict(dict)
        for pair, link in corrected.items():
            if gated := link.gated:
                channel = gated.channel
                rows, columns = np.nonzero(~np.isnan(channel[0, :, :, 0]))
                some = slice(None, None, len(rows) // _FEW_PAIRS | 1 if gated.snr > 1 else 1)
                alike[len(rows[some])][pair] = channel[:, rows[some], columns[some]].swapaxes(0, 1)
        firsts_s: dict[Pair, float] = {}
        for count, links in alike.items():
            if count:
                spectra = np.zeros((len(links), count, self._grid.max() + 1), np.complex64)
                spectra[..., self._grid] = list(links.values())
                firsts_s.update(zip(links, first_paths_s(self._rig, spectra), strict=True))
        return firsts_s


class _Corrections:
    """One direction's chains in the form in which they are applied; ideal ones if there are none.

    Attributes:
        inverse: By aperture, shape (band, port, point).
        evenness: By aperture, the share of the SNR that is left once unequal gains are levelled.
    """

    def __init__(self, rig: Rig, chains: Mapping[str, Chains]) -> None:
        bands, points = rig.plan.points_hz.shape
        self.inverse = {
            name: np.ones((bands, rig.ports(name), points), np.complex64) for name in rig.wiring
        }
        self.delay_s = dict.fromkeys(rig.wiring, 0.0)
        self.evenness = dict.fromkeys(rig.wiring, 1.0)
        self.images: dict[str, np.ndarray] = {}
        for name in rig.wiring.keys() & chains.keys():
            each = chains[name]
            dead = ~(np.abs(each.response) > 0).all(axis=(0, 1))
            self.inverse[name][:, ~dead] = 1 / each.response[..., ~dead].swapaxes(1, 2)
            self.inverse[name][:, dead] = np.nan
            self.delay_s[name] = each.delay_s
            if not dead.all():
                power = (np.abs(each.response[..., ~dead]) ** 2).mean(axis=(0, 1))
                self.evenness[name] = float(1 / (power.mean() * (1 / power).mean()))
            if each.image.any():
                self.images[name] = each.image.astype(np.complex64)
