"""The slow search for pilots that were not found: mirrored spectra, and large frequency offsets."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hwsync.calibration.arrival import comb_profile, detection_level
from hwsync.calibration.drift import Pair
from hwsync.calibration.impulse import as_complex, impulse_responses
from hwsync.calibration.rig import Rig
from hwsync.model.raw import Reception

_LARGEST_RATE = 100e-6
_MAX_HALF_TONES = 128


@dataclass(frozen=True)
class Findings:
    """What the search turned up.

    Attributes:
        rx_mirrors: By (aperture, band), the receive channels that mirror the spectrum.
        tx_mirrors: The (aperture, band) whose transmitters do.
        unattributed: Mirrored links for which either end may be to blame.
        rates: Links' frequency offsets, relative to the carrier, to within half a tone.
    """

    rx_mirrors: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)
    tx_mirrors: set[tuple[str, int]] = field(default_factory=set)
    unattributed: set[Pair] = field(default_factory=set)
    rates: dict[Pair, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(
            self.rx_mirrors or self.tx_mirrors or self.unattributed or any(self.rates.values())
        )

    def upright(self, each: Reception) -> Reception:
        """The reception with its mirrored receive channels turned back."""
        channels = self.rx_mirrors.get((each.rx, each.band))
        if channels is None or not each.samples.size:
            return each
        samples = each.samples.copy()
        samples[channels, :, 1] = -np.maximum(samples[channels, :, 1], -np.iinfo(np.int16).max)
        return replace(each, samples=samples)


def search(rig: Rig, receptions: Sequence[Reception], drifting: bool) -> Findings:
    """Try each link's first reception in each band both ways up, at many frequency offsets."""
    firsts = {each.key[:3]: each for each in reversed(receptions) if each.samples.size}
    findings = Findings()
    votes: dict[tuple[str, str, int], np.ndarray] = {}
    for (rx, tx, band), each in firsts.items():
        vote, rate = _try_all(rig, each, drifting)
        if vote.any():
            votes[rx, tx, band] = vote
        if (vote < 0).any():
            findings.rates[rx, tx] = rate

    # A wholly mirrored link is the transmitter's doing if most of its listeners hear it so.
    mirrored = defaultdict(list)
    for (_, tx, band), vote in votes.items():
        mirrored[tx, band].append(vote.sum() > 0)
    for sender, heard in mirrored.items():
        if sum(heard) > max(len(heard) / 2, 1):
            findings.tx_mirrors.add(sender)
    left = {key: -vote if key[1:] in findings.tx_mirrors else vote for key, vote in votes.items()}
    by_receiver = defaultdict(list)
    for (rx, _, band), vote in left.items():
        by_receiver[rx, band].append(vote)
    for (rx, tx, band), vote in left.items():
        tally = np.sum(by_receiver[rx, band], axis=0)
        lone = len(by_receiver[rx, band]) == 1 and (vote >= 0).all()
        if lone or ((vote != 0) & (vote != np.sign(tally))).any():
            findings.unattributed.add((rx, tx))
        elif (tally > 0).any():
            findings.rx_mirrors[rx, band] = tally > 0
    return findings


def _try_all(rig: Rig, each: Reception, drifting: bool) -> tuple[np.ndarray, float]:
    """By channel: 1 if mirrored, -1 if upright, 0 if neither; and the upright ones' rate."""
    plan, tx_channels = rig.plan, rig.antenna_channels[each.tx]
    half_tone = plan.sample_rate_hz / plan.period / 2 / plan.centres_hz[each.band]
    reach = min(math.ceil(_LARGEST_RATE / half_tone), _MAX_HALF_TONES) * drifting
    steps = np.arange(-reach, reach + 1)
    samples, zeros = as_complex([each], plan.period), np.zeros(len(steps))
    contrasts = []
    for variant in (samples, samples.conj()):
        tried = np.repeat(variant, len(steps), axis=0)
        responses = impulse_responses(
            rig, tried, zeros, steps / (2 * plan.period), zeros, zeros.astype(bool)
        )
        profile = comb_profile(rig, np.abs(responses) ** 2, tx_channels)
        contrasts.append(profile.max(axis=-1) / np.maximum(profile.mean(axis=-1), 1e-30))
    upright, mirrored = (contrast.max(axis=0) for contrast in contrasts)
    seen = np.maximum(upright, mirrored) > detection_level(tx_channels, plan.period * len(steps))
    rate = steps[contrasts[0].sum(axis=1).argmax()] * half_tone
    return np.where(mirrored > upright, 1, -1) * seen, float(rate)
