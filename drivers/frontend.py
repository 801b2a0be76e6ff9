"""An aperture's radio together with the mixer and the switch in front of it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from hwsync.drivers.radio import Burst, Radio, RadioRequest, Recording, StreamError, Window
from hwsync.drivers.registry import driver_class, load_function
from hwsync.drivers.sim.radio import SimRadio
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.hardware import RadioSetup
from hwsync.model.pilots import PilotPlan
from hwsync.model.raw import Settings
from hwsync.model.setup import Setup
from hwsync.model.setup_file import check_table
from hwsync.model.wiring import port_map

if TYPE_CHECKING:
    from hwsync.drivers.sim.medium import Medium


class RadioLost(DeviceError):
    """The radio of aperture `name` failed in a way that only opening it anew can mend."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def radio_setups(setup: Setup) -> dict[str, RadioSetup]:
    """Every aperture's `radio` table, which capturing needs."""
    radios = {name: each.radio for name, each in setup.apertures.items() if each.radio}
    if missing := [name for name in setup.apertures if name not in radios]:
        raise InputError(
            f'apertures.{missing[0]} has no radio. Add `radio = {{ driver = "sim" }}`, or "iio" or '
            '"soapy" with its options, to each aperture. Simulated radios also need each unknown '
            "pose under [simulation.truth.NAME]; `hwsync init` writes an example."
        )
    return radios


class FrontEnd:
    """One opened radio, seen from the antennas' side: sub-bands, switch states, upright spectra.

    Attributes:
        wiring: The port of each channel, shape (switch state, channel).
        settings: What the radio applied at its last tuning.
    """

    def __init__(
        self, setup: Setup, name: str, plan: PilotPlan, medium: "Medium | None" = None
    ) -> None:
        self.name, self.table = name, radio_setups(setup)[name]
        self.wiring = port_map(setup, name)
        self.settings: Settings = {}
        self.frequencies_hz = self._radio_frequencies(plan)
        self._mirrored = self.table.mixer is not None and self.table.mixer.sign < 0
        self._band: int | None = None
        self._state: int | None = None
        self._windows: Sequence[Window] = ()

        driver, where = driver_class(self.table.driver), f"apertures.{name}.radio"
        options = check_table(
            driver.Options, self.table.options, "The setup", ("apertures", name, "radio", "options")
        )
        request = RadioRequest(name, self.channels, plan.sample_rate_hz, plan.occupied_hz, options)
        self._set_switch = self._switch_control(where, medium)
        self.radio: Radio = SimRadio(request, medium.port(name)) if medium else driver(request)

    @property
    def channels(self) -> int:
        return self.wiring.shape[1]

    def tune(self, band: int) -> None:
        if band != self._band:
            with self._watched(in_frame=False):
                applied = self.radio.tune(self.frequencies_hz[band])
            self.settings = {"driver": self.table.driver, "timing": self.radio.timing, **applied}
            self._band = band

    def tuning_error_hz(self, side: str) -> float:
        """How far above the pilot's centre its "rx" or "tx" LO landed, seen from the antennas."""
        wanted_hz = self.frequencies_hz[self._band or 0]
        read_hz = self.settings.get("frequency_hz", self.settings.get(f"{side}_frequency_hz"))
        error_hz = read_hz - wanted_hz if isinstance(read_hz, int | float) else 0.0
        return -error_hz if self._mirrored else error_hz

    def now(self) -> int:
        with self._watched(in_frame=False):
            return self.radio.now()

    def select(self, state: int) -> float:
        """Set the switch, and return how many seconds it needs to settle."""
        if self.table.switch is None or state == self._state:
            return 0.0
        self._set_switch(state)
        self._state = state
        return self.table.switch.settle_s

    def arm(self, bursts: Sequence[Burst], windows: Sequence[Window], span: int) -> None:
        if self._mirrored:
            bursts = [replace(burst, samples=burst.samples.conj()) for burst in bursts]
        self._windows = windows
        with self._watched():
            self.radio.arm(bursts, windows, span)

    def fire(self, tick: int | None) -> None:
        with self._watched():
            self.radio.fire(tick)

    def start_reading(self) -> None:
        with self._watched():
            self.radio.start_reading()

    def collect(self) -> list[Recording]:
        """The windows' recordings, checked for size and cut to the channels that were asked."""
        with self._watched():
            recordings = self.radio.collect()
        wanted = [(window.channels or self.channels, window.count) for window in self._windows]
        cut = [each.samples[:rows] for each, (rows, _) in zip(recordings, wanted, strict=False)]
        if [samples.shape for samples in cut] != wanted:
            raise StreamError(f"The radio of {self.name} returned too few samples.", "short_read")
        return [
            replace(recording, samples=samples.conj() if self._mirrored else samples)
            for recording, samples in zip(recordings, cut, strict=True)
        ]

    def stop(self) -> None:
        with self._watched():
            self.radio.stop()

    def close(self) -> None:
        try:
            self.radio.stop()
        finally:
            self.radio.close()

    @contextmanager
    def _watched(self, in_frame: bool = True) -> Iterator[None]:
        """Name this radio in its failures. Only within a frame can another try mend one."""
        try:
            yield
        except DeviceError as error:
            if in_frame and isinstance(error, StreamError):
                raise
            raise RadioLost(str(error), self.name) from error

    def _set_gpio(self, value: int) -> None:
        with self._watched(in_frame=False):
            self.radio.set_gpio(value)

    def _radio_frequencies(self, plan: PilotPlan) -> list[float]:
        mixer = self.table.mixer
        if mixer is None:
            return plan.centres_hz.tolist()
        intermediate_hz = mixer.sign * (plan.centres_hz - mixer.lo_hz)
        if intermediate_hz.min() <= plan.occupied_hz / 2:
            side = "below" if mixer.sign > 0 else "above"
            raise InputError(
                f'apertures.{self.name}.radio.mixer: with sideband = "{mixer.sideband}", lo_hz '
                f"must lie {side} the whole band. Change lo_hz or the sideband."
            )
        return intermediate_hz.tolist()

    def _switch_control(self, where: str, medium: "Medium | None") -> Callable[[int], None]:
        switch = self.table.switch
        if medium:
            return medium.port(self.name).select
        if switch and switch.function:
            function = load_function(switch.function, f"{where}.switch.function")
            return lambda state: function(self.name, state)
        if switch and switch.gpio is None:
            raise InputError(f"{where}.switch needs `gpio` or `function` to drive it.")
        values = switch.gpio or () if switch else ()
        return lambda state: self._set_gpio(values[state])
