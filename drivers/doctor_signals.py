"""What only a known signal shows of a receiver: breaks in its buffer, and where it saturates."""

import math
from contextlib import ExitStack

import numpy as np

from hwsync.drivers.doctor import Checkup, Status
from hwsync.drivers.exchange import is_clipped
from hwsync.drivers.frames import Air, Listen, Slot
from hwsync.drivers.frontend import FrontEnd
from hwsync.drivers.radio import Burst, Window
from hwsync.model.errors import DeviceError
from hwsync.model.pilots import PILOT_PEAK, PilotPlan

_PERIOD = 509  # prime, so that a break of a round number of samples moves the chirp
_BLOCK = 8 * _PERIOD
_LEAST_PEAK = 6  # over the mean, of a power averaged over 8 periods
_SLIP_SAMPLES = 2  # from block to block, by drift and noise
_USUAL_SAMPLES = 2**17
_DRIFT_PERIODS = 32  # by which free-running clocks may have moved since they were found
_QUIETER = 0.25
_COMPRESSION_DB = 0.5
_SIGMAS = 5


def check_buffers(checkup: Checkup) -> None:
    """Let each radio without timestamps record an endless chirp."""
    air, chirp = checkup.air, _chirp(checkup.plan)
    air.prepare(0, {})
    # Best from another such radio, which repeats it by itself. A host may not keep up.
    ends = sorted(air.ends.values(), key=lambda end: end.radio.timing == "timestamps")
    for rx in ends:
        if rx.radio.timing != "timestamps":
            tx = next(end for end in ends if end is not rx)
            with checkup.noting_failure("buffer", rx.name):
                checkup.note("buffer", rx.name, *_buffer(rx, tx, chirp))


def check_levels(checkup: Checkup) -> None:
    """Let each radio hear another at two levels. The clocks must have been found."""
    air, chirp = checkup.air, _chirp(checkup.plan)
    for rx in air.ends:
        tx = next(name for name in air.ends if name != rx)
        # All channels send, each with its own shift, as with the pilots.
        channels = air.ends[tx].channels
        samples = np.array([np.roll(chirp, each * _PERIOD // channels) for each in range(channels)])
        with checkup.noting_failure("level", rx):
            loud, quiet = (_hear(air, rx, tx, level * samples) for level in (1, _QUIETER))
            checkup.devices[rx]["signal"] = loud
            checkup.note("level", rx, *_linearity(loud, quiet, tx))


def _chirp(plan: PilotPlan) -> np.ndarray:
    fill = 0.8 * plan.occupied_hz / plan.sample_rate_hz
    phase = np.pi * fill * (np.arange(_PERIOD) - _PERIOD / 2) ** 2 / _PERIOD
    return (PILOT_PEAK * np.exp(1j * phase)).astype(np.complex64)


def _hear(air: Air, rx: str, tx: str, samples: np.ndarray) -> np.ndarray:
    timings = {air.timing[rx], air.timing[tx]}
    margin = _DRIFT_PERIODS if timings == {"timestamps"} else 2
    listen, repeats = Listen(rx, margin * _PERIOD, _BLOCK), _BLOCK // _PERIOD + 2 * margin
    (heard,) = air.run([Slot(tx, None if "none" in timings else 0, samples, repeats, [listen])])
    if heard.recording is None:
        raise DeviceError(f"It did not record {tx} ({heard.fault}). Check both radios' cables.")
    return heard.recording.samples


def _buffer(rx: FrontEnd, tx: FrontEnd, chirp: np.ndarray) -> tuple[Status, str]:
    """Record twice what the radio is taken to hold, and follow the chirp's place through it."""
    stated = rx.radio.buffer_samples
    blocks = (2 * stated if stated else _USUAL_SAMPLES) // _BLOCK
    sent = np.zeros((tx.channels, _PERIOD), np.complex64)
    sent[0] = chirp
    # Past `Air`, which would refuse so long a window.
    with ExitStack() as stack:
        stack.callback(rx.stop)
        stack.callback(tx.stop)
        tx.arm([Burst(sent, None)], [], _PERIOD)
        rx.arm([], [Window(None, blocks * _BLOCK)], blocks * _BLOCK)
        samples = rx.collect()[0].samples[:2]
    periods = samples.reshape(len(samples), blocks, -1, _PERIOD)
    matched = np.fft.ifft(np.fft.fft(periods) * np.fft.fft(chirp).conj())
    power = (np.abs(matched) ** 2).sum(axis=(0, 2))
    if not np.median(power.max(axis=1) / np.maximum(power.mean(axis=1), 1e-30)) > _LEAST_PEAK:
        return "skipped", f"The SNR from {tx.name} is too low to find a gap. Raise the gains."
    # The shift that best aligns each block's delay profile with the last one's, echoes and all.
    profiles = np.fft.fft(power)
    shifts = np.fft.ifft(profiles[1:] * profiles[:-1].conj()).real.argmax(axis=1)
    breaks = np.flatnonzero(np.minimum(shifts, _PERIOD - shifts) > _SLIP_SAMPLES)
    if not len(breaks):
        return "ok", f"{blocks * _BLOCK:,} samples without a break"
    # The break lies within half a block of where the two blocks meet.
    least, most = (int((breaks[0] + 1 + half) * _BLOCK) for half in (-0.5, 0.5))
    found = f"first break after {least:,} to {most:,} samples"
    if stated and stated <= most:
        return "ok", f"{found}; frames stay within {stated:,}"
    return "warning", f"Its {found}. Set buffer_samples = {least} in its options."


def _linearity(loud: np.ndarray, quiet: np.ndarray, sender: str) -> tuple[Status, str]:
    """Whether the recording grew by as much as what was sent."""
    (loud_power, _), (quiet_power, sigma) = _periodic_power(loud), _periodic_power(quiet)
    if not quiet_power > 4 * _SIGMAS * sigma:
        return "skipped", f"The SNR from {sender} is too low to test linearity. Raise the gains."
    peak_dbfs = 20 * math.log10(np.abs(loud).max())
    compression_db = 10 * math.log10(quiet_power / loud_power / _QUIETER**2)
    margin_db = 10 * math.log10(1 + _SIGMAS * sigma / quiet_power)
    if is_clipped(loud):
        return "warning", "It clips at its full scale. Lower the gains."
    if compression_db > _COMPRESSION_DB + margin_db:
        return "warning", (
            f"It saturates at {peak_dbfs:.0f} dBFS, where no sample looks clipped: the signal of "
            f"{sender} is {compression_db:.1f} dB compressed. Lower rx_gain_db or {sender}'s "
            "tx_gain_db, or add attenuation."
        )
    return "ok", f"linear up to the {peak_dbfs:.0f} dBFS that {sender} drives it to"


def _periodic_power(samples: np.ndarray) -> tuple[float, float]:
    """The power of what repeats, to which noise adds nothing, and its standard deviation."""
    samples = samples - samples.mean(axis=1, keepdims=True)
    products = samples[:, _PERIOD:] * samples[:, :-_PERIOD].conj()
    power, whole = abs(products.mean()), np.mean(np.abs(samples) ** 2)
    return float(power), math.sqrt(max(whole**2 - power**2, 0) / products.size)
