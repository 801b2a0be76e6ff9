"""Setups on simulated radios, and how their links compare with the equations."""

import numpy as np

from hwsync.model.setup import Setup
from tests.support import equations

IDEAL = {"gain_db": 0, "phase_deg": 0, "delay_s": 0}
ROOM = {"min_m": equations.ROOM_M[0].tolist(), "max_m": equations.ROOM_M[1].tolist()}
FOUR_WAY_SWITCH = {
    "elements": [[4 * channel + state for channel in range(4)] for state in range(4)]
}


def small_nodes(count=3):
    """The first of the reference scenario's apertures, with 2 x 2 arrays."""
    nodes = dict(list(equations.reference_nodes().items())[:count])
    for node in nodes.values():
        node.elements_m = equations.grid(2, 2)
    return nodes


def simulated_table(nodes, radio=None, radios=None, truth=None, **tables):
    """`radio` adds keys to every radio; `radios` and `truth` do so by aperture."""
    table = equations.setup_table(nodes) | tables
    states = {}
    for name, node in nodes.items():
        own = (radios or {}).get(name, {})
        table["apertures"][name]["radio"] = {"driver": "sim"} | (radio or {}) | own
        states[name] = {
            "position_m": node.position_m.tolist(),
            "orientation_deg": node.orientation_deg.tolist(),
            "clock_offset_s": node.clock_offset_s,
            "phase_offset_rad": node.phase_offset_rad,
        } | (truth or {}).get(name, {})
    table["simulation"] = table.get("simulation", {}) | {"truth": states}
    return table


def simulated_setup(nodes, **keys):
    return Setup.model_validate(simulated_table(nodes, **keys))


def moved(nodes, truth):
    """The nodes with the positions, clocks and phases of one snapshot's truth."""
    return {
        name: equations.Node(
            truth[name].position_m,
            node.orientation_deg,
            truth[name].clock_offset_s,
            elements_m=node.elements_m,
            phase_offset_rad=truth[name].phase_offset_rad,
        )
        for name, node in nodes.items()
    }


def whole_channel(snapshot, link):
    detuned_hz = snapshot.frequencies_hz - equations.CARRIER_HZ
    return link.channel * np.exp(-2j * np.pi * detuned_hz * link.coarse_delay_s)[:, None, None]


def link_errors(snapshot, nodes, channel=equations.spherical_channel):
    """Each link's error in phase (deg) and delay (s), and the power left beyond those (dB)."""
    detuned_hz = snapshot.frequencies_hz - equations.CARRIER_HZ
    rows = []
    for link in snapshot.links:
        assert link.valid, link.flags
        expected = channel(nodes[link.rx], nodes[link.tx], snapshot.frequencies_hz)
        measured = whole_channel(snapshot, link)
        by_bin = np.nansum(measured * expected.conj(), axis=(1, 2))
        slope, phase = np.polyfit(detuned_hz, np.unwrap(np.angle(by_bin)), 1)
        level = measured * np.exp(-1j * (phase + slope * detuned_hz))[:, None, None]
        level *= (
            np.nansum(np.abs(expected + 0 * level) ** 2) / np.nansum(level * expected.conj()).real
        )
        left_db = 10 * np.log10(np.nanmean(np.abs(level - expected) ** 2))
        rows.append((np.angle(np.exp(1j * phase), deg=True), -slope / (2 * np.pi), left_db))
    return np.array(rows).T


def assert_links_match(snapshot, nodes, phase=True, channel=equations.spherical_channel):
    """For 2 x 2 arrays at 30 dB, where the noise is 0.1 deg and 1.8 ps."""
    assert len(snapshot.links) == len(nodes) * (len(nodes) - 1)
    degrees, delays_s, left_db = link_errors(snapshot, nodes, channel)
    assert left_db.max() < -27.5
    assert np.abs(delays_s).max() < 10e-12
    if phase:
        assert np.abs(degrees).max() < 0.6
        assert snapshot.phase_fault is None
        assert snapshot.phase_calibrated
