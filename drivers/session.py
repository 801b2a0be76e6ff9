"""One opening of a setup's radios, and the raw snapshots taken in it."""

import itertools
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np

from hwsync.drivers.agreement import frequency_doubts
from hwsync.drivers.exchange import exchange_pilots, make_schedule, missed
from hwsync.drivers.frames import Air
from hwsync.drivers.frontend import FrontEnd, RadioLost, radio_setups
from hwsync.drivers.ranging import Ranging
from hwsync.drivers.registry import load_function
from hwsync.drivers.roster import Roster
from hwsync.drivers.sim.medium import Medium
from hwsync.drivers.sim.oscillator import Oscillator
from hwsync.drivers.timebase import Timebase, VirtualTimebase
from hwsync.drivers.tones import send_tones
from hwsync.model.errors import DeviceError, HwsyncError, InputError
from hwsync.model.geometry import State
from hwsync.model.pilots import PilotPlan
from hwsync.model.raw import RawHeader, RawSnapshot
from hwsync.model.setup import Setup
from hwsync.model.signals import deferred_signals, exit_on_termination
from hwsync.model.wiring import pilot_plan, reference_kind

log = logging.getLogger(__name__)

_REFERENCE_ROUND, _ACQUISITION_ROUND, _FIRST_SNAPSHOT_ROUND = 1, 2, 3


def is_simulated(setup: Setup) -> bool:
    """Whether the setup's radios are simulated. Either all are or none."""
    simulated = {name: table.driver == "sim" for name, table in radio_setups(setup).items()}
    if len(set(simulated.values())) > 1:
        names = ", ".join(name for name in simulated if simulated[name])
        raise InputError(
            f'The simulated radios of {names} do not mix with real ones. Use driver = "sim" on all '
            "apertures or on none."
        )
    return all(simulated.values())


def check_sample_rate(setup: Setup) -> None:
    if not is_simulated(setup) and setup.pilots.sample_rate_hz is None:
        raise InputError("Real radios need pilots.sample_rate_hz: a rate that all of them have.")


@contextmanager
def open_session(
    setup: Setup, *, transmit: bool = False, reference: bool = True
) -> Iterator["Session"]:
    """Open the radios, and silence and close them however the block ends.

    Args:
        transmit: Allow real radios to send.
        reference: Begin with the round of `[reference]`, if the setup has one.
    """
    simulated = is_simulated(setup)
    if len(setup.apertures) < 2:
        raise InputError("Capturing needs at least two apertures. Add another to the setup.")
    if not simulated and not transmit:
        raise InputError(
            "This setup transmits on real radios. Make sure that you may transmit in this band, "
            "then add --transmit (in Python, transmit=True)."
        )
    check_sample_rate(setup)
    medium = Medium(setup) if simulated else None
    plan = medium.plan if medium else pilot_plan(setup)

    def open_tuned(name: str) -> FrontEnd:
        end = FrontEnd(setup, name, plan, medium)
        try:
            # Every band once, so that a radio refuses one before anything is sent.
            for band in range(len(plan.centres_hz))[::-1]:
                end.tune(band)
        except BaseException:
            with deferred_signals(), suppress(HwsyncError):
                end.close()
            raise
        return end

    roster = Roster(open_tuned, setup.capture.reconnect_s)
    with exit_on_termination():
        try:
            for name in setup.apertures:
                roster.ends[name] = open_tuned(name)
            cautions = [each for end in roster.ends.values() for each in end.radio.cautions]
            for sentence in cautions + frequency_doubts(roster.ends, setup.capture):
                log.warning("%s", sentence)
            session = Session(setup, plan, roster, medium)
            if reference and reference_kind(setup) != "none":
                session.measure_reference()
            yield session
        finally:
            with deferred_signals():
                roster.close()


class Session:
    """Opened radios.

    Attributes:
        header: What holds for this session's snapshots, with the reference round if one is set up.
    """

    def __init__(
        self, setup: Setup, plan: PilotPlan, roster: Roster, medium: Medium | None
    ) -> None:
        self._setup, self._plan, self._roster, self._medium = setup, plan, roster, medium
        self._drifting = not setup.capture.common_frequency_reference
        self._locked_by = None if self._drifting else "capture.common_frequency_reference"
        self._timebase = VirtualTimebase(medium) if medium else Timebase()
        self._time_s = 0.0  # of the last snapshot
        self._lay_timeline(dict(roster.ends), 0.0)
        air = self._air
        self._firing = air.lead
        frames = sum(1 for _ in make_schedule(air, plan, plan.repeats, self._drifting).frames())
        self._duration_s = 4 * frames * air.lead_s
        self._name = f"simulated-{medium.scene.simulation.seed}" if medium else uuid.uuid4().hex
        settings = {name: end.settings for name, end in air.ends.items()}
        self.header = RawHeader(plan, 0.0 if medium else time.time(), settings)

    def snapshots(self, start: int = 0) -> Iterator[tuple[RawSnapshot, dict[str, State] | None]]:
        """Snapshots without end, each with the simulator's truth, from number `start`.

        The links of a radio that is lost carry the flag "radio_lost" until it is back.
        """
        timebase, interval_s = self._timebase, self._setup.capture.interval_s
        timebase.begin_round(_ACQUISITION_ROUND, -max(self._duration_s, 0.02) - 0.02)
        self._ranging.acquire(self._duration_s)
        first_s = timebase.seconds() - start * interval_s
        if self._medium:
            first_s, interval_s = 0.0, max(interval_s, self._duration_s)
        # Simulated clocks are followed from the beginning, so a resumed capture is the same one.
        for index in itertools.count(0 if self._medium else start):
            timebase.begin_round(_FIRST_SNAPSHOT_ROUND + index, first_s + index * interval_s)
            if index < start:
                self._ranging.refresh(self._duration_s)
                continue
            world_s, raw = self._snapshot()
            self._time_s = raw.time_s
            yield raw, self._medium.states(world_s) if self._medium else None

    def send_tones(self, tones: dict[str, np.ndarray], probe: str) -> np.ndarray:
        """See `hwsync.drivers.tones.send_tones`. A snapshot must have been taken before."""
        if lost := {probe, *tones} - self._present().keys():
            raise DeviceError(f"The radio of {min(lost)} is lost. Check its cable and power.")
        return send_tones(self._air, self._plan, tones, probe)

    def _snapshot(self) -> tuple[float | None, RawSnapshot]:
        """The simulator's time, and a round among the radios that are there to its end."""
        changed = self._roster.welcome()
        while True:
            present, world_s = self._present(), None
            # Not back in time, should the lead's clock have run ahead of the host's.
            raw = RawSnapshot(max(self._timebase.seconds(), self._time_s + 1e-6), self._name, ())
            try:
                if len(present) > 1:
                    if changed:
                        self._lay_timeline(present, raw.time_s)
                        self._ranging.acquire(self._duration_s)
                    self._ranging.refresh(self._duration_s)
                    instant, raw = self._round(self._plan.repeats, self._drifting)
                    world_s = self._true_timeline.time_of(instant) if self._medium else None
            except RadioLost as error:
                self._roster.lose(error)
                changed = True
                continue
            pairs = itertools.permutations(self._setup.apertures, 2)
            lost = tuple(missed(*pair) for pair in pairs if not present.keys() >= set(pair))
            return world_s, replace(
                raw, receptions=raw.receptions + lost, reopened=self._roster.reopened
            )

    def _present(self) -> dict[str, FrontEnd]:
        """The radios that can take part. Triggered ones cannot, without the one that fires."""
        ends = self._roster.ends
        return {
            name: ends[name]
            for name in self._setup.apertures
            if name in ends and (self._firing in ends or ends[name].radio.timing != "trigger")
        }

    def _lay_timeline(self, ends: dict[str, FrontEnd], now_s: float) -> None:
        """Lay frames on the clock of one of `ends`, which now stands for the session's `now_s`."""
        rate_hz, medium = self._plan.sample_rate_hz, self._medium
        self._air = air = Air(ends, rate_hz, self._setup.capture, self._timebase)
        self._ranging = Ranging(air, self._plan, self._locked_by)
        if medium:
            stamped = air.timing[air.lead] == "timestamps"
            ideal = Oscillator(rate_hz, self._setup.carrier_hz)
            self._true_timeline = medium.port(air.lead).oscillator if stamped else ideal
            self._tick_zero = self._true_timeline.tick_at(0.0)[0]
        else:
            self._tick_zero = air.now() - air.ticks(now_s)

    def _round(self, repeats: int, drifting: bool) -> tuple[int, RawSnapshot]:
        schedule = make_schedule(self._air, self._plan, repeats, drifting)
        instant, receptions = exchange_pilots(self._air, self._plan, schedule)
        time_s = (instant - self._tick_zero) / self._plan.sample_rate_hz
        return instant, RawSnapshot(time_s, self._name, receptions)

    def measure_reference(self) -> None:
        """Take a round through the known channel, and put it in the header."""
        reference = self._setup.reference
        connect: Callable[[bool], None] | None = None
        if self._medium:
            connect = self._medium.connect_reference
        elif reference.connect:
            connect = load_function(reference.connect, "reference.connect")
        locked_by = "reference.shared_clock" if reference.shared_clock else self._locked_by
        with ExitStack() as stack:
            if connect:
                connect(True)
                stack.callback(connect, False)
            self._air.timebase.begin_round(_REFERENCE_ROUND, -1 - 4 * self._duration_s)
            Ranging(self._air, self._plan, locked_by).acquire(self._duration_s)
            _, raw = self._round(self._plan.repeats * reference.repeats, not locked_by)
        self.header = replace(self.header, reference=raw)
