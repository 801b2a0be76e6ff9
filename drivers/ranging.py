"""Finding the radios' clocks over the air, to about a sample, however far apart they are.

The host reads each clock to within its own latency. Two chirps do the rest: they are found
whatever the frequency offset, and are lengthened, then sought more widely, until they stand out.
A search that is longer than a radio's buffer goes in pieces, from the middle outwards.
"""

import itertools
import logging
import math
from collections import deque

import numpy as np
from scipy import fft, special

from hwsync.drivers.clocks import Pair
from hwsync.drivers.frames import Air, Heard, Listen, Slot
from hwsync.model.errors import InputError
from hwsync.model.pilots import PILOT_PEAK, PilotPlan

log = logging.getLogger(__name__)

_CHIRP_CELLS = (2048, 16_384, 131_072)
_TRACKING_CELLS = 1024  # half the window on a clock that was found before
_FIRST_SEARCH_S = 50e-6
_MAX_WINDOW = 2**23
_MAX_AGE_S = 1.0
_FIRST_BASELINE_S = 0.02
_FASTEST_DRIFT = 200e-6
_ECHO_CELLS = 64
_SLIP_CELLS = 3
_FALSE_ALARM = 1e-7
_BUFFER_SHARE = 0.9  # the rest is for times of flight
_PIECE_STRIDE = 0.9  # neighbouring pieces overlap


class Ranging:
    """Keeps `air.clocks` good enough for the snapshots to come.

    `locked_by` is the setup's key that says that the clocks do not drift, if one does.
    """

    def __init__(self, air: Air, plan: PilotPlan, locked_by: str | None = None) -> None:
        self._air, self._locked_by = air, locked_by
        self._cell = plan.sample_rate_hz / plan.cell_rate_hz
        self._rounds: deque[int] = deque(maxlen=8)
        self._shortest = dict.fromkeys(air.timed, 0)

    def acquire(self, horizon_s: float) -> None:
        """Find the clocks from scratch, and their drift well enough for the next `horizon_s`."""
        self._air.clocks = self._air.read_clocks(drifting=not self._locked_by)
        self._rounds.clear()
        self._measure()
        if horizon_s:
            self._air.timebase.sleep(max(0 if self._locked_by else horizon_s, _FIRST_BASELINE_S))
            self._measure()
        if self._slipping(_SLIP_CELLS):
            # Echoes can feign a little drift. The real thing grows beyond them.
            self._air.timebase.sleep(_MAX_AGE_S)
            self._measure()
        located = self._air.clocks.located(self._air.now())
        if lost := [name for name in self._air.timed if name not in located]:
            log.warning(
                "No pilot passed between %s and %s. Check antennas, connectors, gains and the "
                "trigger line, or raise capture.search_s.",
                self._air.lead,
                ", ".join(lost),
            )

    def refresh(self, horizon_s: float) -> None:
        """Measure again if the last fixes would have to be extrapolated too far."""
        age = self._air.now() - self._rounds[-1]
        baseline = self._rounds[-1] - self._rounds[0]
        if age > self._air.ticks(_MAX_AGE_S) or (
            not self._locked_by and age + self._air.ticks(horizon_s) > 2 * baseline
        ):
            self._measure()

    def _measure(self) -> None:
        self._air.prepare(0, {})
        for tx in self._air.timed:
            self._find(tx)
        self._rounds.append(self._air.now())
        if pair := self._slipping(2 * _ECHO_CELLS):
            raise InputError(
                f"The clocks of {pair[0]} and {pair[1]} drift apart, although {self._locked_by} "
                "= true. Check their reference cables and clock sources, or set it to false."
            )

    def _slipping(self, cells: int) -> Pair | None:
        """Two clocks that should be locked, and have moved apart by more than `cells`."""
        pairs = itertools.combinations(self._air.timed, 2) if self._locked_by else ()
        return next((two for two in pairs if self._air.clocks.slip(two) > cells * self._cell), None)

    def _find(self, tx: str) -> None:
        air = self._air
        pending = [name for name in air.timed if name != tx]
        tracking = round(_TRACKING_CELLS * self._cell)
        wide = min(air.ticks(air.capture.search_s), _MAX_WINDOW // 2)
        near = max(min(air.ticks(_FIRST_SEARCH_S), wide), tracking)
        located = air.clocks.located(air.now())
        lengths = range(self._shortest[tx], len(_CHIRP_CELLS))
        tries = [(tracking, lengths[0])] if len(located) == len(air.timed) else []
        tries += [(near, length) for length in lengths]
        tries += [(wide, length) for length in lengths[-2:] if wide > near]
        # Where buffers hold no long chirp, the wide search is left to the short one.
        last_resort = [(wide, 0)] if wide > near and len(lengths) > 2 else []
        for attempt, (reach, length) in enumerate(tries + last_resort):
            if reach > near or (attempt and self._rounds):
                # Between clocks that are found, a link that was never there is not sought further.
                strangers = [rx for rx in pending if not air.clocks.heard((rx, tx))]
                pending = [rx for rx in pending if rx not in strangers or {rx, tx} - set(located)]
            long = round(_CHIRP_CELLS[1] * self._cell)
            if not pending or (attempt == len(tries) and self._half_piece(tx, pending, wide, long)):
                return
            # Another channel each time, in case an element is dead.
            channel = attempt % air.ends[tx].channels
            done = self._listen(tx, channel, pending, reach, length)
            if done and reach <= near:
                self._shortest[tx] = length
            pending = [rx for rx in pending if rx not in done]

    def _listen(
        self, tx: str, channel: int, listeners: list[str], reach: int, length: int
    ) -> list[str]:
        """Send the chirps, and return who is done with it: by hearing them, or by failing."""
        air, chirp = self._air, self._chirp(_CHIRP_CELLS[length])
        samples = np.zeros((air.ends[tx].channels, 2 * len(chirp)), np.complex64)
        samples[channel] = np.concatenate([chirp, chirp.conj()])
        pending, done = list(listeners), list[str]()
        half = self._half_piece(tx, pending, reach, len(chirp))
        centres = _piece_centres(reach, half)
        while centres and pending:
            centre, count = centres.pop(0), 2 * (half + len(chirp))
            # A trigger ties its radios to the timeline, so they cannot be far from it.
            asked = [rx for rx in pending if not centre or self._stamped(rx, tx)]
            listens = [
                Listen(rx, centre - half, count, min(air.ends[rx].channels, 2)) for rx in asked
            ]
            shortest = length == 0 and half <= _TRACKING_CELLS * self._cell
            expected = None if shortest else "overflow"
            for heard in air.run([Slot(tx, 0, samples, 1, listens)], expected) if asked else ():
                rx = heard.listen.rx
                if expected and heard.fault == expected:
                    air.overflowed_at[rx] = count
                elif heard.recording is None or self._fix(heard, chirp):
                    pending.remove(rx)
                    done.append(rx)
            if pending and (shorter := self._half_piece(tx, pending, reach, len(chirp))) < half:
                half, centres = shorter, _piece_centres(reach, shorter)
        return done

    def _stamped(self, *names: str) -> bool:
        return all(self._air.timing[name] == "timestamps" for name in names)

    def _half_piece(self, tx: str, listeners: list[str], reach: int, chirp: int) -> int:
        """How far to either side one window can search; 0 if the chirps do not fit."""
        air = self._air
        limited = listeners if self._stamped(tx) else [tx, *listeners]
        limits = [
            _BUFFER_SHARE * (air.ends[name].radio.buffer_samples or math.inf) for name in limited
        ]
        limits += [air.overflowed_at.get(name, math.inf) / 2 for name in listeners]
        half = int(min(reach, min(limits) / 2 - chirp))
        return half if half >= min(reach, chirp // 4) else 0

    def _fix(self, heard: Heard, chirp: np.ndarray) -> bool:
        """Note where the chirps are in a recording, if they are there."""
        assert heard.recording is not None
        place = find_chirps(heard.recording.samples, chirp, round(_ECHO_CELLS * self._cell))
        if place is not None:
            jumped = abs(heard.listen.after + place) > self._leeway(heard.sent)
            delay = heard.rx_tick + place - heard.tx_tick
            self._air.clocks.add_fix((heard.listen.rx, heard.slot.tx), heard.sent, delay, jumped)
        return place is not None

    def _leeway(self, tick: int) -> float:
        """The furthest that drift alone can have moved a chirp since the last round."""
        age = tick - self._rounds[-1] if self._rounds else 0
        return _TRACKING_CELLS * self._cell + _FASTEST_DRIFT * age

    def _chirp(self, cells: int) -> np.ndarray:
        count = round(cells * self._cell)
        sweep = 0.8 / self._cell  # cycles per sample, from end to end
        phase = np.pi * sweep * (np.arange(count) - count / 2) ** 2 / count
        edge = np.minimum(np.arange(count), np.arange(count)[::-1]) / (32 * self._cell)
        return (PILOT_PEAK * np.minimum(edge, 1) * np.exp(1j * phase)).astype(np.complex64)


def _piece_centres(reach: int, half: int) -> list[int]:
    """The middles of windows that reach `half` to either side and together `reach`."""
    if not half:
        return []
    stride = round(2 * _PIECE_STRIDE * half)
    further = math.ceil((reach - half) / stride)
    return sorted(range(-further * stride, further * stride + 1, stride), key=abs)


def find_chirps(samples: np.ndarray, chirp: np.ndarray, echoes: int) -> int | None:
    """Where `chirp` and then its conjugate begin in (channel, sample); None if they are not there.

    A frequency offset moves the two by as much in opposite directions, and a mirrored spectrum
    swaps them. Of strong arrivals up to `echoes` samples before the strongest, the first counts.
    """
    size, places = fft.next_fast_len(samples.shape[1]), samples.shape[1] - len(chirp) + 1
    spectrum = fft.fft(samples - samples.mean(axis=1, keepdims=True), size)
    threshold = special.gammainccinv(len(samples), _FALSE_ALARM / places)
    scores = np.zeros((2, len(samples), places), np.float32)
    for score, template in zip(scores, (chirp, chirp.conj()), strict=True):
        score[...] = np.abs(fft.ifft(spectrum * fft.fft(template, size).conj())[:, :places]) ** 2
        score /= np.maximum(score.mean(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    # One channel may be mirrored and not the other, so each is put in the order of arrival.
    swapped = scores[0].argmax(axis=1) > scores[1].argmax(axis=1)
    scores[:, swapped] = scores[::-1, swapped]
    starts = []
    for score in scores.sum(axis=1):
        peak = int(score.argmax())
        if score[peak] < threshold:
            return None
        first = max(peak - echoes, 0)
        starts.append(first + int(np.argmax(score[first:] >= max(score[peak] / 3, threshold))))
    if abs(starts[1] - starts[0] - len(chirp)) > len(chirp) / 4:
        return None
    return round((sum(starts) - len(chirp)) / 2)
