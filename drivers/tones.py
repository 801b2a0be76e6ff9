"""Sending chosen amplitudes on every bin from several apertures at once, while one listens."""

import numpy as np

from hwsync.drivers.exchange import is_clipped
from hwsync.drivers.frames import Air, Listen, Slot
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.pilots import PILOT_PEAK, PilotPlan


def send_tones(air: Air, plan: PilotPlan, tones: dict[str, np.ndarray], probe: str) -> np.ndarray:
    """What `probe` receives, shape (bin, channel), of `tones`, each of shape (bin, channel).

    Every tone's phase counts from tick zero of its own radio's clock, as the channels of a
    snapshot do. So the result is the sum of those channels, uncalibrated, times the tones.
    """
    ends = [air.ends[name] for name in (*tones, probe)]
    if len(plan.centres_hz) > 1 or any(
        len(end.wiring) > 1 or end.radio.timing != "timestamps" for end in ends
    ):
        raise InputError(
            "Sending weights needs radios with timestamps, one sub-band, and no switch."
        )
    steps = np.rint((plan.bins_hz - plan.centres_hz[0]) / plan.step_hz).astype(int)

    def carriers(tick: int) -> np.ndarray:
        """The bins' waves over one gate from `tick`, shape (bin, sample)."""
        return np.exp(
            2j * np.pi * steps[:, None] * (tick % plan.gate + np.arange(plan.gate)) / plan.gate
        )

    # Even if all elements add up, the probe's peak stays that of the pilots.
    waves = {name: amplitudes.T @ carriers(0) for name, amplitudes in tones.items()}
    summed = sum(np.abs(wave).sum(axis=0) for wave in waves.values())
    scale = PILOT_PEAK * min(
        1 / max(np.abs(wave).max() for wave in waves.values()),
        2 * np.sqrt(len(plan.shifts)) / np.max(summed),
    )
    air.prepare(0, {})
    count = 16 * plan.repeats * plan.period // plan.gate
    margin = (air.clocks.flight(air.now()) + plan.period) // plan.gate + 1
    listen = Listen(probe, margin * plan.gate, count * plan.gate)
    slots = [
        Slot(
            name,
            0,
            (scale * wave).astype(np.complex64),
            count + 2 * margin,
            [listen] if index == 0 else [],
            from_tick_zero=True,
        )
        for index, (name, wave) in enumerate(waves.items())
    ]
    (heard,) = air.run(slots)
    if heard.recording is None or is_clipped(heard.recording.samples):
        raise DeviceError(
            f"{probe} did not record the weighted tones ({heard.fault or 'clipped'}). "
            "Run `hwsync doctor`."
        )
    folded = heard.recording.samples.reshape(-1, count, plan.gate).mean(axis=1)
    late = np.exp(-2j * np.pi * steps * heard.recording.fraction / plan.gate)
    return late[:, None] * (carriers(heard.rx_tick).conj() @ folded.T) / (plan.gate * scale)
