"""Choosing the few links on which mistakes in the channels are tested."""

import functools
from collections import Counter
from dataclasses import replace

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.diagnosis.bins import bin_mistake
from hwsync.estimator.diagnosis.elements import Sighting, element_mistake
from hwsync.estimator.diagnosis.mistake import Mistake
from hwsync.estimator.diagnosis.signature import Signature
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import observe
from hwsync.estimator.links.path_model import overlaps
from hwsync.estimator.verdict import Verdict
from hwsync.model.snapshot import Snapshot

_MOST_SPECTRA, _MOST_ARRAYS, _MOST_PEERS = 3, 4, 3  # budget, whatever the network's size
_LEAST_DEPARTURE = 2e-3  # budget: of a path's power; the least mistake that is named gives more
_ALIKE = 0.8  # overlap of two paths' factors
_LEAST_COHERENCE = 0.3  # prior: it takes four equal paths that one end sees as one to fall below


class ChannelChecks:
    """Tests the links that one plane wave explains worst. A clean snapshot has none.

    Each direction is tested by itself and as it was recorded, since pairing and the learnt element
    errors would smear a mistake.
    """

    def __init__(self, verdict: Verdict, snapshot: Snapshot) -> None:
        self._posterior, self._scene, self._snapshot = verdict.posterior, verdict.scene, snapshot
        links, hardware = self._posterior.factors.links, self._posterior.hardware
        self._ends = self._posterior.factors.ends[: len(links)]
        self._signatures: dict[tuple[int, int], Signature | None] = {}
        self._phases_rad = hardware.elements.phase_rad(len(self._scene.names))
        at_ends = self._phases_rad.take(self._ends)
        self._misfits = np.vecdot(at_ends, at_ends)
        # Whether the strongest path strays from a plane wave: across the band, and at either end.
        self._strays = np.zeros((len(links), 3), dtype=bool)
        for number, each in enumerate(links):
            if each.link.near_field_end is not None:
                self._misfits[number] = 0
            elif (
                each.has_echoes
                or not verdict.signal[number]
                or np.count_nonzero(each.peaks.lasting)
                or hardware.passbands.log_gains
            ):
                self._misfits[number] += max(1 - max(each.fit.powers), 1e-6)
            if self._misfits[number]:
                self._strays[number] = _departures(each.fit) > _LEAST_DEPARTURE
        self._strays[:, 0] |= bool(hardware.passbands.log_gains)
        self._strays[:, 1:] |= at_ends > 0

    def mistakes(self) -> list[Mistake]:
        """A mistake in the bins, or else those of single arrays, or else of whole radios."""
        if not self._misfits.any():
            return []
        return self._in_bins() or self._in_arrays() or self._in_chains()

    def _in_chains(self) -> list[Mistake]:
        """Apertures whose every link has one strong arrival that comes from no direction."""
        links, scene = self._posterior.factors.links, self._scene
        scattered = [
            misfit > 1 - _LEAST_COHERENCE and _coherence(each.fit) < _LEAST_COHERENCE
            for each, misfit in zip(links, self._misfits, strict=True)
        ]
        if not any(scattered):
            return []
        faulty = np.setdiff1d(self._ends[scattered], self._ends[np.logical_not(scattered)])
        if not len(faulty):
            return []
        remedy = "Calibrate again, or learn them with hwsync selfcal."
        if self._posterior.model.known:
            remedy = "If the radios were restarted, learn them again with hwsync selfcal --model."
        names = ", ".join(scene.names[aperture] for aperture in faulty[:_MOST_ARRAYS])
        sentence = (
            f"The chains of {names} seem to be uncalibrated: each link has one strong arrival, but"
            f" its phases fit no direction. {remedy}"
        )
        return [Mistake(sentence, frozenset(self._ends[scattered].ravel().tolist()))]

    def _in_bins(self) -> list[Mistake]:
        worst = [n for n in np.argsort(-self._misfits)[:_MOST_SPECTRA] if self._misfits[n]]
        if not self._strays[worst, 0].any():
            return []
        found = {}
        for rx, tx in self._ends[worst].tolist():
            signature = self._signature(rx, tx)
            if signature and (named := bin_mistake(signature, self._snapshot.frequencies_hz)):
                found[rx, tx] = named
        if not found:
            return []
        kind, count = Counter(kind for kind, _ in found.values()).most_common(1)[0]
        ends, sentence = next((ends, each[1]) for ends, each in found.items() if each[0] == kind)
        if count > 1 or len(self._ends) == 1:
            return [Mistake(sentence, frozenset(range(len(self._scene.names))))]
        rx, tx = (self._scene.names[end] for end in ends)
        return [Mistake(f"{sentence} This shows in {rx}_from_{tx}.", frozenset(ends))]

    def _in_arrays(self) -> list[Mistake]:
        scene, ends, count = self._scene, self._ends.ravel(), len(self._scene.names)
        sums = np.bincount(ends, np.repeat(self._misfits, 2), count)
        misfits = sums / np.maximum(np.bincount(ends, minlength=count), 1)
        # Antenna patterns, and chains that are declared uncalibrated, are no plane wave anyway.
        misfits *= [
            len(elements) > 2 and not (design and design.patterns)
            for elements, design in zip(scene.elements_m, scene.designs, strict=True)
        ] & scene.calibrated
        misfits *= np.bincount(ends, self._strays[:, 1:].ravel(), count) > 0
        found = []
        for aperture in np.argsort(-misfits)[:_MOST_ARRAYS].tolist():
            if misfits[aperture] and (sentence := self._in_array(aperture)):
                peers = self._ends[(self._ends == aperture).any(axis=1)].ravel().tolist()
                found.append(Mistake(sentence, frozenset(peers)))
        return found

    def _in_array(self, aperture: int) -> str | None:
        numbers = np.flatnonzero((self._ends == aperture).any(axis=1))
        # The array's mistake is in all its links, and shows best in those with the least else.
        numbers = numbers[np.argsort(self._misfits[numbers])]
        peers = list(dict.fromkeys((self._ends[numbers].sum(axis=1) - aperture).tolist()))
        positions_m = self._posterior.states.position_m
        name, learnt = self._scene.names[aperture], bool(self._phases_rad[aperture])
        for end in range(2):
            sightings: list[Sighting] = []
            for peer in peers[:_MOST_PEERS]:
                signature = self._signature(*(aperture, peer)[:: 1 - 2 * end])
                if signature is None or signature.link.measured is not None:
                    continue
                array = signature.link.arrays[end]
                if not sightings or array is sightings[0].signature.link.arrays[end]:
                    distance_m = float(np.linalg.norm(positions_m[peer] - positions_m[aperture]))
                    distance_m = max(distance_m, signature.link.distance_m / 10)
                    sightings.append(Sighting(signature, end, array.curvature_rad_m / distance_m))
            if sightings and (found := element_mistake(name, sightings, learnt)):
                return found
        return None

    @functools.cached_property
    def _recorded(self) -> dict[tuple[str, str], int]:
        return {(link.rx, link.tx): number for number, link in enumerate(self._snapshot.links)}

    def _signature(self, rx: int, tx: int) -> Signature | None:
        if (rx, tx) not in self._signatures:
            self._signatures[rx, tx] = self._signature_of(rx, tx)
        return self._signatures[rx, tx]

    def _signature_of(self, rx: int, tx: int) -> Signature | None:
        number = self._recorded.get((self._scene.names[rx], self._scene.names[tx]))
        if number is None:
            return None
        alone = replace(self._snapshot, links=(self._snapshot.links[number],))
        links = observe(self._scene, self._posterior.model.without_chains(alone))
        return Signature.of(links[0]) if links and links[0].near_field_end is None else None


def _departures(fit: PathFit) -> np.ndarray:
    """The share of the strongest path's power by which it departs from a plane wave on each axis.

    That lies in the residual, and in echoes that have this path's factors on the other two axes.
    """
    strongest = fit.powers.index(max(fit.powers))
    shares = _alike_shares(overlaps(fit.slopes, fit.paths), fit.paths, strongest)
    return np.divide(fit.deviations(strongest).powers, fit.channel.shape) + shares


@jit(**FAST)
def _alike_shares(shared: np.ndarray, paths: np.ndarray, strongest: int) -> np.ndarray:
    shares, whole = np.zeros(3), paths[strongest, -2] ** 2 + paths[strongest, -1] ** 2 + 1e-30
    for path in range(len(paths)):
        for axis in range(3):
            both = shared[axis - 1, strongest, path] * shared[axis - 2, strongest, path]
            if path != strongest and both.real**2 + both.imag**2 > _ALIKE**2:
                shares[axis] += (paths[path, -2] ** 2 + paths[path, -1] ** 2) / whole
    return shares


def _coherence(fit: PathFit) -> float:
    """The strongest path's power over that of the strongest arrival, whatever the chains do to it.

    In each bin that arrival is the first singular value, less twice what a random matrix of the
    rest's power reaches (Marchenko and Pastur, 1967).
    """
    bins, rows, columns = fit.channel.shape
    if min(rows, columns) < 2:
        return 1.0
    powers = np.linalg.svd(fit.channel[:: -(-bins // 8)], compute_uv=False) ** 2
    rest = powers[:, 1:].sum(axis=1).mean() / ((rows - 1) * (columns - 1))
    arrival = powers[:, 0].mean() - 2 * (rows**0.5 + columns**0.5) ** 2 * rest
    return float(np.abs(fit.amplitudes).max() ** 2 * rows * columns / max(arrival, 1e-30))
