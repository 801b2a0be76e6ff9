"""What follows from a setup's radio tables: the wiring of each aperture, and the pilot."""

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.pilots import PilotPlan, plan_pilots
from hwsync.model.setup import Setup


def port_map(setup: Setup, name: str) -> np.ndarray:
    """The port of each radio channel, shape (switch state, channel).

    The ports are the elements. A reference channel is the last channel and the last port.
    """
    radio = setup.apertures[name].radio
    count = len(setup.elements_m(name))
    ports = np.array(radio.switch.elements) if radio and radio.switch else np.arange(count)[None]
    if set(ports.flat) != set(range(count)) or any(len(set(row)) < len(row) for row in ports):
        raise InputError(
            f"apertures.{name}.radio.switch.elements must reach each of the elements 0 to "
            f"{count - 1} and no other, and none twice in one state."
        )
    if radio and radio.reference_channel:
        ports = np.column_stack([ports, np.full(len(ports), count)])
    return ports


def pilot_plan(setup: Setup) -> PilotPlan:
    """The pilot that suits the setup's widest radio."""
    channels = max(port_map(setup, name).shape[1] for name in setup.apertures)
    return plan_pilots(setup.pilots, setup.carrier_hz, channels)


def reference_kind(setup: Setup) -> str:
    """`reference.kind`. It is "none" by default, or "cable" for simulated radios that need one."""
    radios = [aperture.radio for aperture in setup.apertures.values()]
    simulated = all(radio and radio.driver == "sim" for radio in radios)
    wanted = any(aperture.calibrated for aperture in setup.apertures.values())
    return setup.reference.kind or ("cable" if simulated and wanted else "none")
