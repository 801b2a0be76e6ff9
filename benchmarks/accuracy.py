"""Accuracy and honesty of the default method, on channels written from the equations.

python -m benchmarks.accuracy [CASE ...] [--runs N] [--seed N]
"""

import argparse
import functools
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

from hwsync.estimator.default import estimate_snapshot
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.antenna_files import load_setup
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import flaws

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
AGENT_PAIRS = [("A1", "B2"), ("A1", "B3"), ("A4", "B2"), ("A4", "B3"), ("B2", "B3")]


@dataclass
class Trial:
    """A snapshot with its truth; `bounds` and `blocked` where the case has them."""

    setup: Setup
    snapshot: Snapshot
    nodes: dict[str, eq.Node]
    bounds: dict = field(default_factory=dict)
    blocked: frozenset[str] | None = None


def free_space(nodes, rng, snr_db=10.0, channel=eq.plane_channel, pairs=None, **options):
    snapshot = es.snapshot_of(eq.noisy_channels(nodes, rng, snr_db, channel, pairs))
    bounds = es.bound(nodes, snr_db, pairs, **options)
    return Trial(es.setup_of(nodes, **options), snapshot, nodes, bounds)


def reference(rng, **options):
    return free_space(eq.reference_nodes(), rng, **options)


def layouts(rng, **options):
    """Agents anywhere at any orientation; one in five in gimbal lock, one in five at the wrap."""
    agents = {name: es.random_agent(rng) for name in ("B2", "B3")}
    for agent in agents.values():
        match rng.integers(5):
            case 0:
                agent.orientation_deg[1] = rng.choice([-90, 90])
            case 1:
                agent.orientation_deg[0] = 180
    return free_space(eq.reference_nodes() | agents, rng, **options)


def one_height(rng, pattern):
    return free_space(es.level_nodes(rng), rng, pattern=pattern)


def noise(rng):
    return reference(rng, snr_db=-200.0)


def hall(rng):
    nodes, pairs, box_m = es.corridor(32, rng)
    return free_space(nodes, rng, pairs=pairs, box_m=box_m)


def room(rng, order=2, pattern="isotropic"):
    nodes = es.room_nodes(rng)
    channels = eq.noisy_channels(nodes, rng, 10, functools.partial(eq.room_channel, order=order))
    return Trial(es.setup_of(nodes, pattern=pattern), es.snapshot_of(channels), nodes)


def obstructed(rng, direct, anywhere=False):
    """The reference scenario in the room, with one pair's direct path scaled by `direct`."""
    nodes = es.room_nodes(rng) if anywhere else eq.reference_nodes()
    pair = AGENT_PAIRS[rng.integers(len(AGENT_PAIRS))]
    channels = eq.noisy_channels(nodes, rng, 10, eq.room_channel)
    weakened = functools.partial(eq.room_channel, direct=direct)
    channels |= eq.noisy_channels(nodes, rng, 10, weakened, [pair, pair[::-1]])
    blocked = frozenset(() if direct else pair)
    return Trial(es.setup_of(nodes), es.snapshot_of(channels), nodes, blocked=blocked)


def by_the_floor(rng):
    nodes = es.low_nodes(rng)
    channel = functools.partial(eq.room_channel, factor=rng.uniform(0.1, 0.7))
    channels = eq.noisy_channels(nodes, rng, 10, channel)
    setup = es.setup_of(nodes, pattern="front", box_m=eq.ROOM_M)
    return Trial(setup, es.snapshot_of(channels), nodes)


def flawed(rng, flaw, channel=eq.spherical_channel, **size):
    nodes = es.room_nodes(rng)
    channels = flaw(eq.noisy_channels(nodes, rng, 10, channel), rng, **size)
    return Trial(es.setup_of(nodes), es.snapshot_of(channels), nodes)


def surveyed(rng):
    nodes = es.room_nodes(rng)
    table = flaws.roughly_surveyed(eq.setup_table(nodes), rng)
    snapshot = es.snapshot_of(eq.noisy_channels(nodes, rng, 10, eq.spherical_channel))
    return Trial(Setup.model_validate(table), snapshot, {n: nodes[n] for n in ("B2", "B3")})


def small_room(rng, columns, rows, bandwidth_mhz, snr_db):
    """Arrays of any size on 32 bins. A line is level, or nothing would fix its roll."""
    frequencies_hz = eq.CARRIER_HZ + np.linspace(-0.5e6, 0.5e6, 32) * bandwidth_mhz
    nodes = es.room_nodes(rng)
    for node in nodes.values():
        node.elements_m = eq.grid(columns, rows)
        node.orientation_deg[1:] *= rows > 1
    table = eq.setup_table(nodes, pattern="front")
    for aperture in table["apertures"].values() if rows == 1 else ():
        aperture["level"] = True
    channel = functools.partial(eq.room_channel, frequencies_hz=frequencies_hz)
    snapshot = es.snapshot_of(eq.noisy_channels(nodes, rng, snr_db, channel), frequencies_hz)
    return Trial(Setup.model_validate(table), snapshot, nodes)


def recorded(case: str) -> Iterator[Trial]:
    name, _, variant = case.partition("-")
    setup = load_setup(DATA / name / "setup.toml")
    if variant == "alike":
        table = setup.model_dump(exclude_none=True) | {"antennas": {"lab": {}}}
        for aperture in table["apertures"].values():
            aperture["antenna"] = "lab"
        setup = Setup.model_validate(table)
    arrays = dict(np.load(DATA / name / "channels.npz"))
    frequencies_hz = arrays.pop("frequencies_hz")
    for number, truth in enumerate(json.loads((DATA / name / "truth.json").read_text())):
        channels = {
            tuple(key.split("_from_")): array[number] if array.ndim == 4 else array
            for key, array in arrays.items()
        }
        nodes = {
            name: eq.Node(**({"orientation_deg": [0, 0, 0]} | state))
            for name, state in truth.items()
        }
        yield Trial(setup, es.snapshot_of(channels, frequencies_hz), nodes)


SIMULATED: dict[str, tuple[Callable[[np.random.Generator], Trial], int]] = {
    "reference": (reference, 1000),
    "reference-15dB": (functools.partial(reference, snr_db=-15.0), 1000),
    "reference-20dB": (functools.partial(reference, snr_db=-20.0), 200),
    "reference-spherical": (functools.partial(reference, channel=eq.spherical_channel), 1000),
    "layouts": (layouts, 1000),
    "layouts-spherical": (functools.partial(layouts, channel=eq.spherical_channel), 1000),
    "one-height-front": (functools.partial(one_height, pattern="front"), 200),
    "one-height-isotropic": (functools.partial(one_height, pattern="isotropic"), 200),
    "noise": (noise, 100),
    "hall-32": (hall, 20),
    "room": (room, 200),
    "room-3-reflections": (functools.partial(room, order=3, pattern="front"), 100),
    "room-blocked": (functools.partial(obstructed, direct=0.0), 100),
    "room-blocked-anywhere": (functools.partial(obstructed, direct=0.0, anywhere=True), 100),
    "room-weak-direct": (functools.partial(obstructed, direct=0.25), 100),
    "room-by-the-floor": (by_the_floor, 100),
    **{
        name: (functools.partial(flawed, flaw=flaw, **options), 200)
        for name, flaw, options in (
            ("elements-2deg", flaws.element_errors, {"phase_deg": 2}),
            ("elements-10deg", flaws.element_errors, {"phase_deg": 10}),
            ("elements-room", flaws.element_errors, {"phase_deg": 5, "channel": eq.room_channel}),
            ("element-delays", flaws.element_delays, {}),
            ("ripple", flaws.ripple, {}),
            ("jitter", flaws.jitter, {}),
            ("pair-delays", flaws.pair_delays, {}),
            ("coupling", flaws.coupling, {}),
        )
    },
    "survey": (surveyed, 200),
    **{
        f"room-{columns}x{rows}-{mhz}MHz-{snr_db}dB": (
            functools.partial(
                small_room, columns=columns, rows=rows, bandwidth_mhz=mhz, snr_db=snr_db
            ),
            40,
        )
        for columns, rows in ((2, 2), (4, 1), (4, 2), (4, 4))
        for mhz in (16, 50, 160, 500)
        for snr_db in (20, 0)
    },
}
RECORDED = (
    "raytraced_room",
    "dipole_lab",
    "dipole_lab-alike",
    "wifi_robot",
    "wifi_weak",
    "wifi_walls",
)


def score(trials: Iterator[Trial]) -> Iterator[str]:
    """Lines of figures. Nothing is dropped: an estimate that is not reported counts as infinite."""
    statuses, sizes, spreads, limits, tails, seconds, named = ([] for _ in range(7))
    for number, trial in enumerate(trials):
        start = time.process_time()
        result = estimate_snapshot(trial.setup, trial.snapshot, np.random.default_rng(number))
        seconds.append(time.process_time() - start)
        if trial.blocked is not None:
            found = {frozenset((k.rx, k.tx)) for k in result.links if k.state == "blocked"}
            named.append(found == ({trial.blocked} if trial.blocked else set()))
        for name, estimate in result.apertures.items():
            if name not in trial.nodes:
                continue
            error = es.Error.of(estimate, trial.nodes[name])
            unknowns = (np.diagonal(estimate.covariance) > 0).sum()
            spreads.append(es.spreads(estimate.covariance)[0])
            statuses.append(estimate.status)
            sizes.append(np.nan_to_num(error.sizes, nan=np.inf))
            tails.append(chi2.sf(error.chi_squared(estimate.covariance), unknowns))
            if trial.bounds:
                limits.append(es.spreads(trial.bounds[name].covariance))
    ok, errors = np.array(statuses) == "ok", np.array(sizes) * [1e3, 1, 1e12]
    yield f"{len(seconds)} snapshots, {np.median(seconds):.3f} s each; {dict(Counter(statuses))}"
    yield f"median error {_triple(np.median(errors, axis=0))}; mean {errors[:, 0].mean():.3g} mm"
    yield f"within 0.3 m: {(errors[:, 0] < 300).sum()} of {len(errors)}"
    if not ok.any():
        return
    ratio = 1e3 * np.median(np.array(spreads)[ok]) / np.median(errors[ok, 0])
    yield f"uncertainty / error, of ok: {ratio:.2f}"
    yield f"worst ok {_triple(errors[ok].max(axis=0))}"
    yield f"truth in the 95% region: {np.mean(np.array(tails)[ok] > 0.05):.1%} of ok"
    if limits:
        ratios = np.array(sizes) / limits
        yield f"RMS error / bound, of ok {np.sqrt(np.mean(ratios[ok] ** 2, axis=0)).round(3)}"
        yield f"worst ok error / bound {ratios[ok].max(axis=0).round(2)}"
    if named:
        yield f"exactly the blocked links named: {np.mean(named):.1%}"


def _triple(values: np.ndarray) -> str:
    return "{:.3g} mm, {:.3g} deg, {:.3g} ps".format(*values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join([*SIMULATED, *RECORDED]))
    parser.add_argument("--runs", type=int, help="instead of each case's own count")
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    for case in options.cases or [*SIMULATED, *RECORDED]:
        if case in SIMULATED:
            make, runs = SIMULATED[case]
            seeds = ([options.seed, run] for run in range(options.runs or runs))
            trials = (make(np.random.default_rng(seed)) for seed in seeds)
        elif (DATA / case.partition("-")[0]).is_dir():
            trials = recorded(case)
        else:
            print(f"{case}: skipped, {DATA / case} is absent")
            continue
        with threadpool_limits(1):
            print(f"{case}:", *score(trials), sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
