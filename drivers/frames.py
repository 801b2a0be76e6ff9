"""Running one frame on all radios: placing it on their clocks, and trying again when it is lost."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from hwsync.drivers.clocks import Clocks
from hwsync.drivers.frontend import FrontEnd
from hwsync.drivers.radio import Burst, Recording, StreamError, Window
from hwsync.drivers.timebase import Timebase
from hwsync.model.errors import InputError
from hwsync.model.hardware import CaptureSetup

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Listen:
    """A window that opens `after` ticks past the expected arrival of a slot's first sample."""

    rx: str
    after: int
    count: int
    channels: int | None = None


@dataclass(frozen=True, eq=False)
class Slot:
    """One aperture's burst, `at` ticks into the frame; None for a burst without timing.

    With `from_tick_zero` the samples are rolled as if they had been repeating since tick zero.
    """

    tx: str
    at: int | None
    samples: np.ndarray
    repeats: int
    listens: Sequence[Listen] = ()
    from_tick_zero: bool = False

    def samples_from(self, tick: int) -> np.ndarray:
        shift = tick % self.samples.shape[1] * self.from_tick_zero
        return np.roll(self.samples, -shift, axis=1) if shift else self.samples


@dataclass(frozen=True, eq=False)
class Heard:
    """The outcome of one `Listen`: a recording, or a `fault`.

    Attributes:
        sent: When the burst began on the timeline.
        tx_tick, rx_tick: When the burst and the window began on their radios' clocks. A triggered
            radio counts on from the timeline's tick of the pulse.
    """

    slot: Slot
    listen: Listen
    sent: int
    tx_tick: int
    rx_tick: int
    recording: Recording | None = None
    fault: str | None = None


class Air:
    """All opened radios, and the timeline on which their frames are laid.

    Attributes:
        overflowed_at: By aperture, the shortest search window that its radio could not deliver.
    """

    def __init__(
        self, ends: dict[str, FrontEnd], rate_hz: float, capture: CaptureSetup, timebase: Timebase
    ) -> None:
        self.ends, self.rate_hz, self.capture, self.timebase = ends, rate_hz, capture, timebase
        self.timing = {name: end.radio.timing for name, end in ends.items()}
        self.timed = [name for name in ends if self.timing[name] != "none"]
        self.lead = self._choose_lead()
        self.lead_s = max(end.radio.lead_s for end in ends.values())
        self.overflowed_at: dict[str, int] = {}
        self.clocks = self.read_clocks(drifting=False)

    def now(self) -> int:
        """The timeline's tick."""
        if self.timing[self.lead] == "timestamps":
            return self.ends[self.lead].now()
        return self.ticks(self.timebase.seconds())

    def ticks(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def read_clocks(self, drifting: bool) -> Clocks:
        """A fresh start from the clocks as the host reads them, each between two of the lead."""
        readings = dict.fromkeys(self.ends, 0)
        for name, end in self.ends.items():
            if name != self.lead and self.timing[name] == "timestamps":
                before, own, after = self.now(), end.now(), self.now()
                readings[name] = own - (before + after) // 2
        return Clocks(self.lead, readings, drifting)

    def prepare(self, band: int, states: dict[str, int]) -> None:
        """Tune all radios and set their switches; to state 0 unless `states` names another."""
        for end in self.ends.values():
            end.tune(band)
        settling_s = [end.select(states.get(name, 0)) for name, end in self.ends.items()]
        self.timebase.sleep(max(settling_s))

    def run(self, slots: Sequence[Slot], expected: str | None = None) -> list[Heard]:
        """Run a frame, again if a radio loses it. Links of a radio that keeps failing are faults.

        The whole frame is repeated, so that both directions of a link stay on one trigger. Faults
        are logged, but for those whose flag is `expected`.
        """
        for _ in range(self.capture.retries + 1):
            heard, errors = self._attempt(slots)
            if not errors:
                break
        for error in errors.values():
            if error.flag != expected:
                log.warning("%s Gave up after %d tries.", error, self.capture.retries + 1)
        return heard

    def _attempt(self, slots: Sequence[Slot]) -> tuple[list[Heard], dict[str, StreamError]]:
        start = self.now()
        if self.timing[self.lead] == "timestamps":
            start += self.ticks(self.lead_s)
        sends, heard, span = self._place(slots, start)
        # Listeners last: without timing, a window opens as soon as it is armed.
        names = dict.fromkeys([slot.tx for slot in slots] + [each.listen.rx for each in heard])
        for name in names:
            self._check_fits(name, slots, span)
        errors: dict[str, StreamError] = {}
        recordings: dict[str, Iterator[Recording]] = {}

        @contextmanager
        def noting(name: str) -> Iterator[None]:
            try:
                yield
            except StreamError as error:
                errors.setdefault(name, error)

        def stop(name: str) -> None:
            with noting(name):
                self.ends[name].stop()

        with ExitStack() as stack:
            for name in names:
                stack.callback(stop, name)
                with noting(name):
                    self.ends[name].arm(*self._queue(name, start, sends, heard), span)
            if slots[0].at is not None and any(self.timing[name] == "trigger" for name in names):
                with noting(self.lead):
                    stamped = self.timing[self.lead] == "timestamps"
                    self.ends[self.lead].fire(start if stamped else None)
            for name in names:
                if name not in errors:
                    with noting(name):
                        self.ends[name].start_reading()
            for name in names:
                if name not in errors:
                    with noting(name):
                        recordings[name] = iter(self.ends[name].collect())
        return [self._outcome(each, start, recordings, errors) for each in heard], errors

    def _check_fits(self, name: str, slots: Sequence[Slot], span: int) -> None:
        counts = [each.count for slot in slots for each in slot.listens if each.rx == name]
        triggered = self.timing[name] == "trigger" and slots[0].at is not None
        needed = span if triggered else max(counts, default=0)
        most = self.ends[name].radio.buffer_samples
        if most is not None and needed > most:
            raise InputError(
                f"The radio of {name} holds {most:,} unbroken samples, and a frame needs "
                f"{needed:,}. Lower pilots.repeats, reference.repeats or capture.guard_s, or raise "
                "its buffer_samples to what `hwsync doctor --transmit` measures."
            )

    def _place(
        self, slots: Sequence[Slot], start: int
    ) -> tuple[list[tuple[Slot, int]], list[Heard], int]:
        """The bursts' and windows' ticks, none of them before `start`, and the frame's span."""
        clocks, offsets = self.clocks, self.clocks.offsets(start)
        sends, heard = [], []
        for slot in slots:
            sent = start + (slot.at or 0)
            sends.append((slot, sent + offsets[slot.tx]))
            for listen in slot.listens:
                arrival = sends[-1][1] + clocks.delay((listen.rx, slot.tx), sent, offsets)
                heard.append(Heard(slot, listen, sent, sends[-1][1], arrival + listen.after))
        zero = {name: start + offsets[name] * (self.timing[name] != "trigger") for name in offsets}
        uses = [(t - zero[slot.tx], slot.repeats * slot.samples.shape[1]) for slot, t in sends]
        uses += [(each.rx_tick - zero[each.listen.rx], each.listen.count) for each in heard]
        later = max(-min(begin for begin, _ in uses), 0)
        return (
            [(slot, tick + later) for slot, tick in sends],
            [
                replace(
                    h, sent=h.sent + later, tx_tick=h.tx_tick + later, rx_tick=h.rx_tick + later
                )
                for h in heard
            ],
            later + max(begin + count for begin, count in uses),
        )

    def _queue(
        self, name: str, start: int, sends: list[tuple[Slot, int]], heard: list[Heard]
    ) -> tuple[list[Burst], list[Window]]:
        def own(slot: Slot, tick: int) -> int | None:
            return None if slot.at is None else tick - self._origin(name, start)

        return (
            [Burst(s.samples_from(t), own(s, t), s.repeats) for s, t in sends if s.tx == name],
            [
                Window(own(each.slot, each.rx_tick), each.listen.count, each.listen.channels)
                for each in heard
                if each.listen.rx == name
            ],
        )

    def _outcome(
        self,
        heard: Heard,
        start: int,
        recordings: dict[str, Iterator[Recording]],
        errors: dict[str, StreamError],
    ) -> Heard:
        rx = heard.listen.rx
        recording = next(recordings[rx]) if rx in recordings else None
        if error := errors.get(rx) or errors.get(heard.slot.tx):
            return replace(heard, fault=error.flag)
        if recording and recording.tick is not None:
            heard = replace(heard, rx_tick=recording.tick + self._origin(rx, start))
        return replace(heard, recording=recording)

    def _origin(self, name: str, start: int) -> int:
        return start if self.timing[name] == "trigger" else 0

    def _choose_lead(self) -> str:
        stamped = [name for name in self.ends if self.timing[name] == "timestamps"]
        candidates = stamped or self.timed or list(self.ends)
        chosen = [name for name, end in self.ends.items() if end.table.fires_trigger]
        if len(chosen) > 1 or (chosen and chosen[0] not in candidates):
            raise InputError(
                f"Set radio.fires_trigger on one aperture only, out of {', '.join(candidates)}: "
                "a radio with timestamps must know when the trigger comes."
            )
        return (chosen or candidates)[0]
