"""A raw snapshot's links on the pilot's points, referred to one instant, chains still in."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from hwsync.calibration.arrival import find_gates
from hwsync.calibration.drift import Drift, Pair
from hwsync.calibration.gates import Gated, cut_gates
from hwsync.calibration.impulse import (
    BATCH_SAMPLES,
    align_untimed,
    as_complex,
    impulse_responses,
    power_profile,
)
from hwsync.calibration.rig import Rig
from hwsync.calibration.search import Findings, search
from hwsync.model.pilots import PULSE_CELLS
from hwsync.model.raw import RawSnapshot, Reception

_MAX_DELAY_SIGMA_CELLS = 0.1
_MAX_PHASE_SIGMA_RAD = 0.1
_MAX_SWITCHED_SIGMA_RAD = 0.3


@dataclass(frozen=True)
class Images:
    """IQ imbalance by aperture, each of shape (band, radio channel). Left out where zero."""

    tx: dict[str, np.ndarray] = field(default_factory=dict)
    rx: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Measured:
    """One link.

    Attributes:
        gated: Its channel; None if `flags` says why there is none.
        delay_s: Taken out of `gated.channel`, relative to the carrier.
        steady: Whether the carrier's phase at the instant is known.
    """

    gated: Gated | None
    delay_s: float = 0.0
    flags: tuple[str, ...] = ()
    steady: bool = True


class Round:
    """The measuring of one raw snapshot.

    Attributes:
        links: By (rx, tx), in the order of the setup.
    """

    def __init__(
        self, rig: Rig, raw: RawSnapshot, repeats: int, drifting: bool, images: Images
    ) -> None:
        self.rig, self._drifting, self._images = rig, drifting, images
        self._count = repeats * rig.plan.period
        for each in raw.receptions:
            rig.check(each, repeats)
        self._measure(raw.receptions, Findings())
        jumped = any("phase_jump" in link.flags for link in self.links.values())
        if (self._suspect or jumped) and (findings := search(rig, raw.receptions, drifting)):
            self._measure([findings.upright(each) for each in raw.receptions], findings)

    def responses(self, pairs: Sequence[Pair], conjugate: bool = False) -> np.ndarray:
        """Aligned impulse responses of links that are wired alike, or of their samples' conjugates.

        The shape is (link, reception, rx channel, pilot sample).
        """
        plan = self.rig.plan
        taken = [each for pair in pairs for each in self.receptions[pair]]
        samples = as_complex(taken, self._count)
        bands = np.array([each.band for each in taken])
        for (rx, _), link, own in zip(
            pairs, np.split(samples, len(pairs)), np.split(bands, len(pairs)), strict=True
        ):
            if rx in self._images.rx:
                link -= self._images.rx[rx][own, :, None] * link.conj()
        rates = np.repeat([self._drift.rate(*pair) for pair in pairs], len(taken) // len(pairs))
        turn = rates * plan.centres_hz[bands] / plan.sample_rate_hz
        ticks = np.array([each.time_s for each in taken]) * plan.sample_rate_hz
        bases = {pair: self._base(*pair) for pair in pairs}
        ahead = [bases[r.rx, r.tx] - (r.rx_tick - r.tx_tick) - r.rx_fraction for r in taken]
        late = np.array(ahead) - rates * (ticks + self._count / 2)
        responses = impulse_responses(
            self.rig,
            samples.conj() if conjugate else samples,
            turn * (ticks - late) + self._drift.wander(taken),
            turn,
            late,
            np.array([(each.tx, each.band) in self._findings.tx_mirrors for each in taken]),
        )
        return responses.reshape(len(pairs), -1, *responses.shape[1:])

    def _measure(self, receptions: Sequence[Reception], findings: Findings) -> None:
        self._findings, self._suspect = findings, False
        visits = defaultdict(list)
        for each in receptions:
            visits[each.key].append(each)
        self._drift = Drift(self.rig)
        if self._drifting:
            sound = ([each for each in seen if not each.flags] for seen in visits.values())
            self._drift.measure([seen for seen in sound if seen], findings.rates)
        by_link = defaultdict(list)
        for key in sorted(visits):
            by_link[key[:2]].append(visits[key][0])
        pairs = itertools.permutations(self.rig.wiring, 2)
        self.receptions: dict[Pair, list[Reception]] = {
            pair: by_link[pair] for pair in pairs if pair in by_link
        }
        self.links = {pair: Measured(None, flags=self._faults(pair)) for pair in self.receptions}
        for batch in self._batches([pair for pair, link in self.links.items() if not link.flags]):
            self._measure_batch(batch)

    def _faults(self, pair: Pair) -> tuple[str, ...]:
        taken, rig = self.receptions[pair], self.rig
        faults = {flag for each in taken for flag in each.flags}
        needed = len(rig.plan.centres_hz) * len(rig.wiring[pair[0]]) * len(rig.wiring[pair[1]])
        if not faults and sum(each.samples.size > 0 for each in taken) < needed:
            faults.add("incomplete")
        if not faults and self._count > rig.plan.period and any(map(self._drift.jumps, taken)):
            faults.add("phase_jump")
        if pair in self._findings.unattributed:
            faults.add("mirrored")
        return tuple(sorted(faults))

    def _batches(self, pairs: list[Pair]) -> Iterator[list[Pair]]:
        """Links that are wired alike, a few at a time."""
        alike = defaultdict(list)
        for pair in pairs:
            wirings = [self.rig.wiring[name] for name in pair]
            kinds = [(ports.shape, ports.tobytes()) for ports in wirings]
            alike[*kinds, *(self.rig.elements[name] for name in pair)].append(pair)
        for group in alike.values():
            taken = self.receptions[group[0]]
            size = max(BATCH_SAMPLES // (len(taken) * len(taken[0].samples) * self._count), 1)
            yield from (group[at : at + size] for at in range(0, len(group), size))

    def _measure_batch(self, pairs: list[Pair]) -> None:
        rig, (rx, tx) = self.rig, pairs[0]
        responses = self.responses(pairs)
        for pair, link in zip(pairs, responses, strict=True):
            if len(link) > 1 and not (rig.timed[pair[0]] and rig.timed[pair[1]]):
                align_untimed(link)
        antennas = responses[:, :, : rig.antenna_channels[rx]]
        rows = antennas.shape[1] * antennas.shape[2]
        power = power_profile(antennas).sum(axis=1)
        gates = find_gates(rig, power, rig.antenna_channels[tx], rows)
        delays_s = np.array(
            [
                (self._base(*pair) + int(start)) / rig.plan.sample_rate_hz
                for pair, start in zip(pairs, gates.start, strict=True)
            ]
        )
        # A pilot that came later than its window expected met the carriers at a later phase.
        later_s = (gates.start + PULSE_CELLS * rig.cell) / rig.plan.sample_rate_hz
        turned = np.outer(
            [self._drift.rate(*pair) for pair in pairs] * later_s, rig.plan.centres_hz
        )
        cycles = turned + np.outer(delays_s, rig.plan.centres_hz - rig.carrier_hz)
        images = [self._images.tx.get(pair[1]) for pair in pairs]
        cut = cut_gates(rig, rx, tx, responses, gates.start, cycles, images)
        for pair, gated, delay_s, found in zip(pairs, cut, delays_s, gates.found, strict=True):
            self._suspect |= gated.uneven or not found
            self.links[pair] = (
                self._judge(pair, gated, delay_s) if found else Measured(None, flags=("no_pilot",))
            )

    def _judge(self, pair: Pair, gated: Gated, delay_s: float) -> Measured:
        """Hold a link to what is known of its oscillators."""
        rig, taken = self.rig, self.receptions[pair]
        mirrored = any(
            (pair[0], band) in self._findings.rx_mirrors
            or (pair[1], band) in self._findings.tx_mirrors
            for band in range(len(rig.plan.centres_hz))
        )
        flags = ("unmirrored",) * mirrored
        if not (self._drifting and rig.timed[pair[0]] and rig.timed[pair[1]]):
            return Measured(gated, delay_s, flags)
        sigma, slipped = self._drift.rate_sigma(*pair), pair in self._drift.slipped
        rad_per_s = 2 * np.pi * rig.carrier_hz * sigma
        furthest_s = max(abs(each.time_s) for each in taken)
        states = len(taken) // len(rig.plan.centres_hz)
        switching_s = taken[states - 1].time_s - taken[0].time_s
        if (
            sigma * furthest_s * rig.plan.cell_rate_hz > _MAX_DELAY_SIGMA_CELLS
            or rad_per_s * switching_s > _MAX_SWITCHED_SIGMA_RAD
            or (slipped and len(taken) > 1)
        ):
            return Measured(None, flags=("unstable_oscillator",))
        steady = rad_per_s * furthest_s < _MAX_PHASE_SIGMA_RAD and not slipped
        return Measured(gated, delay_s, flags, steady)

    def _base(self, rx: str, tx: str) -> int:
        """The whole ticks of delay from which a link's impulse responses count."""
        first = self.receptions[rx, tx][0]
        drifted = self._drift.rate(rx, tx) * first.time_s * self.rig.plan.sample_rate_hz
        return first.rx_tick - first.tx_tick + round(drifted)
