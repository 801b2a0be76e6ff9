"""What stays the same from one snapshot to the next: wiring, timing and the pilot's filter."""

import math
from functools import cached_property

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.pilots import PULSE_CELLS
from hwsync.model.raw import RawHeader, Reception
from hwsync.model.setup import Setup
from hwsync.model.wiring import port_map

# A Kaiser-windowed sinc: nothing beyond PULSE_CELLS, and 55 dB down where the pilot ends.
_PULSE_WIDTH = 0.824
_KAISER_BETA = 5.0


class Rig:
    """A capture's fixed facts. It holds nothing of `[simulation]`.

    Attributes:
        wiring: By aperture, the port of each radio channel, shape (switch state, channel).
        antenna_channels: By aperture, the channels that are not a reference channel.
        cell: Samples in one cell of delay resolution.
        filter: Turns the spectrum of a received period into that of the impulse response, with
            each path a short pulse; shape (tone,).
        point_gain: The pulse's spectrum at a band's points, shape (point,).
        image_filter: Turns that impulse response into the one of the pilot's mirror image.
    """

    def __init__(self, setup: Setup, header: RawHeader) -> None:
        self.plan = plan = header.pilots
        self.carrier_hz = setup.carrier_hz
        self.wiring = {name: port_map(setup, name) for name in setup.apertures}
        self.elements = {name: setup.element_count(name) for name in setup.apertures}
        self.antenna_channels = {
            name: int((ports[0] < self.elements[name]).sum()) for name, ports in self.wiring.items()
        }
        self.timed = {
            name: header.settings.get(name, {}).get("timing") != "none" for name in setup.apertures
        }
        self.cell = plan.sample_rate_hz / plan.cell_rate_hz

        reach = int(PULSE_CELLS * self.cell)
        lags = np.arange(-reach, reach + 1)
        pulse = np.sinc(_PULSE_WIDTH * lags / self.cell) * np.kaiser(len(lags), _KAISER_BETA)
        self.point_gain = _spectrum(pulse, lags, plan.gate)[plan.point_steps].real
        pilot = np.fft.fft(plan.waveform.astype(complex))
        sent = np.abs(pilot) > np.abs(pilot).max() / 2
        sent[0] = False  # the DC offset's tone
        inverse = np.divide(1, pilot, out=np.zeros_like(pilot), where=sent)
        self.filter = (_spectrum(pulse, lags, plan.period) * inverse).astype(np.complex64)
        self.image_filter = (np.fft.fft(plan.waveform.conj()) * inverse).astype(np.complex64)

    @cached_property
    def point_transform(self) -> np.ndarray:
        """From a gate's samples to the channel at a band's points, shape (gate sample, point)."""
        cycles = np.outer(np.arange(self.plan.gate), self.plan.point_steps) / self.plan.gate
        return (np.exp(-2j * np.pi * cycles) / self.point_gain).astype(np.complex64)

    def ports(self, name: str) -> int:
        return self.elements[name] + self.wiring[name].shape[1] - self.antenna_channels[name]

    def check(self, each: Reception, repeats: int) -> None:
        """Refuse a reception that this setup cannot have made."""
        known = each.rx in self.wiring and each.tx in self.wiring and each.rx != each.tx
        fits = (
            known
            and 0 <= each.band < len(self.plan.centres_hz)
            and 0 <= each.rx_state < len(self.wiring[each.rx])
            and 0 <= each.tx_state < len(self.wiring[each.tx])
            and abs(each.time_s) + abs(each.rx_fraction) < math.inf
        )
        if fits and each.samples.size:
            periods, rest = divmod(each.samples.shape[1], self.plan.period)
            channels = self.wiring[each.rx].shape[1]
            fits = len(each.samples) == channels and periods >= repeats and not rest
        if not fits:
            raise InputError(
                f"The samples of {each.rx} from {each.tx} do not fit the capture's setup and "
                "pilot. The file was altered; capture again."
            )


def _spectrum(pulse: np.ndarray, lags: np.ndarray, size: int) -> np.ndarray:
    return np.fft.fft(np.bincount(lags % size, pulse, size))
