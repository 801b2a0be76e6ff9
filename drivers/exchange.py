"""One round of pilots, from the schedule to raw receptions."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hwsync.drivers.frames import Air, Heard, Listen, Slot
from hwsync.drivers.schedule import Frame, Schedule
from hwsync.model.errors import InputError
from hwsync.model.hardware import CaptureSetup
from hwsync.model.pilots import PilotPlan
from hwsync.model.raw import FULL_SCALE, Reception

_CLIPPED = 0.99  # of full scale


def make_schedule(air: Air, plan: PilotPlan, repeats: int, drifting: bool) -> Schedule:
    """The schedule for these radios, with gaps for the times of flight measured so far."""
    states = {name: len(end.wiring) for name, end in air.ends.items()}
    several_frames = max(states.values()) > 1 or len(plan.centres_hz) > 1
    unstamped = [name for name, timing in air.timing.items() if timing != "timestamps"]
    if drifting and several_frames and unstamped:
        raise InputError(
            f"The radio of {unstamped[0]} has no timestamps, so it cannot follow a drifting "
            "oscillator across switch states or sub-bands. Feed all radios one reference and set "
            "capture.common_frequency_reference = true."
        )
    # The usual guard is what half a period of lead-in is taken to cover.
    settling_s = max(air.capture.guard_s - CaptureSetup().guard_s, 0)
    triggered = [end.radio for end in air.ends.values() if end.radio.timing == "trigger"]
    return Schedule(
        states=states,
        timed=air.timed,
        bands=len(plan.centres_hz),
        repeats=repeats,
        drifting=drifting,
        period=plan.period,
        gap=2 * air.clocks.flight(air.now()) + air.ticks(air.capture.guard_s),
        frame_gap=air.ticks(air.lead_s),
        heard=air.clocks.heard,
        settling=math.ceil(air.ticks(settling_s) / plan.period),
        longest=min(filter(None, (radio.buffer_samples for radio in triggered)), default=None),
    )


def exchange_pilots(
    air: Air, plan: PilotPlan, schedule: Schedule
) -> tuple[int, tuple[Reception, ...]]:
    """Run the schedule. Returns the round's instant on the timeline, and the receptions."""
    # Each burst is a period longer than its windows, and begins half a period before them.
    lead_in, settling = plan.period // 2, schedule.settling * plan.period
    pilots = _led_in(plan)
    taken: list[tuple[int, Reception]] = []
    for frame in schedule.frames():
        first = frame.turns[0]
        air.prepare(
            frame.band, dict.fromkeys(first.listeners, frame.rx_state) | {first.tx: frame.tx_state}
        )
        slots = [
            Slot(
                turn.tx,
                turn.at,
                pilots[: air.ends[turn.tx].channels],
                schedule.settling + turn.periods + 1,
                [
                    Listen(rx, lead_in, settling + turn.periods * plan.period)
                    for rx in turn.listeners
                ],
            )
            for turn in frame.turns
        ]
        for heard in air.run(slots):
            heard = _settled(heard, settling)
            taken.append((heard.sent + lead_in, _reception(heard, frame, lead_in)))

    # In the middle of the measurements, where an error in the drift matters least.
    measuring: dict[tuple[str, str, int, int, int], int] = {}
    for tick, each in taken:
        if each.rx in air.timed and each.tx in air.timed:
            measuring.setdefault(each.key, tick + schedule.repeats * plan.period // 2)
    ticks = list(measuring.values()) or [tick for tick, _ in taken]
    instant = sum(ticks) // len(ticks)
    return instant, tuple(
        replace(each, time_s=(tick - instant) / plan.sample_rate_hz) for tick, each in taken
    )


@lru_cache(maxsize=2)
def _led_in(plan: PilotPlan) -> np.ndarray:
    """Every channel's pilot, from half a period before its start. Read-only."""
    pilots = np.roll(plan.pilots(len(plan.shifts)), plan.period // 2, axis=1)
    pilots.flags.writeable = False
    return pilots


def missed(rx: str, tx: str) -> Reception:
    """What stands for a link that was not measured, since one of its radios is lost."""
    nothing = np.zeros((0, 0, 2), np.int16)
    return Reception(rx, tx, 0, 0, 0, 0, 0, 0.0, 0.0, nothing, ("radio_lost",))


def is_clipped(samples: np.ndarray) -> bool:
    return bool(max(np.abs(samples.real).max(), np.abs(samples.imag).max()) >= _CLIPPED)


def _settled(heard: Heard, ticks: int) -> Heard:
    """As if the burst and its window had begun `ticks` later."""
    if not ticks:
        return heard
    if recording := heard.recording:
        heard = replace(heard, recording=replace(recording, samples=recording.samples[:, ticks:]))
    return replace(
        heard, sent=heard.sent + ticks, tx_tick=heard.tx_tick + ticks, rx_tick=heard.rx_tick + ticks
    )


def _reception(heard: Heard, frame: Frame, lead_in: int) -> Reception:
    counts, fraction, fault = np.zeros((0, 0, 2), np.int16), 0.0, heard.fault
    if heard.recording is not None:
        samples = np.ascontiguousarray(heard.recording.samples, np.complex64)
        parts = samples.view(np.float32).reshape(*samples.shape, 2)
        highest, lowest = float(parts.max()), float(parts.min())
        if not math.isfinite(highest - lowest):
            fault = "corrupt"
        else:
            scaled = parts * FULL_SCALE  # a power of two keeps the counts of any converter exact
            fault = "clipped" if np.float32(max(highest, -lowest)) >= _CLIPPED else None
            if fault:
                scaled.clip(-FULL_SCALE, FULL_SCALE - 1, out=scaled)
            counts, fraction = (
                np.rint(scaled, out=scaled).astype(np.int16),
                heard.recording.fraction,
            )
    return Reception(
        rx=heard.listen.rx,
        tx=heard.slot.tx,
        band=frame.band,
        tx_state=frame.tx_state,
        rx_state=frame.rx_state,
        tx_tick=heard.tx_tick + lead_in,
        rx_tick=heard.rx_tick,
        rx_fraction=fraction,
        time_s=0.0,
        samples=counts,
        flags=(fault,) if fault else (),
    )
