"""Opening a setup's radios: what `capture` and the live steps share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike

from hwsync.calibration.known import sample_cable, surveyed_pose
from hwsync.drivers.session import Session, is_simulated, open_session
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.model.simulation import Simulation
from hwsync.model.wiring import pilot_plan, reference_kind
from hwsync.recordings.antenna_files import load_setup
from hwsync.recordings.touchstone import read_touchstone


def seeded_setup(setup: Setup | str | PathLike[str], seed: int | None) -> Setup:
    """The setup, checked for radios, with `seed` in place of its simulation's if given."""
    setup = setup if isinstance(setup, Setup) else load_setup(setup)
    if not is_simulated(setup) or seed is None:
        return setup
    if seed < 0:
        raise InputError(f"The seed is {seed}, and must be at least 0.")
    simulation = (setup.simulation or Simulation()).model_copy(update={"seed": seed})
    return setup.model_copy(update={"simulation": simulation})


@contextmanager
def open_radios(setup: Setup, *, transmit: bool, reference: bool = True) -> Iterator[Session]:
    """A session whose header has the reference round and its cables, unless `reference` is off."""
    kind, plan = reference_kind(setup) if reference else "none", pilot_plan(setup)
    cables, delays_s = {}, {}
    for name in setup.apertures:
        if kind == "air":
            surveyed_pose(setup, name)  # refuse now what could not be solved later
        elif kind == "cable" and (path := setup.reference.cables.get(name)):
            cables[name], delays_s[name] = sample_cable(
                path, *read_touchstone(path), plan, setup.carrier_hz, setup.element_count(name)
            )
    with open_session(setup, transmit=transmit, reference=reference) as session:
        session.header = replace(session.header, cables=cables, cable_delays_s=delays_s)
        yield session
