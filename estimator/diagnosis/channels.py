"""Choosing the few links on which mistakes in the channels are tested."""

import functools
from collections import Counter
from dataclasses import replace

import numpy as np

from hwsync.estimator.diagnosis.bins import bin_mistake
from hwsync.estimator.diagnosis.elements import Sighting, element_mistake
from hwsync.estimator.diagnosis.mistake import Mistake
from hwsync.estimator.diagnosis.signature import Signature
from hwsync.estimator.links.observations import observe
from hwsync.estimator.verdict import Verdict
from hwsync.model.snapshot import Snapshot

_MOST_SPECTRA, _MOST_ARRAYS, _MOST_PEERS = 3, 4, 3  # budget, whatever the network's size


class ChannelChecks:
    """Tests the links that one plane wave explains worst. A clean snapshot has none.

    Each direction is tested by itself and as it was recorded, since pairing and the learnt element
    errors would smear a mistake.
    """

    def __init__(self, verdict: Verdict, snapshot: Snapshot) -> None:
        self._posterior, self._scene, self._snapshot = verdict.posterior, verdict.scene, snapshot
        links, hardware = self._posterior.factors.links, self._posterior.hardware
        self._ends = self._posterior.factors.ends[: len(links)]
        self._signature = functools.cache(self._signature_of)
        self._phases_rad = hardware.elements.phase_rad(len(self._scene.names))
        self._misfits = (self._phases_rad[self._ends] ** 2).sum(axis=1)
        for number, each in enumerate(links):
            if each.link.near_field_end is not None:
                self._misfits[number] = 0
            elif (
                each.has_echoes
                or not verdict.signal[number]
                or each.peaks.lasting.any()
                or hardware.passbands.log_gains
            ):
                self._misfits[number] += max(1 - np.abs(each.fit.amplitudes).max() ** 2, 1e-6)

    def mistakes(self) -> list[Mistake]:
        """A mistake in the bins, or else those of single arrays."""
        return (self._in_bins() or self._in_arrays()) if self._misfits.any() else []

    def _in_bins(self) -> list[Mistake]:
        worst = [n for n in np.argsort(-self._misfits)[:_MOST_SPECTRA] if self._misfits[n]]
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

    def _signature_of(self, rx: int, tx: int) -> Signature | None:
        number = self._recorded.get((self._scene.names[rx], self._scene.names[tx]))
        if number is None:
            return None
        alone = replace(self._snapshot, links=(self._snapshot.links[number],))
        links = observe(self._scene, self._posterior.model.without_chains(alone))
        return Signature.of(links[0]) if links and links[0].near_field_end is None else None
