"""A lab on loopback: for each radio of a setup, a device that the real library can open."""

import copy
import tempfile
import time
from pathlib import Path

import tomli_w

from hwsync.drivers.sim.medium import Medium
from hwsync.model.setup import Setup
from tests.drivers.loopback import descriptions, real_iiod
from tests.drivers.loopback.iio_boards import Ad9081Board, Ad9361Board
from tests.drivers.loopback.iiod import IiodServer
from tests.drivers.loopback.soapy_device import SoapyDevice
from tests.drivers.loopback.soapy_server import SoapyServer

PLUTO_LO_RANGE_HZ = (325_000_000, 3_800_000_000)


class Bench:
    """`table` is a setup as TOML gives it. Its addresses are replaced with those of the devices.

    `xml` maps apertures to descriptions of their IIO boards, in place of the usual ones,
    and `profiles` to the classes of their devices.
    """

    current = None

    def __init__(self, table, xml=None, profiles=None):
        self._profiles = profiles or {}
        self.table = copy.deepcopy(table)
        self.medium = Medium(Setup.model_validate(table))
        # Not pytest's tmp_path: the path of a Unix socket is limited to 108 bytes.
        self._folder = tempfile.TemporaryDirectory()
        self.devices, self.servers, self.started = {}, {}, time.monotonic()
        for name, aperture in self.table["apertures"].items():
            radio = aperture["radio"]
            if radio["driver"] == "soapy":
                self.devices[name] = device = self._soapy_device(name, radio)
                self.servers[name] = SoapyServer(device, Path(self._folder.name, name))
            elif radio["driver"] == "iio":
                self.devices[name] = board = self._iio_board(name, radio, (xml or {}).get(name))
                self.servers[name] = IiodServer(board)
                if real_iiod.IN_USE:
                    self.servers[name] = real_iiod.RealIiod(self.servers[name])
            else:
                continue
            options = radio.setdefault("options", {})
            pairs = options.get("address", "").split(",")
            kept = [pair for pair in pairs if pair.startswith(("master_clock_rate", "num_recv"))]
            options["address"] = ",".join([self.servers[name].address, *kept])
        self.setup = Setup.model_validate(self.table)
        Bench.current = self

    def pulse(self, port, tick, only=()):
        """The trigger line, which reaches every board that has a pin for it."""
        port.fire(tick)
        for device in only or self.devices.values():
            if isinstance(device, Ad9081Board) and (only or device.has_trigger_pin):
                device.on_trigger()

    @property
    def transmitting(self):
        return [name for name, device in self.devices.items() if device.transmitting]

    def write_setup(self, folder):
        path = folder / "lab.toml"
        path.write_text(tomli_w.dumps(self.table), encoding="utf-8")
        return path

    def close(self):
        for server in self.servers.values():
            server.stop()
        self._folder.cleanup()

    def _soapy_device(self, name, radio):
        port = self.medium.port(name)
        return self._profiles.get(name, SoapyDevice)(
            port, self, port.wiring.shape[1], radio.get("switch", {}).get("gpio", ())
        )

    def _iio_board(self, name, radio, xml):
        port, model = self.medium.port(name), radio["options"]["model"]
        if model in ("ad9361", "pluto"):
            usual = descriptions.ad9361(1, PLUTO_LO_RANGE_HZ) if model == "pluto" else None
            return Ad9361Board(xml or usual or descriptions.ad9361(2), port, self)
        chips = 4 if model == "ad9081_mc" else 1
        usual = descriptions.ad9081(4 * chips, self.medium.plan.sample_rate_hz, chips=chips)
        analog_hz = abs(self.table["carrier_hz"] - radio.get("mixer", {}).get("lo_hz", 0))
        return self._profiles.get(name, Ad9081Board)(xml or usual, port, self, analog_hz)


def connect_reference(connected):
    """What a lab's `[reference] connect` does with a switch matrix."""
    Bench.current.medium.connect_reference(connected)


def select_antennas(name, state):
    """What a lab's `switch.function` does with a controller of its own."""
    Bench.current.medium.port(name).select(state)
