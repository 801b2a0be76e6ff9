"""The oscillators' frequency offsets within one snapshot, from repeated pilots.

One oscillator drives an aperture's sample clock and its carrier, so one number gives both its
frequency offset and its drift. Repeats are taken in order of rising gap, and each is used only if
the shorter ones fix how many turns its phase has made.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from hwsync.calibration.impulse import as_complex, turning
from hwsync.calibration.rig import Rig
from hwsync.model.raw import Reception

Pair = tuple[str, str]

_PRIOR = 50e-6
_NOISIEST_RAD = 0.22  # beyond this, noise alone could have made the correlation
_SAFE_RAD = 0.7  # the uncertainty up to which the number of turns is taken as known
_SLIP_RAD = 1.2  # a surprise that casts doubt on it
_FLOOR_RAD = 1e-3


@dataclass(frozen=True, eq=False)
class _Repeat:
    """Two looks at one pilot, `gap_s` apart: in one reception, or in two."""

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
        self._wander: dict[tuple[str, str, int], tuple[list[float], np.ndarray]] = {}
        self.slipped: set[Pair] = set()

    def rate(self, rx: str, tx: str) -> float:
        """By how much the transmitter runs faster than the receiver."""
        return float(self._rates[self._index[tx]] - self._rates[self._index[rx]])

    def rate_sigma(self, rx: str, tx: str) -> float:
        i, j, covariance = self._index[rx], self._index[tx], self._covariance
        return math.sqrt(max(covariance[i, i] + covariance[j, j] - 2 * covariance[i, j], 0))

    def cycles(self, each: Reception) -> float:
        """How far the carrier has turned between the snapshot's instant and the first sample."""
        turned = self.rate(each.rx, each.tx) * self._rig.plan.centres_hz[each.band] * each.time_s
        if wander := self._wander.get((each.rx, each.tx, each.band)):
            turned += np.interp(each.time_s, *wander)
        return float(turned)

    def late(self, each: Reception, base: int, count: int) -> float:
        """Where in its first `count` samples a pilot lies whose delay at the instant is `base`."""
        ticks = each.time_s * self._rig.plan.sample_rate_hz + count / 2
        moved = -self.rate(each.rx, each.tx) * ticks
        return base - (each.rx_tick - each.tx_tick) - each.rx_fraction + moved

    def measure(self, receptions: Iterable[Reception], coarse: dict[Pair, float]) -> None:
        """Estimate the offsets. `coarse` has links' rates to within half a tone, where known."""
        plan = self._rig.plan
        self._covariance = np.diag([0.0] + [_PRIOR**2] * (len(self._index) - 1))
        tone = plan.sample_rate_hz / plan.period / self._rig.carrier_hz
        for (rx, tx), rate in coarse.items():
            self._update(rx, tx, rate - self.rate(rx, tx), tone / 4)
        visits = defaultdict(list)
        for each in receptions:
            visits[each.key].append(each)
        repeats = sorted(self._repeats(visits.values()), key=lambda repeat: repeat.gap_s)
        phases: dict[Reception, tuple[_Repeat, float]] = {}
        for repeat in repeats:
            rx, tx, band = repeat.first.key[:3]
            scale = 2 * math.pi * plan.centres_hz[band] * repeat.gap_s
            unsure = self.rate_sigma(rx, tx) * scale > _SAFE_RAD
            shortest = repeat.gap_s * plan.sample_rate_hz < plan.period + 1
            if unsure and not shortest:
                continue
            phase, sigma = self._phase(repeat)
            if sigma > _NOISIEST_RAD:
                continue
            surprise = math.remainder(phase - scale * self.rate(rx, tx), 2 * math.pi)
            expected = 4 * math.hypot(sigma, self.rate_sigma(rx, tx) * scale)
            if abs(surprise) > max(_SLIP_RAD, expected):
                self.slipped.add((rx, tx))
            self._update(rx, tx, surprise / scale, sigma / scale)
            if repeat.second is not repeat.first:
                phases[repeat.second] = (
                    repeat,
                    scale * self.rate(rx, tx)
                    + math.remainder(phase - scale * self.rate(rx, tx), 2 * math.pi),
                )
        for (rx, tx, *_), seen in visits.items():
            if len(self._rig.wiring[rx]) * len(self._rig.wiring[tx]) > 1:
                self._follow_wander([phases[each] for each in seen if each in phases])

    def _repeats(self, visits: Iterable[Sequence[Reception]]) -> Iterable[_Repeat]:
        plan = self._rig.plan
        for seen in visits:
            first, periods = seen[0], 1
            while periods < first.samples.shape[1] // plan.period and (
                len(seen) > 1 or not (self._rig.timed[first.rx] and self._rig.timed[first.tx])
            ):
                yield _Repeat(first, first, periods * plan.period / plan.sample_rate_hz)
                periods *= 4
            for earlier, later in itertools.pairwise(seen):
                if later.time_s > earlier.time_s:
                    yield _Repeat(earlier, later, later.time_s - earlier.time_s)

    def _phase(self, repeat: _Repeat) -> tuple[float, float]:
        """The phase gained over the gap and its standard deviation, both in rad."""
        count = min(repeat.first.samples.shape[1], repeat.second.samples.shape[1])
        if repeat.first is repeat.second:
            samples = as_complex([repeat.first], count)[0]
            samples -= samples.mean(axis=1, keepdims=True)
            lag = round(repeat.gap_s * self._rig.plan.sample_rate_hz)
            before, after = samples[:, :-lag].ravel(), samples[:, lag:].ravel()
        else:
            before, after = fft.fft(as_complex([repeat.first, repeat.second], count))
            base = repeat.first.rx_tick - repeat.first.tx_tick
            late = self.late(repeat.second, base, count) - self.late(repeat.first, base, count)
            after *= turning(late * fft.fftfreq(count))
            before[:, 0] = after[:, 0] = 0
        product = complex(np.vdot(before, after))
        powers = float(np.vdot(before, before).real) * float(np.vdot(after, after).real)
        if not product:
            return 0.0, math.inf
        variance = max(powers / abs(product) ** 2 - 1, 0) / (2 * before.size)
        return float(np.angle(product)), math.hypot(math.sqrt(variance), _FLOOR_RAD)

    def _update(self, rx: str, tx: str, surprise: float, sigma: float) -> None:
        """A Kalman step for a measured rate that exceeds the expected one by `surprise`."""
        shared = self._covariance[self._index[tx]] - self._covariance[self._index[rx]]
        gain = shared / (self.rate_sigma(rx, tx) ** 2 + sigma**2)
        self._rates += gain * surprise
        self._covariance -= np.outer(gain, shared)

    def _follow_wander(self, steps: list[tuple[_Repeat, float]]) -> None:
        """Note what one frequency leaves of the phase at each return to the first switch state."""
        if not steps:
            return
        rx, tx, band = steps[0][0].first.key[:3]
        offset_hz = self.rate(rx, tx) * self._rig.plan.centres_hz[band]
        left = [phase / (2 * math.pi) - offset_hz * repeat.gap_s for repeat, phase in steps]
        times_s = [steps[0][0].first.time_s, *(repeat.second.time_s for repeat, _ in steps)]
        self._wander[rx, tx, band] = times_s, np.cumsum([0.0, *left])
