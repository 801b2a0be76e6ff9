"""The known channel of a reference round: cables, or the air between surveyed poses."""

import numpy as np

from hwsync.calibration.rig import Rig
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT, State, rotation_from_degrees
from hwsync.model.pilots import PilotPlan
from hwsync.model.raw import RawHeader
from hwsync.model.rays import trace_rays
from hwsync.model.setup import Setup
from hwsync.model.wiring import reference_kind


def known_channel(
    setup: Setup, header: RawHeader, rig: Rig, rx: str, tx: str
) -> tuple[np.ndarray, float]:
    """Shape (band, point, rx port, tx port), and the delay in s that is taken out of it.

    Reference channels are defined to be joined without delay.
    """
    points_hz = rig.plan.points_hz[..., None, None]
    if reference_kind(setup) == "air":
        rx_m, tx_m = (surveyed_pose(setup, end).place(setup.elements_m(end)) for end in (rx, tx))
        delays_s = trace_rays(rx_m, tx_m)[0][0] / SPEED_OF_LIGHT
        delay_s = float(delays_s.mean())
        between = np.exp(
            -2j * np.pi * (points_hz * delays_s - (points_hz - rig.carrier_hz) * delay_s)
        )
    else:
        ideal = np.ones((1, 1, 1))
        between = (
            header.cables.get(rx, ideal)[..., None] * header.cables.get(tx, ideal)[..., None, :]
        )
        delay_s = header.cable_delays_s.get(rx, 0.0) + header.cable_delays_s.get(tx, 0.0)
    known = np.exp(2j * np.pi * (points_hz - rig.carrier_hz) * delay_s)
    known = known * np.ones((rig.ports(rx), rig.ports(tx)))
    known[..., : rig.elements[rx], : rig.elements[tx]] = between
    return known, delay_s


def surveyed_pose(setup: Setup, name: str) -> State:
    """Where an aperture stands during an over-the-air reference."""
    pose = setup.reference.poses.get(name, setup.apertures[name])
    single = setup.element_count(name) == 1
    if pose.position_m is None or (pose.orientation_deg is None and not single):
        raise InputError(
            f'reference.kind = "air" needs the pose of {name} during the reference. '
            f"Add [reference.poses.{name}] with position_m and orientation_deg."
        )
    return State(
        np.array(pose.position_m), rotation_from_degrees(pose.orientation_deg or (0, 0, 0))
    )


def sample_cable(
    source: str,
    frequencies_hz: np.ndarray,
    scattering: np.ndarray,
    plan: PilotPlan,
    carrier_hz: float,
    elements: int,
) -> tuple[np.ndarray, float]:
    """A cable's transmission, shape (band, point, element), and the delay in s taken out of it.

    Port 1 of `scattering`, shape (frequency, port, port), is the far end. There follows one port
    for all elements, or one for each. Reflections are taken to be negligible.
    """
    ports, points_hz = scattering.shape[1], plan.points_hz
    if ports not in (2, elements + 1):
        raise InputError(
            f"{source} has {ports} ports. A reference cable has 2, or {elements + 1}: "
            "the common one and then one for each element."
        )
    if frequencies_hz[0] > points_hz.min() or frequencies_hz[-1] < points_hz.max():
        raise InputError(
            f"{source} covers {frequencies_hz[0]:.6g} to {frequencies_hz[-1]:.6g} Hz. Measure it "
            f"from {points_hz.min():.6g} to {points_hz.max():.6g} Hz at least."
        )
    through = scattering[:, 1:, 0]
    if not ((np.abs(through) > 0).all() and np.isfinite(through).all()):
        raise InputError(f"{source} has no transmission from port 1 to every other. Measure again.")
    # A cable only delays, so its phase falls from each frequency to the next.
    falls = (np.angle(through[:-1] * through[1:].conj()) + 0.5) % (2 * np.pi) - 0.5
    logarithm = np.log(np.abs(through)) + 1j * np.angle(through[0])
    logarithm[1:] -= 1j * np.cumsum(falls, axis=0)
    sampled = np.stack(
        [np.interp(points_hz, frequencies_hz, each) for each in logarithm.T], axis=-1
    )
    span_hz = points_hz[-1, -1] - points_hz[0, 0]
    delay_s = float((sampled[0, 0] - sampled[-1, -1]).imag.mean() / (2 * np.pi * span_hz))
    response = np.exp(sampled + 2j * np.pi * (points_hz[..., None] - carrier_hz) * delay_s)
    return response * np.ones(elements), delay_s
