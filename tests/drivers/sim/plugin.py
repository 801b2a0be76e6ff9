"""A driver as another package would write it, wired to the simulated medium. It keeps a diary."""

import functools
import os
import time
from pathlib import Path

from hwsync.drivers import Options, Radio, Recording
from hwsync.drivers.sim.medium import Medium
from hwsync.model.setup_file import load_setup


def install(folder):
    """Register the driver "diary" for an interpreter that has `folder` on its path."""
    (folder / "diary-1.dist-info").mkdir()
    (folder / "diary-1.dist-info/METADATA").write_text("Name: diary\nVersion: 1\n")
    (folder / "diary-1.dist-info/entry_points.txt").write_text(
        "[hwsync.drivers]\ndiary = tests.drivers.sim.plugin:DiaryRadio\n"
    )


@functools.cache
def _medium(path):
    return Medium(load_setup(path))


def _port(name):
    return _medium(os.environ["DIARY_SETUP"]).port(name)


def select(name, state):
    _port(name).select(state)


def connect(connected):
    _medium(os.environ["DIARY_SETUP"]).connect_reference(connected)


class DiaryOptions(Options):
    hangs: bool = False


class DiaryRadio(Radio):
    Options = DiaryOptions
    timing = "timestamps"
    lead_s = 1e-4

    def note(self, event):
        with Path(os.environ["DIARY_SETUP"]).with_name("diary").open("a") as diary:
            print(self.request.name, event, file=diary)

    def tune(self, frequency_hz):
        _port(self.request.name).tune(frequency_hz)
        return {"frequency_hz": frequency_hz}

    def now(self):
        return _port(self.request.name).now()

    def arm(self, bursts, windows, span):
        self.windows = windows
        for burst in bursts:
            self.note("sending")
            _port(self.request.name).send(burst.samples, burst.tick, burst.repeats)

    def collect(self):
        if self.request.options.hangs:
            self.note("hanging")
            time.sleep(60)
        port = _port(self.request.name)
        return [Recording(port.record(each.tick, each.count), each.tick) for each in self.windows]

    def set_gpio(self, value):
        select(self.request.name, [5, 9].index(value))

    def stop(self):
        self.note("stopped")

    def close(self):
        self.note("closed")
