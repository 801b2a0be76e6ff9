"""The "sim" driver."""

from collections.abc import Sequence

from hwsync.drivers.radio import Burst, Radio, RadioRequest, Recording, Timing, Window
from hwsync.drivers.sim.port import Port
from hwsync.model.raw import Settings
from hwsync.model.schema import Table


class SimOptions(Table):
    timing: Timing = "timestamps"


class SimRadio(Radio):
    """A radio on a port of the simulated medium. Its GPIO value is the switch state."""

    Options = SimOptions
    lead_s = 200e-6

    def __init__(self, request: RadioRequest, port: Port) -> None:
        super().__init__(request)
        self.timing = request.options.timing
        self._port = port
        self._windows: Sequence[Window] = ()

    def tune(self, frequency_hz: float) -> Settings:
        self._port.tune(frequency_hz)
        return {"frequency_hz": frequency_hz, "sample_rate_hz": self.request.sample_rate_hz}

    def now(self) -> int:
        return self._port.now()

    def arm(self, bursts: Sequence[Burst], windows: Sequence[Window], span: int) -> None:
        self._windows = windows
        for burst in bursts:
            if burst.tick is None:
                self._port.send(burst.samples, None, None)
            elif self.timing == "trigger":
                self._port.send_on_trigger(burst.samples, burst.repeats, burst.tick)
            else:
                self._port.send(burst.samples, burst.tick, burst.repeats)

    def fire(self, tick: int | None) -> None:
        self._port.fire(tick)

    def collect(self) -> list[Recording]:
        origin = self._port.trigger_tick() if self.timing == "trigger" else 0
        recordings = []
        for window in self._windows:
            tick = None if window.tick is None else origin + window.tick
            samples = self._port.record(tick, window.count, window.channels)
            recordings.append(Recording(samples, window.tick))
        return recordings

    def set_gpio(self, value: int) -> None:
        self._port.select(value)

    def stop(self) -> None:
        self._port.silence()
        self._windows = ()

    def close(self) -> None:
        """The medium holds nothing that needs releasing."""
