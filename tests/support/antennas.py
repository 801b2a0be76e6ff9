"""Polarised channels of full-wave arrays, from the equations, sharing no code with hwsync.

The wires' currents were solved with NEC-2 by scripts/solve_antennas.py. Fields are their
radiation integrals, so nothing is interpolated over angle.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from tests.support import equations as eq

DESIGNS = ("slanted", "horizontal", "yagi")
COPIES = 4


@dataclass(frozen=True, eq=False)
class Array:
    """Wire segments (centres and vectors) and their currents, shape (frequency, port, segment)."""

    elements_m: np.ndarray
    centres_m: np.ndarray
    spans_m: np.ndarray
    solved_hz: np.ndarray
    currents: np.ndarray
    s_parameters: np.ndarray

    def far_field(self, directions, frequencies_hz=eq.FREQUENCIES_HZ):
        """Shape (direction, frequency, element, xyz), its phase referred to the array's origin."""
        scaled = [
            (np.asarray(each) - eq.CARRIER_HZ) / 3e8 for each in (frequencies_hz, self.solved_hz)
        ]
        wanted, solved = (np.vander(each, len(self.solved_hz)) for each in scaled)
        currents = np.tensordot(wanted @ np.linalg.inv(solved), self.currents, 1)
        directions, fields = np.asarray(directions, float), []
        for frequency_hz, each in zip(frequencies_hz, currents, strict=True):
            waves = np.exp(2j * np.pi * frequency_hz / eq.C * directions @ self.centres_m.T)
            moments = (each[:, None] * self.spans_m.T).reshape(-1, len(self.spans_m))
            total = (waves @ moments.T).reshape(len(directions), -1, 3)
            along = (total @ directions[..., None]) * directions[:, None]
            fields.append(-1j * frequency_hz / eq.CARRIER_HZ * (total - along))
        return np.stack(fields, axis=1)

    def on_grid(self, theta_deg, phi_deg, frequencies_hz, local_from_file=None):
        """E_theta and E_phi, each of shape (frequency, element, theta, phi)."""
        t, p = (
            a.ravel() for a in np.meshgrid(*map(np.radians, (theta_deg, phi_deg)), indexing="ij")
        )
        turn = np.eye(3) if local_from_file is None else np.asarray(local_from_file)
        radial = turn @ [np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t)]
        around = turn @ [-np.sin(p), np.cos(p), 0 * p]
        fields = self.far_field(radial.T, frequencies_hz)
        shape = (len(frequencies_hz), -1, len(theta_deg), len(phi_deg))
        units = (np.cross(around, radial, axis=0), around)
        return [np.einsum("nfek,kn->fen", fields, unit).reshape(shape) for unit in units]

    def write_patterns(self, path, step_deg=10):
        """An .npz as `[antennas.NAME]` takes it."""
        angles = {"theta_deg": np.arange(0, 181, step_deg), "phi_deg": np.arange(0, 360, step_deg)}
        e_theta, e_phi = self.on_grid(*angles.values(), self.solved_hz)
        np.savez(path, frequencies_hz=self.solved_hz, **angles, e_theta=e_theta, e_phi=e_phi)
        return str(path)

    def write_touchstone(self, folder):
        """The design's S-parameters, as design.sNp in `folder`."""
        lines = ["# Hz S RI R 50"]
        for frequency_hz, matrix in zip(self.solved_hz, self.s_parameters, strict=True):
            pairs = [f"{value.real:.6f} {value.imag:.6f}" for value in matrix.ravel()]
            rows = [" ".join(pairs[at : at + 4]) for at in range(0, len(pairs), 4)]
            lines.append(f"{frequency_hz:.0f} " + "\n".join(rows))
        path = Path(folder, f"design.s{len(self.elements_m)}p")
        path.write_text("\n".join(lines) + "\n")
        return str(path)


@cache
def array(design, side=4, copy=None):
    """A design of 2x2 or 4x4 elements, or its built `copy` from 0. Its boresight gain is near 1."""
    with np.load(Path(__file__).parent / "data" / f"{design}-{side}x{side}.npz") as file:
        stored = dict(file)
    currents = stored["currents"][0] + 1j * stored["currents"][1]
    index = 0 if copy is None else 1 + copy
    built = Array(
        stored["elements_m"],
        *stored["segments_m"][index].astype(float),
        stored["frequencies_hz"],
        currents[0] + (currents[index] if index else 0),
        stored["s_parameters"],
    )
    nominal = replace(built, currents=currents[0]).far_field([[1, 0, 0]], [eq.CARRIER_HZ])
    return replace(built, currents=built.currents * side / np.linalg.norm(nominal))


def random_chains(elements, rng, gain_db=3.0, phase_deg=180.0, delay_s=2e-9):
    """Gains and delays, each of shape (tx or rx, element), uniform within the limits."""
    gain, phase, delay = rng.uniform(-1, 1, (3, 2, elements))
    return 10 ** (gain * gain_db / 20) * np.exp(1j * np.radians(phase * phase_deg)), delay * delay_s


@dataclass
class Node(eq.Node):
    """An aperture with a real array, and with `random_chains` or ideal ones."""

    array: Array = field(kw_only=True)
    chains: tuple | None = None

    def chain_response(self, direction, frequencies_hz):
        """Shape (frequency, element); direction 0 sends and 1 receives."""
        if self.chains is None:
            return np.ones((len(frequencies_hz), len(self.elements_m)))
        gains, delays_s = (each[direction] for each in self.chains)
        return gains * np.exp(-2j * np.pi * (frequencies_hz[:, None] - eq.CARRIER_HZ) * delays_s)

    def world_fields(self, directions, frequencies_hz):
        """Shape (path, frequency, element, xyz), each phase referred to the element's place."""
        world_from_local = eq.rotation(self.orientation_deg)
        local = directions @ world_from_local
        ahead_s = local @ self.elements_m.T / eq.C
        geometric = np.exp(2j * np.pi * frequencies_hz[:, None] * ahead_s[:, None])
        fields = self.array.far_field(local, frequencies_hz) / geometric[..., None]
        return fields @ world_from_local.T


def with_antennas(nodes, design, side=4, built=True, chains_rng=None, copies=range(COPIES)):
    """The nodes with arrays of one design: built `copies` in turn, or the design itself."""
    fitted = {}
    for number, (name, node) in enumerate(nodes.items()):
        own = array(design, side, copies[number % len(copies)] if built else None)
        chains = chains_rng and random_chains(side**2, chains_rng)
        fitted[name] = Node(
            **vars(node) | {"elements_m": own.elements_m, "array": own, "chains": chains}
        )
    return fitted


def walked(nodes, rng, turn_deg=(30, 20, 20)):
    """The nodes with each agent somewhere else across from the anchors, roughly facing the rest."""
    moved = dict(nodes)
    agents = [name for name, node in nodes.items() if "position_m" not in node.known]
    while True:
        for name in agents:
            position_m = rng.uniform([-0.3, -2.4, -0.9], [2.4, 1.2, 0.9])
            moved[name] = replace(nodes[name], position_m=position_m)
        places_m = np.array([node.position_m for node in moved.values()])
        if min(np.linalg.norm(a - b) for a, b in itertools.combinations(places_m, 2)) > 1.2:
            break
    for name in agents:
        towards = places_m - moved[name].position_m
        x, y, z = (towards / (np.linalg.norm(towards, axis=1, keepdims=True) + 1e-12)).sum(axis=0)
        facing = np.degrees([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y)), 0])
        moved[name].orientation_deg = facing + rng.uniform(-1, 1, 3) * turn_deg
    return moved


def setup_table(nodes, antenna=None, **options):
    """As `equations.setup_table`; with the table `antenna`, all apertures are of that design."""
    table = eq.setup_table(nodes, **{"pattern": "front"} | options)
    for name, aperture in table["apertures"].items():
        aperture |= {} if antenna is None else {"antenna": "design"}
        aperture |= {} if nodes[name].chains is None else {"calibrated": False}
    return table | ({} if antenna is None else {"antennas": {"design": antenna}})


def free_channel(rx, tx, frequencies_hz=eq.FREQUENCIES_HZ):
    """Shape (frequency, rx element, tx element); about 1 when the arrays face each other."""
    return room_channel(rx, tx, frequencies_hz, order=0)


def room_channel(
    rx, tx, frequencies_hz=eq.FREQUENCIES_HZ, factor=0.5, order=2, direct=1.0, permittivity=None
):
    """The direct wave, scaled by `direct`, and its reflections in the walls of ROOM_M.

    A wall is a conductor that keeps `factor` of the field, or with `permittivity` a dielectric
    half-space with Fresnel's coefficients.
    """
    low, size = eq.ROOM_M[0], eq.ROOM_M[1] - eq.ROOM_M[0]
    distance = np.linalg.norm(tx.position_m - rx.position_m)
    arrivals, departures, dyads, lengths = [], [], [], []
    for cell in map(np.array, itertools.product(range(-order, order + 1), repeat=3)):
        if np.abs(cell).sum() > order:
            continue
        points = np.vstack([tx.position_m, tx.world_elements_m]) - low
        image, *sources = low + cell * size + np.where(cell % 2, size - points, points)
        travel = rx.position_m - image
        # In the unfolded room the ray is straight, and meets the walls in this order.
        walls = sorted(
            ((low[axis] + k * size[axis] - image[axis]) / travel[axis], axis)
            for axis in range(3)
            for k in range(min(cell[axis], 0) + 1, max(cell[axis], 0) + 1)
        )
        length = np.linalg.norm(travel)
        heading = travel / length * (-1.0) ** cell
        departures.append(heading)
        dyad = np.eye(3) * (distance / length if walls else direct)
        for _, axis in walls:
            heading, reflection = _reflect(heading, np.eye(3)[axis], factor, permittivity)
            dyad = reflection @ dyad
        arrivals.append(-heading)
        dyads.append(dyad)
        lengths.append(np.linalg.norm(rx.world_elements_m[:, None] - sources, axis=-1))

    heard = rx.world_fields(np.array(arrivals), frequencies_hz)
    sent = tx.world_fields(np.array(departures), frequencies_hz)
    waves = np.exp(-2j * np.pi * frequencies_hz[:, None, None] * np.array(lengths)[:, None] / eq.C)
    channel = (heard @ np.array(dyads)[:, None] @ sent.swapaxes(2, 3) * waves).sum(axis=0)
    chains = rx.chain_response(1, frequencies_hz)[..., None]
    chains = chains * tx.chain_response(0, frequencies_hz)[:, None]
    return channel * chains * eq._oscillators(rx, tx, frequencies_hz)


def _reflect(heading, normal, factor, permittivity):
    """The new heading, and the matrix that takes the incident field to the reflected one."""
    onward, cosine = heading - 2 * (heading @ normal) * normal, abs(heading @ normal)
    te, tm = -factor, factor
    if permittivity is not None:
        root = np.sqrt(permittivity - 1 + cosine**2)
        te = (cosine - root) / (cosine + root)
        tm = (permittivity * cosine - root) / (permittivity * cosine + root)
    across = np.cross(heading, normal) if cosine < 1 - 1e-12 else np.roll(normal, 1)
    across = across / np.linalg.norm(across)
    in_plane = np.outer(np.cross(across, onward), np.cross(across, heading))
    return onward, te * np.outer(across, across) + tm * in_plane
