"""The oscillators' frequency offsets within one snapshot, from repeated pilots.

One oscillator drives an aperture's sample clock and its carrier, so one number gives both its
frequency offset and its drift. Repeats are taken in order of rising gap, and each is used only if
the shorter ones fix how many turns its phase has made.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from hwsync.calibration.impulse import BATCH_SAMPLES, as_complex, turning
from hwsync.calibration.rig import Rig
from hwsync.model.raw import Reception

Pair = tuple[str, str]

_PRIOR = 50e-6
_NOISIEST_RAD = 0.22  # beyond this, noise alone could have made the correlation
_SAFE_RAD = 0.7  # the uncertainty up to which the number of turns is taken as known
_SLIP_RAD = 0.6  # a surprise that casts doubt on it
_JUMP_RAD = 0.3
_FLOOR_RAD = 1e-3


class _Repeat(NamedTuple):
    """Two looks at one pilot, `gap_s` apart: in one reception, or in two.

    `rung` rises with the gap, and is equal for repeats that can be measured in one batch. It holds
    the gap's octave, the lag in samples within one reception or else 0, and the samples' shape.
    """

    rung: tuple[int, int, int, int]
    first: Reception
    second: Reception
    gap_s: float


class Drift:
    """Each oscillator's relative frequency offset; all are zero until `measure` is called.

    Attributes:
        slipped: The links whose phase did not follow one frequency.
    """

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._index = {name: index for index, name in enumerate(rig.wiring)}
        self._rates = np.zeros(len(self._index))
        self._covariance = np.zeros((len(self._index),) * 2)
        self._wander: dict[tuple[str, str, int], tuple[list[float], list[float]]] = {}
        self.slipped: set[Pair] = set()

    def rate(self, rx: str, tx: str) -> float:
        """By how much the transmitter runs faster than the receiver."""
        return float(self._rates[self._index[tx]] - self._rates[self._index[rx]])

    def rate_sigma(self, rx: str, tx: str) -> float:
        i, j, covariance = self._index[rx], self._index[tx], self._covariance
        return math.sqrt(max(covariance[i, i] + covariance[j, j] - 2 * covariance[i, j], 0))

    def wander(self, receptions: Sequence[Reception]) -> np.ndarray:
        """The cycles by which each one's carrier has strayed from a steady frequency."""
        if not self._wander:
            return np.zeros(len(receptions))
        return np.concatenate(
            [
                np.interp([each.time_s for each in run], *self._wander.get(key, ([0.0], [0.0])))
                for key, run in itertools.groupby(receptions, key=lambda each: each.key[:3])
            ]
        )

    def measure(self, visits: Sequence[Sequence[Reception]], coarse: dict[Pair, float]) -> None:
        """Estimate the offsets from `visits`, each the receptions of one key in the order taken.

        `coarse` has links' rates to within half a tone, where they are known.
        """
        plan = self._rig.plan
        self._covariance = np.diag([0.0] + [_PRIOR**2] * (len(self._index) - 1))
        tone = plan.sample_rate_hz / plan.period / self._rig.carrier_hz
        for (rx, tx), rate in coarse.items():
            self._update(rx, tx, rate - self.rate(rx, tx), tone / 4)
        repeats = sorted(self._repeats(visits), key=lambda repeat: repeat.rung)
        gained: dict[Reception, float] = {}
        for _, alike in itertools.groupby(repeats, key=lambda repeat: repeat.rung):
            rung = list(alike)
            size = max(BATCH_SAMPLES // rung[0].first.samples.size, 1)
            for batch in (rung[at : at + size] for at in range(0, len(rung), size)):
                for repeat, phase, sigma in zip(batch, *self._phases(batch), strict=True):
                    turned = self._take(repeat, phase, sigma)
                    if turned is not None and repeat.second is not repeat.first:
                        gained[repeat.second] = turned
        repeated = [seen for seen in visits if len(seen) > 1]
        self._share_slips({seen[0].key[:2] for seen in repeated})
        for seen in repeated:
            rx, tx, band = seen[0].key[:3]
            if len(self._rig.wiring[rx]) * len(self._rig.wiring[tx]) > 1:
                # What one frequency leaves of the phase at each return to the first switch state.
                offset_hz, left = self.rate(rx, tx) * plan.centres_hz[band], [0.0]
                for earlier, later in itertools.pairwise(seen):
                    steady = 2 * math.pi * offset_hz * (later.time_s - earlier.time_s)
                    left.append(left[-1] + (gained.get(later, steady) - steady) / (2 * math.pi))
                self._wander[rx, tx, band] = [each.time_s for each in seen], left

    def _share_slips(self, links: set[Pair]) -> None:
        """Chance lets some links of a restless oscillator pass; they get the others' verdict."""
        slips, counts = (Counter(itertools.chain(*pairs)) for pairs in (self.slipped, links))
        for name in slips:
            if 2 * slips[name] > counts[name]:
                self.slipped.update(itertools.product([name], self._index))
                self.slipped.update(itertools.product(self._index, [name]))

    def _take(self, repeat: _Repeat, phase: float, sigma: float) -> float | None:
        """Learn from a repeat if that is safe, and return its phase with the whole turns."""
        plan, (rx, tx, band) = self._rig.plan, repeat.first.key[:3]
        scale = 2 * math.pi * float(plan.centres_hz[band]) * repeat.gap_s
        expected, doubt = scale * self.rate(rx, tx), scale * self.rate_sigma(rx, tx)
        shortest = repeat.rung[1] == plan.period
        if sigma > _NOISIEST_RAD or (doubt > _SAFE_RAD and not shortest):
            return None
        surprise = math.remainder(phase - expected, 2 * math.pi)
        if abs(surprise) > max(_SLIP_RAD, 4 * math.hypot(sigma, doubt)):
            self.slipped.add((rx, tx))
        self._update(rx, tx, surprise / scale, sigma / scale)
        return expected + surprise

    def jumps(self, each: Reception) -> bool:
        """Whether the phase breaks between two periods of a reception, as after stale samples."""
        plan = self._rig.plan
        periods = as_complex([each], each.samples.shape[1])[0]
        periods -= periods.mean(axis=-1, keepdims=True)
        periods = periods.reshape(len(periods), -1, plan.period).swapaxes(0, 1)
        phases, sigmas = np.array(phase_between(periods[:-1], periods[1:]))
        scale = 2 * np.pi * plan.centres_hz[each.band] * plan.period / plan.sample_rate_hz
        surprise = np.angle(np.exp(1j * (phases - scale * self.rate(each.rx, each.tx))))
        typical = math.hypot(sigmas.min(), scale * self.rate_sigma(each.rx, each.tx))
        broken = (np.abs(surprise) > _JUMP_RAD + 6 * typical) | (sigmas > 4 * sigmas.min() + 0.01)
        return bool(typical < _NOISIEST_RAD / 2 and broken.any())

    def _repeats(self, visits: Iterable[Sequence[Reception]]) -> Iterable[_Repeat]:
        plan = self._rig.plan
        for seen in visits:
            first, lag = seen[0], plan.period
            if len(seen) == 1 and first.samples.shape[1] == lag:
                continue
            looks = [(*two, 0, two[1].time_s - two[0].time_s) for two in itertools.pairwise(seen)]
            while lag < first.samples.shape[1]:
                looks.append((first, first, lag, lag / plan.sample_rate_hz))
                lag *= 4
            for earlier, later, lag, gap_s in looks:
                channels, count = min(earlier.samples.shape[:2], later.samples.shape[:2])
                if gap_s > 0:
                    yield _Repeat(
                        (math.frexp(gap_s)[1], lag, channels, count), earlier, later, gap_s
                    )

    def _phases(self, repeats: list[_Repeat]) -> tuple[list[float], list[float]]:
        """The phases gained over the gaps of one rung, and their standard deviations, in rad."""
        _, lag, _, count = repeats[0].rung
        before = as_complex([repeat.first for repeat in repeats], count)
        if lag:
            before -= before.mean(axis=-1, keepdims=True)
            return phase_between(before[..., :-lag], before[..., lag:])
        before = fft.fft(before, overwrite_x=True)
        after = fft.fft(as_complex([repeat.second for repeat in repeats], count), overwrite_x=True)
        late = [
            (first.rx_tick - first.tx_tick - second.rx_tick + second.tx_tick)
            + (first.rx_fraction - second.rx_fraction)
            - self.rate(first.rx, first.tx) * gap_s * self._rig.plan.sample_rate_hz
            for first, second, gap_s in (repeat[1:] for repeat in repeats)
        ]
        after *= turning(np.outer(late, fft.fftfreq(count)))[:, None]
        return phase_between(before[..., 1:], after[..., 1:])  # without the DC offset

    def _update(self, rx: str, tx: str, surprise: float, sigma: float) -> None:
        """A Kalman step for a measured rate that exceeds the expected one by `surprise`."""
        shared = self._covariance[self._index[tx]] - self._covariance[self._index[rx]]
        gain = shared / (self.rate_sigma(rx, tx) ** 2 + sigma**2)
        self._rates += gain * surprise
        self._covariance -= gain[:, None] * shared


def phase_between(before: np.ndarray, after: np.ndarray) -> tuple[list[float], list[float]]:
    """The phase that noisy copies, (copy, channel, sample), have gained, and its deviation."""
    product, *powers = (
        np.vecdot(*pair).sum(axis=-1, dtype=complex)
        for pair in ((before, after), (before, before), (after, after))
    )
    coherence = np.abs(product) ** 2 / np.maximum((powers[0] * powers[1]).real, 1e-30)
    variance = (1 / np.clip(coherence, 1e-30, 1) - 1) / (2 * before[0].size)
    return np.angle(product).tolist(), np.sqrt(variance + _FLOOR_RAD**2).tolist()
