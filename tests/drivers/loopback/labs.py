"""Setups for the loopback bench, and a way to play single frames on their radios."""

import contextlib
import copy

import numpy as np

from hwsync.drivers.frames import Air, Listen, Slot
from hwsync.drivers.frontend import FrontEnd
from hwsync.drivers.ranging import Ranging
from hwsync.drivers.timebase import Timebase, VirtualTimebase
from hwsync.model.wiring import pilot_plan
from tests.drivers.loopback.soapy_device import TRIGGER_PIN

# Position (m), orientation (deg) and clock offset (s). Names that begin with A are anchors.
TRUTH = {
    "A1": ([-2.0, -1.1, 0.6], [20.0, 10.0, 0.0], 0.0),
    "B2": ([0.5, -1.6, -0.4], [120.0, -15.0, 12.0], 2.1e-9),
    "B3": ([1.4, 0.4, 0.5], [-160.0, 20.0, 15.0], -1.3e-9),
    "A4": ([-1.1, 1.8, -0.7], [-60.0, -15.0, 0.0], 0.0),
}

# The bench's time is virtual, so no frame needs a long lead.
_QUICK = {"lead_s": 0.003, "timeout_s": 5.0}
RADIOS = {
    "sim": {"driver": "sim"},
    "soapy": {
        "driver": "soapy",
        "options": _QUICK | {"gpio_bank": "FP0", "trigger_mask": TRIGGER_PIN, "switch_mask": 0xF},
    },
    **{
        model: {"driver": "iio", "options": _QUICK | {"model": model} | gain}
        for models, gain in (
            (("ad9081", "ad9081_mc"), {"tx_gain_db": 0}),
            (("ad9361", "pluto"), {}),
        )
        for model in models
    },
}
WIDE = {"bandwidth_hz": 180e6, "sample_rate_hz": 250e6}
NARROW = {"bandwidth_hz": 18e6, "sample_rate_hz": 30.72e6}
ARRAYS = {"ad9361": (2, 1), "pluto": (1, 1), "ad9081_mc": (4, 4)}


def lab(*kinds, **options):
    """A setup with one aperture for each kind of radio; `options` go to every radio."""
    narrow = {"ad9361", "pluto"} & set(kinds)
    apertures, truth = {}, {}
    for name, kind in zip(TRUTH, kinds, strict=False):
        columns, rows = ARRAYS.get(kind, (2, 2))
        radio = copy.deepcopy(RADIOS[kind])
        radio.setdefault("options", {}).update(options)
        array = {"columns": columns, "rows": rows, "spacing_wavelengths": 0.5}
        apertures[name] = {"array": array, "radio": radio}
        state = dict(
            zip(("position_m", "orientation_deg", "clock_offset_s"), TRUTH[name], strict=True)
        )
        (apertures[name] if name.startswith("A") else truth.setdefault(name, {})).update(state)
    return {
        "carrier_hz": 2.45e9 if narrow else 6.175e9,
        "prior": {"position_min_m": [-2.5, -2.5, -1.0], "position_max_m": [2.5, 2.5, 1.0]},
        "pilots": dict(NARROW if narrow else WIDE),
        "capture": {"common_frequency_reference": True, "interval_s": 0.001},
        "reference": {"kind": "cable", "connect": "tests.drivers.loopback.bench:connect_reference"},
        "apertures": apertures,
        "simulation": {"snr_db": 40.0, "truth": truth},
    }


@contextlib.contextmanager
def opened(setup, medium=None):
    """The setup's radios, tuned and with their clocks found. `medium` is for the sim driver."""
    plan = pilot_plan(setup)
    with contextlib.ExitStack() as stack:
        ends = {}
        for name in setup.apertures:
            ends[name] = FrontEnd(setup, name, plan, medium)
            stack.callback(ends[name].close)
        timebase = VirtualTimebase(medium) if medium else Timebase()
        air = Air(ends, plan.sample_rate_hz, setup.capture, timebase)
        air.prepare(0, {})
        Ranging(air, plan).acquire(0)
        yield air


def tone(cycles, channels, on=0, count=512):
    """`cycles` per `count` samples on one channel, and silence on the others."""
    samples = np.zeros((channels, count), np.complex64)
    samples[on] = 0.5 * np.exp(2j * np.pi * cycles * np.arange(count) / count)
    return samples


def play(air, samples, count=512, backwards=False):
    """Repeat `samples` from the first aperture, and return what the second one `Heard`."""
    tx, rx = list(air.ends)[:2][:: -1 if backwards else 1]
    at = 0 if {tx, rx} <= set(air.timed) else None
    repeats = 2 + count // samples.shape[1]
    (heard,) = air.run([Slot(tx, at, samples, repeats, [Listen(rx, 256, count)])])
    return heard


def spectrum(samples):
    """Power by cycles in the window, summed over the channels."""
    return (np.abs(np.fft.fft(samples - samples.mean(axis=1, keepdims=True))) ** 2).sum(axis=0)


def strongest_cycles(heard):
    power = spectrum(heard.recording.samples)
    return round(np.fft.fftfreq(len(power))[power.argmax()] * len(power))
