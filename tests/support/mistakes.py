"""Users' layouts and their usual mistakes, drawn afresh from the equations."""

import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hwsync
from tests.support import equations as eq
from tests.support.estimates import facing_agent

POINT = np.zeros((1, 3))
WIFI_HZ = 5.5e9 + 1.25e6 * np.arange(-32, 32)
NULL_BINS = [*range(6), 32, *range(59, 64)]


@dataclass
class Draw:
    """The truth, and the setup and channels that a user would hand in."""

    nodes: dict
    setup: dict
    frequencies_hz: np.ndarray
    channels: dict

    def arrays(self):
        links = {f"{rx}_from_{tx}": channel for (rx, tx), channel in self.channels.items()}
        return {"frequencies_hz": self.frequencies_hz} | links

    def estimate(self, **options):
        return hwsync.estimate(self.arrays(), setup=self.setup, **options)[0]

    def anchors(self):
        return [each for each in self.setup["apertures"].values() if "position_m" in each]

    def some_array(self, rng):
        return str(rng.choice([n for n, node in self.nodes.items() if len(node.elements_m) > 1]))

    def change_bins(self, change):
        self.channels = {pair: change(channel) for pair, channel in self.channels.items()}

    def change_elements(self, name, order=slice(None), gains=1.0):
        """Between the antennas and the radio, so both ways."""
        for (rx, tx), channel in self.channels.items():
            if rx == name:
                self.channels[rx, tx] = channel[:, order] * np.reshape(gains, (-1, 1))
            if tx == name:
                self.channels[rx, tx] = channel[:, :, order] * gains


def grid(columns, rows, carrier_hz=5.5e9):
    return eq.grid(columns, rows) * eq.CARRIER_HZ / carrier_hz


def circle():
    angles = 2 * np.pi * np.arange(5) / 5
    return 0.2 * np.c_[np.cos(angles), np.sin(angles), np.zeros(5)]


def anchor(position_m, yaw_deg, elements_m):
    return eq.Node(position_m, [yaw_deg, 0, 0], 0.0, eq.ANCHOR, elements_m)


def tag(position_m, clock_s=None):
    known = ("clock_offset_s",) if clock_s is None else ()
    return eq.Node(position_m, [0, 0, 0], clock_s or 0.0, known, POINT)


def in_room(rx, tx, frequencies_hz, walls_m, factor):
    """The direct wave, and the images of first and second order in six walls."""
    distance_m, channel = np.linalg.norm(tx.position_m - rx.position_m), 0
    for sides in itertools.product((None, 0, 1), repeat=3):
        image, bounces = tx.world_elements_m.copy(), 0
        for axis, side in enumerate(sides):
            if side is not None:
                image[:, axis], bounces = 2 * walls_m[side, axis] - image[:, axis], bounces + 1
        if bounces < 3:
            gain = (-factor) ** bounces * distance_m / np.linalg.norm(image.mean(0) - rx.position_m)
            channel = channel + gain * eq.spherical_channel(rx, tx, frequencies_hz, image)
    return channel


def measure(rng, nodes, carrier_hz, frequencies_hz, box_m, snr_db, **options):
    """Every anchor hears every agent. Options: pairs, pattern, clock_limit_s, room, channel."""
    anchors = [name for name, node in nodes.items() if "position_m" in node.known]
    pairs = options.pop("pairs", [(a, b) for a in anchors for b in nodes if b not in anchors])
    channel = options.pop("channel", eq.spherical_channel)
    if options.pop("room", False):
        places_m = np.array([node.position_m for node in nodes.values()])
        margins_m = rng.uniform([0.5, 0.5, 0.8], [4, 4, 2], (2, 3))
        walls_m = np.array([places_m.min(0) - margins_m[0], places_m.max(0) + margins_m[1]])
        channel = functools.partial(in_room, walls_m=walls_m, factor=rng.uniform(0.2, 0.6))
    channel = functools.partial(channel, frequencies_hz=frequencies_hz)
    setup = eq.setup_table(nodes, box_m=box_m, **{"pattern": "front"} | options)
    channels = eq.noisy_channels(nodes, rng, snr_db, channel, pairs)
    return Draw(nodes, setup | {"carrier_hz": carrier_hz}, frequencies_hz, channels)


def bench(rng, rows=2, frequencies_hz=WIFI_HZ, pinned=None, **options):
    """One link from a probe to a 4 x `rows` array. A line has the probe's height pinned."""
    height_m = 0.0 if (rows == 1 if pinned is None else pinned) else 2.0
    z_m = rng.uniform(-0.8, 0.8) * (rows > 1)
    nodes = {
        "base": anchor([0, 0, 0], 0, grid(4, rows)),
        "probe": tag([rng.uniform(2.5, 5.5), rng.uniform(-3.5, 3.5), z_m]),
    }
    box_m = [[0.5, -6, -height_m], [8, 6, height_m]]
    return measure(rng, nodes, 5.5e9, frequencies_hz, box_m, 20, **options)


def circles(rng, count=3, side_m=20.0, snr_db=30, **options):
    """Level five-element circles that hear one tone."""
    places_m = side_m * np.array([[-0.5, -0.375, 0], [0.5, -0.375, 0], [0, 0.625, 0]])
    nodes = {f"S{n}": anchor(places_m[n], rng.uniform(-180, 180), circle()) for n in range(count)}
    nodes["fox"] = tag([*side_m * rng.uniform([-0.25, -0.1], [0.25, 0.3]), 0])
    box_m, tone_hz = [[-side_m, -side_m, 0], [side_m, side_m, 0]], np.array([433.92e6])
    return measure(rng, nodes, tone_hz[0], tone_hz, box_m, snr_db, pattern="isotropic", **options)


def circles_with_echo(rng):
    def channel(rx, tx, frequencies_hz):
        scatterer = tag(rx.position_m + eq.rotation([rng.uniform(0, 360), 0, 0])[:, 0] * 30)
        echo = 0.4 * np.exp(2j * np.pi * rng.random())
        direct, bounced = (eq.spherical_channel(rx, end, frequencies_hz) for end in (tx, scatterer))
        return direct + echo * bounced

    return circles(rng, 2, channel=channel)


def circles_without_bounds(rng):
    draw = circles(rng)
    del draw.setup["prior"]
    return draw


def pairs_on_one_tone(rng):
    nodes = {f"S{n}": anchor([0, 4 * n - 2, 0], 0, grid(2, 1, 2.4e9)) for n in range(2)}
    nodes["fox"] = tag([rng.uniform(2.5, 5), rng.uniform(-1.5, 1.5), 0])
    return measure(rng, nodes, 2.4e9, np.array([2.4e9]), [[1, -4, 0], [6, 4, 0]], 30)


def ranging(rng, **options):
    """Four single antennas that range a tag both ways, at 500 MHz."""
    corners_m = np.array([[0, 0], [7, 0], [7.5, 6], [0.5, 5.5]]) + rng.uniform(-0.4, 0.4, (4, 2))
    nodes = {f"U{n}": anchor([*corner, 1], 0, POINT) for n, corner in enumerate(corners_m)}
    pairs = [pair for name in nodes for pair in ((name, "tag"), ("tag", name))]
    nodes["tag"] = tag([*rng.uniform([1, 1], [6, 5]), 1], rng.uniform(-2e-9, 2e-9))
    bins_hz, box_m = 6489.6e6 + 7.8e6 * np.arange(-32, 32), [[-1, -1, 1], [9, 8, 1]]
    options |= {"pairs": pairs, "pattern": "isotropic", "clock_limit_s": 5e-9}
    return measure(rng, nodes, 6489.6e6, bins_hz, box_m, 20, **options)


def access_points(rng, **options):
    """Three lines of four that hear a tag with a free clock, at 20 MHz."""
    poses = ([0, 4, 1], 0), ([5, 0, 1], 90), ([10, 6, 1], 180)
    nodes = {f"AP{n}": anchor(*pose, grid(4, 1)) for n, pose in enumerate(poses)}
    nodes["tag"] = tag([*rng.uniform([2.5, 2], [7.5, 6.5]), 1], 0.0)
    bins_hz, box_m = 5.5e9 + 312.5e3 * np.r_[-28:0, 1:29], [[0, 0, 1], [10, 8, 1]]
    return measure(rng, nodes, 5.5e9, bins_hz, box_m, 20, clock_limit_s=3e-7, **options)


def lab(rng, **options):
    """Four 4 x 4 arrays at two heights, which face each other and are all linked both ways."""
    nodes = {}
    for name, corner in (
        ("A1", [-1, -1, 1]),
        ("A2", [-1, 1, -1]),
        ("B1", [1, -1, -1]),
        ("B2", [1, 1, 1]),
    ):
        node = nodes[name] = facing_agent(rng)
        node.position_m = corner * rng.uniform([1.1, 1.1, 0.5], [1.6, 1.6, 0.9])
        yaw_deg = np.degrees(np.arctan2(-corner[1], -corner[0]))
        node.orientation_deg = np.array([yaw_deg, 0, 0]) + rng.uniform(-10, 10, 3)
        if name[0] == "A":
            node.known, node.clock_offset_s = eq.ANCHOR, 0.0
    pairs = list(itertools.permutations(nodes, 2))
    return measure(
        rng, nodes, eq.CARRIER_HZ, eq.FREQUENCIES_HZ, eq.BOX_M, 10, pairs=pairs, **options
    )


# The mistakes. Each changes a draw in place.


def usual_errors(draw, rng):
    """No mistake: the 0.5 dB and 4 degrees that a calibration leaves."""
    for name, node in draw.nodes.items():
        errors = rng.standard_normal((len(node.elements_m), 2)) @ [0.058, 0.07j]
        draw.change_elements(name, gains=np.exp(errors))


def conjugate(draw, rng):
    draw.change_bins(lambda channel: 1j * channel.conj())


def fft_order(draw, rng):
    draw.change_bins(lambda channel: np.roll(channel, -(len(channel) // 2), axis=0))


def rotate_subband(draw, rng):
    bins = len(draw.frequencies_hz)
    upper = np.arange(bins) >= bins * rng.integers(1, 4) // 4
    factors = np.where(upper, rng.choice([-1, 1j, -1j]), 1)[:, None, None]
    draw.change_bins(lambda channel: channel * factors)


def degrees_as_radians(draw, rng):
    draw.change_bins(lambda channel: np.abs(channel) * np.exp(1j * np.angle(channel, deg=True)))


def fill_null_bins(draw, rng, size=10.0):
    for channel in draw.channels.values():
        channel[NULL_BINS] = size * np.exp(2j * np.pi * rng.random((len(NULL_BINS), 1, 1)))


def swap_cables(draw, rng):
    order = np.arange(len(draw.nodes[name := draw.some_array(rng)].elements_m))
    pair = rng.choice(order, 2, replace=False)
    order[pair] = pair[::-1]
    draw.change_elements(name, order)


def shift_channel(draw, rng, turn_deg=None):
    gains = np.ones(len(draw.nodes[name := draw.some_array(rng)].elements_m), complex)
    gains[rng.integers(len(gains))] = np.exp(1j * np.radians(turn_deg or rng.uniform(50, 140)))
    draw.change_elements(name, gains=gains)


def restart(draw, rng):
    count = len(draw.nodes[name := draw.some_array(rng)].elements_m)
    draw.change_elements(name, gains=np.exp(2j * np.pi * rng.random(count)))


def row_major(draw, rng, names=("B1",)):
    for name in names:
        count = len(draw.nodes[name].elements_m)
        draw.change_elements(name, np.arange(count).reshape(4, -1).T.ravel())


def mistype_spacing(draw, rng):
    built = rng.choice([rng.uniform(0.36, 0.44), rng.uniform(0.56, 0.62)])
    typed = 0.5 / built
    for each in draw.setup["apertures"].values():
        each["array"]["elements_m"] = (np.array(each["array"]["elements_m"]) * typed).tolist()


def other_unit(draw, rng):
    per_metre = rng.choice([100.0, 1000.0])
    tables = [(each, "position_m") for each in draw.anchors()]
    for table, key in tables + [
        (draw.setup["prior"], f"position_{end}_m") for end in ("min", "max")
    ]:
        table[key] = (per_metre * np.array(table[key])).tolist()


def compass_yaws(draw, rng):
    for each in draw.anchors():
        each["orientation_deg"][0] = (90 - each["orientation_deg"][0]) % 360


def exchange_anchors(draw, rng):
    first, second = rng.choice(draw.anchors(), 2, replace=False)
    for key in "position_m", "orientation_deg":
        first[key], second[key] = second[key], first[key]


def time_each_packet(draw, rng):
    def late(channel):
        cycles = (draw.frequencies_hz - draw.frequencies_hz.mean()) * rng.uniform(-1e-7, 1e-7)
        return channel * np.exp(-2j * np.pi * cycles)[:, None, None]

    draw.change_bins(late)


@dataclass(frozen=True)
class Case:
    """A layout, a mistake if any, and a pattern for the words that name the cause."""

    layout: Callable
    mistake: Callable | None = None
    words: str = "(?!)"

    def draw(self, rng):
        draw = self.layout(rng)
        if self.mistake:
            self.mistake(draw, rng)
        return draw


partial = functools.partial
line, two_circles = partial(bench, rows=1), partial(circles, count=2)
field = partial(circles, side_m=400.0, snr_db=20)
lab_room, bench_room = partial(lab, room=True), partial(bench, room=True)
flip = partial(shift_channel, turn_deg=180)
MISTAKES = {
    "swapped cables, line": Case(line, swap_cables, "seem to be swapped"),
    "flipped element, line": Case(line, flip, "sign flipped"),
    "shifted channel, line": Case(line, shift_channel, "channel phase"),
    "restart, line": Case(line, restart, "channel phase"),
    "transposed 4 x 2": Case(bench, partial(row_major, names=["base"]), "element order"),
    "FFT order": Case(bench, fft_order, "--fft-order"),
    "sub-band rotation": Case(bench, rotate_subband, "--phase-step"),
    "I and Q swapped": Case(bench, conjugate, "--conjugate"),
    "degrees as radians": Case(bench, degrees_as_radians, "degrees are taken for radians"),
    "garbage in null bins": Case(bench, fill_null_bins, "--drop-bins 0-5,32,59-63"),
    "zeros in null bins": Case(bench, partial(fill_null_bins, size=0.0)),
    "spacing, one link": Case(bench, mistype_spacing, "element spacing"),
    "compass, two circles": Case(two_circles, compass_yaws, "compass_deg"),
    "compass, three circles": Case(circles, compass_yaws, "compass_deg"),
    "exchanged anchors": Case(ranging, exchange_anchors, "are exchanged"),
    "cm or mm": Case(ranging, other_unit, "typed in [cm]m"),
    "packet timing": Case(access_points, time_each_packet, "--angles-only"),
    "lab: row-major agent": Case(lab, row_major, "element order"),
    "lab: all row-major": Case(
        lab, partial(row_major, names=["A1", "A2", "B1", "B2"]), "row by row"
    ),
    "lab: spacing": Case(lab, mistype_spacing, "element spacing"),
    "lab: compass": Case(lab, compass_yaws, "compass_deg"),
    "lab: conjugate": Case(lab, conjugate, "--conjugate"),
    "lab: restart": Case(lab, restart, "channel phase"),
    "room: flipped element": Case(lab_room, flip, "sign flipped"),
    "room: swapped cables": Case(lab_room, swap_cables, "seem to be swapped"),
    "room: conjugate": Case(lab_room, conjugate, "--conjugate"),
    "room: sub-band rotation": Case(bench_room, rotate_subband, "--phase-step"),
}
SOUND = {
    "line": Case(line),
    "4 x 2": Case(bench),
    "line, one tone": Case(
        partial(line, frequencies_hz=np.array([5.5e9])), None, "do not fix its position"
    ),
    "line, free height": Case(partial(line, pinned=False), None, "pin its height"),
    "two circles": Case(two_circles),
    "two circles, echo": Case(circles_with_echo, None, "too few entries"),
    "three circles, 400 m": Case(field),
    "three circles, no bounds": Case(circles_without_bounds, None, "position in z"),
    "pairs, one tone": Case(pairs_on_one_tone, None, "too few entries"),
    "ranging": Case(ranging),
    "access points": Case(access_points),
    "lab": Case(lab),
    "line, usual errors": Case(line, usual_errors),
    "4 x 2, usual errors": Case(bench, usual_errors),
    "line in a room": Case(partial(line, room=True)),
    "4 x 2 in a room": Case(bench_room),
    "circles in a room": Case(partial(circles, room=True)),
    "ranging in a room": Case(partial(ranging, room=True)),
    "access points in a room": Case(partial(access_points, room=True)),
    "lab in a room": Case(lab_room, usual_errors),
}
ACCUSATION = "seems? to|links fit if|phase step|far louder|steady magnitudes"


def words_of(result):
    return " ".join([*(each.reason or "" for each in result.apertures.values()), *result.notes])


def is_right(estimate, node):
    """Whether all that is given of a pose is within 4.5 standard deviations of the truth."""
    if estimate.position_m is None:
        return False
    spreads = np.sqrt(estimate.covariance.diagonal())
    if (np.abs(estimate.position_m - node.position_m) > 4.5 * spreads[:3] + 1e-9).any():
        return False
    if estimate.orientation_deg is None:
        return True
    return (
        np.trace(eq.rotation(node.orientation_deg).T @ eq.rotation(estimate.orientation_deg)) > 2.9
    )


def outcome(case, draw, result):
    """One of: named, misnamed, right, unchecked (wrong, with the note), flagged and silent."""
    words, estimates = words_of(result), result.apertures.items()
    accused = re.search(ACCUSATION, words)
    if re.search(case.words, words) and (case.mistake or not accused):
        return "named"
    if accused:
        return "misnamed"
    if result.ok and all(is_right(each, draw.nodes[name]) for name, each in estimates):
        return "right"
    if re.search("(Nothing|Only one link) cross-checks", words):
        return "unchecked"
    wrong = any(e.status == "ok" and not is_right(e, draw.nodes[name]) for name, e in estimates)
    return "silent" if wrong else "flagged"


def bartlett_fix_m(draw):
    """Where the circles' beamformer bearings cross, by least squares; x and y."""
    angles = np.radians(np.arange(0, 360, 0.01))
    directions = np.c_[np.cos(angles), np.sin(angles)]
    normals, offsets = [], []
    for (rx, _), channel in draw.channels.items():
        node = draw.nodes[rx]
        elements_m = (node.world_elements_m - node.position_m)[:, :2]
        beams = np.exp(-2j * np.pi * draw.frequencies_hz[0] / eq.C * directions @ elements_m.T)
        x, y = directions[np.abs(beams @ channel.ravel()).argmax()]
        normals.append([-y, x])
        offsets.append(node.position_m[:2] @ normals[-1])
    return np.linalg.lstsq(normals, offsets)[0]
