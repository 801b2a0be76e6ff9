"""Checking the radios' clocks against each other: on the trigger line, and over the air."""

import math
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from hwsync.drivers.doctor import Checkup, Status
from hwsync.drivers.frames import Air, Listen, Slot
from hwsync.drivers.radio import StreamError, Window
from hwsync.drivers.ranging import Ranging
from hwsync.model.pilots import PILOT_PEAK, PilotPlan

_PERIOD = 512
_PERIODS = 64
_LEAST_PEAK = 30  # over the mean of the spectrum; noise alone gets there once in 1e8 windows
_LOCKED_HZ = 50.0  # what two synthesisers on one reference can still differ by
_SIGMAS = 5
_MOST_FRAMES = 16
_TURN_LIMITS_DEG: tuple[tuple[Status, float], ...] = (("failed", 20.0), ("warning", 5.0))


@dataclass(frozen=True)
class _Tone:
    frequency_hz: float
    sigma_hz: float


def check_trigger(checkup: Checkup) -> None:
    """Arm the triggered radios to listen, fire, and see which of them start. Nothing is sent."""
    air = checkup.air
    waiting = [end for name, end in air.ends.items() if air.timing[name] == "trigger"]
    with ExitStack() as stack:
        stamped = air.timing[air.lead] == "timestamps"
        for end in waiting:
            stack.callback(end.stop)
            end.arm([], [Window(0, _PERIOD, 1)], _PERIOD)
        air.ends[air.lead].fire(air.now() + air.ticks(air.lead_s) if stamped else None)
        for end in waiting:
            try:
                end.collect()
                checkup.note("trigger", end.name, "ok", f"it started on the pulse of {air.lead}")
            except StreamError as error:
                checkup.note("trigger", end.name, "failed", str(error))


def check_clocks(checkup: Checkup) -> None:
    """Find each clock, and compare each oscillator with the lead's through a tone."""
    air, plan = checkup.air, checkup.plan
    air.prepare(0, {})
    Ranging(air, plan).acquire(0)
    offsets = air.clocks.located(air.now())
    for name in air.ends:
        if name == air.lead:
            continue
        if name in air.timed and name not in offsets:
            message = (
                f"No pilot connects it with {air.lead}. Check antennas, gains and the trigger "
                "line, or raise capture.search_s."
            )
            checkup.note("clock", name, "failed", message)
            continue
        status, message = _compare(air, plan, name)
        if name in air.timed and status == "ok":
            message += f", and its time by {offsets[name] / plan.sample_rate_hz:+.3g} s"
        checkup.note("clock", name, status, message)


def _compare(air: Air, plan: PilotPlan, name: str) -> tuple[Status, str]:
    cycles = max(round(_PERIOD * plan.occupied_hz / 4 / plan.sample_rate_hz), 1)
    sent_hz = cycles * plan.sample_rate_hz / _PERIOD
    tone = _strongest_tone(_hear_tone(air, name, cycles), plan.sample_rate_hz)
    if tone is None:
        return "warning", f"It does not receive {air.lead}, so its CFO was not measured."
    if tone.frequency_hz < 0:
        return "warning", (
            f"The spectrum between {air.lead} and it is inverted. Check their mixers' `sideband`."
        )
    # A receiver whose oscillator runs fast hears the tone low.
    offset_hz = sent_hz - tone.frequency_hz
    ppm = 1e6 * offset_hz / (plan.centres_hz[0] + sent_hz)
    found = f"{ppm:+.3f} ppm ({offset_hz:+.1f} +- {tone.sigma_hz:.1f} Hz)"
    locked = air.capture.common_frequency_reference
    if locked and abs(offset_hz) > _LOCKED_HZ + _SIGMAS * tone.sigma_hz:
        return "failed", (
            f"Its CFO against {air.lead} is {found}. Feed all radios and mixers one "
            "reference, or set capture.common_frequency_reference = false."
        )
    message = f"its CFO against {air.lead} is {found}"
    states = len(air.ends[name].wiring) * len(air.ends[air.lead].wiring)
    if not (locked and states > 1):
        return "ok", message
    turn = _phase_turn_deg(air, name, cycles, min(states, _MOST_FRAMES))
    if turn is None:
        return "warning", f"It lost {air.lead}, so its phase was not followed. Raise the gains."
    turn_deg, sigma_deg = turn
    message += f", and its phase drifts by {turn_deg:.1f} deg over a link's switch states"
    for status, limit_deg in _TURN_LIMITS_DEG:
        if turn_deg > limit_deg + _SIGMAS * sigma_deg:
            return status, (
                f"{message[0].upper()}{message[1:]}, which reads as an angle. Check each radio's "
                "and mixer's reference, and give all radios the same radio frequency."
            )
    return "ok", message


def _phase_turn_deg(air: Air, name: str, cycles: int, frames: int) -> tuple[float, float] | None:
    """The spread of the carrier's phase over so many frames, and the noise on one reading.

    Tones at +f and -f have the phases `carrier +- 2 pi f delay`. Their sum leaves twice the
    carrier's, also between radios whose delay is different in every frame.
    """
    doubled, sigmas = [], []
    for _ in range(frames):
        samples = _hear_tone(air, name, cycles, -cycles)
        if samples is None:
            return None
        spectrum, tone = np.fft.fft(samples), cycles * samples.shape[1] // _PERIOD
        upper, lower = spectrum[:, tone], spectrum[:, -tone]
        doubled.append(upper * lower)
        sigmas.append(np.median(np.abs(spectrum)) / np.linalg.norm(upper))
    phases = np.unwrap([np.angle(np.vdot(doubled[0], each)) for each in doubled]) / 2
    return math.degrees(np.ptp(phases)), math.degrees(np.mean(sigmas))


def _hear_tone(air: Air, name: str, *cycles: int) -> np.ndarray | None:
    samples = np.zeros((air.ends[air.lead].channels, _PERIOD), np.complex64)
    samples[0] = PILOT_PEAK * np.exp(2j * np.pi * np.outer(cycles, range(_PERIOD)) / _PERIOD).mean(
        0
    )
    held = [end.radio.buffer_samples or math.inf for end in air.ends.values()]
    periods = 2 * int(min(_PERIODS, min(held) / _PERIOD - 6) // 2)
    listen = Listen(name, 2 * _PERIOD, periods * _PERIOD, min(air.ends[name].channels, 2))
    at = 0 if name in air.timed else None
    (heard,) = air.run([Slot(air.lead, at, samples, periods + 4, [listen])])
    return None if heard.recording is None else heard.recording.samples


def _strongest_tone(samples: np.ndarray | None, rate_hz: float) -> _Tone | None:
    """The spectrum's peak, refined by the phase that it gains from one half to the other."""
    if samples is None:
        return None
    samples, count = samples - samples.mean(axis=1, keepdims=True), samples.shape[1]
    power = (np.abs(np.fft.fft(samples)) ** 2).sum(axis=0)
    if not power.max() > _LEAST_PEAK * power.mean():
        return None
    coarse = np.fft.fftfreq(count)[power.argmax()]
    steady = samples * np.exp(-2j * np.pi * coarse * np.arange(count))
    early, late = steady.reshape(len(samples), 2, -1).sum(axis=2).T
    hz_per_rad = rate_hz / (np.pi * count)
    sigma_rad = np.sqrt(2 * np.median(power) / power.max())
    return _Tone(
        coarse * rate_hz + float(np.angle(np.vdot(early, late))) * hz_per_rad,
        float(sigma_rad) * hz_per_rad,
    )
