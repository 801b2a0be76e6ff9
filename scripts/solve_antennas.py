"""Solve the test antennas and the simulator's built-in design by the method of moments.

    pip install PyNEC
    python scripts/solve_antennas.py [slanted] [horizontal] [yagi] [dipoles]

Each array is solved with NEC-2 at five frequencies, every port behind one lossy series match.
The tests keep the wires' currents, from which any far field follows without interpolation.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import PyNEC

ROOT = Path(__file__).resolve().parents[1]
C = 299_792_458.0
CARRIER_HZ = 6.175e9
WAVELENGTH_M = C / CARRIER_HZ
FREQUENCIES_HZ = CARRIER_HZ + np.linspace(-300e6, 300e6, 5)
COPIES = 4
LENGTH_TOLERANCE, PLACE_TOLERANCE_M = 0.005, 1e-4  # standard deviations of a built copy
LOSS = 0.1  # of the matching, as a share of the element's resistance
CURRENT_STEPS = 1000  # up to the largest current
SEGMENTS = 7  # of each element's wire
X, Y, Z = np.eye(3)


# A wire is (centre, vector from end to end, radius, segments), in wavelengths.
def rods(axis, length, width, behind):
    """A reflector of parallel rods."""
    across = np.cross(X, axis)
    offsets = np.linspace(-width / 2, width / 2, round(width / 0.13) + 1)
    return [(at * across - behind * X, length * axis, 0.012, round(length / 0.1)) for at in offsets]


def slanted(side):
    """Dipoles 15 deg off the vertical, 0.42 wavelengths apart, before a finite reflector."""
    axis = np.sin(np.radians(15)) * Y + np.cos(np.radians(15)) * Z
    size = 0.42 * side + 0.5
    return 0.42, [(0 * X, 0.44 * axis, 0.005, SEGMENTS)], rods(axis, size, size, 0.27)


def horizontal(side):
    """Horizontal dipoles, 0.46 wavelengths apart and nearly end to end, before a reflector."""
    size = 0.46 * side + 0.3
    return 0.46, [(0 * X, 0.41 * Y, 0.007, SEGMENTS)], rods(Y, size, size, 0.17)


def yagi(side):
    """Vertical Yagis of three wires, 0.6 wavelengths apart, with no common reflector."""
    wires = [(0, 0.45), (-0.2, 0.51), (0.17, 0.39)]
    return 0.6, [(x * X, length * Z, 0.005, SEGMENTS) for x, length in wires], []


def dipoles(side):
    """Vertical dipoles, half a wavelength apart, before a finite reflector."""
    size = 0.5 * side + 0.4
    return 0.5, [(0 * X, 0.43 * Z, 0.006, SEGMENTS)], rods(Z, size, size, 0.2)


def build(design, side, rng=None):
    """The elements' nominal places in m, the wires, and which wires are fed."""
    spacing, element, reflector = design(side)
    cells = itertools.product(spacing * (np.arange(side) - (side - 1) / 2), repeat=2)
    places = np.array([[0, y, z] for y, z in cells])
    wires = []
    for place, (centre, span, radius, segments) in itertools.product(places, element):
        if rng:
            centre = centre + rng.normal(0, PLACE_TOLERANCE_M / WAVELENGTH_M, 3)
            span = span * rng.normal(1, LENGTH_TOLERANCE)
        wires.append((place + centre, span, radius, segments))
    return places * WAVELENGTH_M, wires + reflector, range(0, len(wires), len(element))


def segments_m(wires):
    """The segments' centres and end-to-end vectors, shape (2, segment, 3)."""
    parts = [
        (centre + span * ((k + 0.5) / count - 0.5), span / count)
        for centre, span, _, count in wires
        for k in range(count)
    ]
    return np.array(parts).swapaxes(0, 1) * WAVELENGTH_M


def shorted_currents(wires, fed, frequency_hz):
    """Currents (port, segment) for 1 V at each port with the others shorted."""
    nec = PyNEC.nec_context()
    for tag, (centre, span, radius, count) in enumerate(wires, 1):
        ends = np.concatenate([centre - span / 2, centre + span / 2]) * WAVELENGTH_M
        nec.get_geometry().wire(tag, count, *ends, radius * WAVELENGTH_M, 1.0, 1.0)
    nec.geometry_complete(0)
    nec.fr_card(0, 1, frequency_hz / 1e6, 0)
    currents = []
    for index, wire in enumerate(fed):
        nec.ex_card(0, wire + 1, SEGMENTS // 2 + 1, 0, 1.0, 0, 0, 0, 0, 0)
        nec.rp_card(0, 1, 1, 0, 0, 0, 0, 70.0, 20.0, 0, 0, 0, 0)
        currents.append(np.array(nec.get_structure_currents(index).get_current()))

    theta, phi = np.radians([70, 20])
    direction = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    ours = far_field(segments_m(wires), currents[-1], frequency_hz, direction[None])[0]
    pattern = nec.get_radiation_pattern(len(fed) - 1)
    theirs = [np.ravel(part)[0] for part in (pattern.get_e_theta(), pattern.get_e_phi())]
    around = np.array([-np.sin(phi), np.cos(phi), 0])
    misfit = np.linalg.norm([ours @ np.cross(around, direction), ours @ around] - np.array(theirs))
    if misfit > 0.05 * np.linalg.norm(theirs):
        raise RuntimeError(f"The currents radiate {ours}, and NEC says {theirs}.")
    return np.array(currents)


def far_field(segments, currents, frequency_hz, directions):
    """r E in V, shape (direction, ..., 3), of currents (..., segment): the radiation integral."""
    centres, spans = segments
    wavenumber = 2 * np.pi * frequency_hz / C
    waves = np.exp(1j * wavenumber * directions @ centres.T)
    across = spans - directions[:, None] * (directions @ spans.T)[..., None]
    return -30j * wavenumber * (currents @ (waves[..., None] * across))


def solve(design, side, rng=None, match=None):
    """Places, segments, currents (frequency, port, segment), S-parameters, and the match used."""
    places_m, wires, fed = build(design, side, rng)
    shorted = np.array([shorted_currents(wires, fed, each) for each in FREQUENCIES_HZ])
    feeds = np.array(fed) * SEGMENTS + SEGMENTS // 2
    admittance = shorted[:, :, feeds]
    match = match or np.linalg.inv(admittance[len(FREQUENCIES_HZ) // 2]).diagonal().mean()
    ratio = FREQUENCIES_HZ[:, None, None] / CARRIER_HZ
    reactance = -match.imag * (ratio if match.imag < 0 else 1 / ratio)  # a coil or a capacitor
    port_ohm = (1 + LOSS) * match.real
    series = port_ohm + LOSS * match.real + 1j * reactance
    currents = np.linalg.solve(np.eye(len(fed)) + series * admittance, shorted)
    scattering = np.eye(len(fed)) - 2 * port_ohm * currents[:, :, feeds]
    return places_m, segments_m(wires), currents, scattering, match


def write_test_antenna(design, side):
    places_m, segments, currents, scattering, match = solve(design, side)
    rng = np.random.default_rng([side, *design.__name__.encode()])
    copies = [solve(design, side, rng, match) for _ in range(COPIES)]
    # As whole numbers, and the copies as differences from the design, which compress well.
    stacked = np.array([currents, *(copy[2] - currents for copy in copies)])
    counts = np.rint(np.array([stacked.real, stacked.imag]) * CURRENT_STEPS / abs(currents).max())
    np.savez_compressed(
        ROOT / "tests" / "support" / "data" / f"{design.__name__}-{side}x{side}.npz",
        frequencies_hz=FREQUENCIES_HZ,
        elements_m=places_m,
        segments_m=np.array([segments, *(copy[1] for copy in copies)], np.float32),
        currents=counts.astype(np.int16),
        s_parameters=scattering.astype(np.complex64),
    )
    report(design, side, scattering)


def write_built_in(design):
    from hwsync.model.antenna_table import Antenna
    from hwsync.model.sphere import unit_vectors
    from hwsync.recordings.antenna_files import read_antenna

    places_m, segments, currents, scattering, _ = solve(design, 4)
    theta_deg, phi_deg = np.arange(0, 181, 5), np.arange(0, 360, 5)
    radial, *tangents = unit_vectors(np.radians(theta_deg), np.radians(phi_deg)).reshape(3, -1, 3)
    each = zip(currents, FREQUENCIES_HZ, strict=True)
    fields = np.array([far_field(segments, *pair, radial) for pair in each])
    e_theta, e_phi = np.einsum("fnek,tnk->tfen", fields, tangents).reshape(2, 5, 16, 37, 72)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/patterns.npz"
        angles = {"theta_deg": theta_deg, "phi_deg": phi_deg}
        np.savez(path, frequencies_hz=FREQUENCIES_HZ, **angles, e_theta=e_theta, e_phi=e_phi)
        data = read_antenna(Antenna(patterns=path), places_m, CARRIER_HZ)
    target = ROOT / "hwsync" / "model" / f"{design.__name__}.json"
    target.write_text(data.model_dump_json(exclude_none=True) + "\n")
    report(design, 4, scattering)


def report(design, side, scattering):
    decibels = 20 * np.log10(np.abs(scattering[len(FREQUENCIES_HZ) // 2, 0, [0, 1, side]]))
    print(f"{design.__name__} {side}x{side}: match and coupling along z and y", decibels.round(1))


if __name__ == "__main__":
    tested = {design.__name__: design for design in (slanted, horizontal, yagi)}
    for name in sys.argv[1:] or [*tested, "dipoles"]:
        if name == "dipoles":
            write_built_in(dipoles)
        else:
            for side in 2, 4:
                write_test_antenna(tested[name], side)
