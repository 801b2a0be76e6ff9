"""Accuracy and safety of the coherent estimate, from the equations and on simulated radios.

python -m benchmarks.coherent [CASE ...] [--runs N] [--seed N]
"""

import argparse
import functools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

from hwsync.api.live import open_live
from hwsync.estimator.coherent.estimate import estimate_snapshot
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import flaws
from tests.support import phases as ph
from tests.support.closed_loop import close_loop
from tests.support.simulated import simulated_setup


def reference(rng, snr_db=10.0, vouched=False, spoil=lambda links, rng: links):
    nodes = ph.with_phases(eq.reference_nodes(), rng)
    return nodes, ph.estimate(nodes, spoil(ph.channels(nodes, rng, snr_db), rng), vouched=vouched)


def falling_snr(rng, **options):
    return reference(rng, rng.uniform(-15, 10), **options)


def layouts(rng):
    agents = {name: es.random_agent(rng) for name in ("B2", "B3")}
    nodes = ph.with_phases(eq.reference_nodes() | agents, rng)
    return nodes, ph.estimate(nodes, ph.channels(nodes, rng, rng.uniform(-15, 10)), vouched=True)


def room(rng, order=2, lowest_db=10.0):
    nodes = ph.with_phases(es.room_nodes(rng), rng)
    channel = functools.partial(eq.room_channel, order=order, factor=rng.uniform(0.2, 0.7))
    links = ph.channels(nodes, rng, rng.uniform(lowest_db, 10.0), channel)
    return nodes, ph.estimate(nodes, links, vouched=True, pattern="front")


def by_the_floor(rng):
    nodes = ph.with_phases(es.low_nodes(rng), rng)
    channel = functools.partial(eq.room_channel, factor=rng.uniform(0.1, 0.7))
    links = ph.channels(nodes, rng, 10.0, channel)
    return nodes, ph.estimate(nodes, links, vouched=True, pattern="front", box_m=eq.ROOM_M)


def rough_elements(rng):
    nodes = ph.with_phases(eq.reference_nodes(), rng)
    links = flaws.element_errors(ph.channels(nodes, rng), rng, rng.uniform(0.5, 10))
    return nodes, ph.estimate(nodes, links, vouched=True)


def hall(rng):
    nodes, pairs, box_m = es.corridor(32, rng)
    nodes = ph.with_phases(nodes, rng, given=["N0"])
    return nodes, ph.estimate(nodes, ph.channels(nodes, rng, pairs=pairs), box_m=box_m)


def radios(rng, **simulation):
    """From IQ. Phase noise moves every phase, so the truth is that at the snapshot's instant."""
    nodes = ph.with_phases(eq.reference_nodes(), rng, given=())
    simulation["seed"] = int(rng.integers(2**31))
    capture = {"common_frequency_reference": True}
    setup = simulated_setup(nodes, capture=capture, simulation=simulation)
    with open_live(setup) as live:
        _, snapshot, truth = next(live.snapshots(1))
    for name, node in nodes.items():
        node.phase_offset_rad = truth[name].phase_offset_rad - truth["A1"].phase_offset_rad
    return nodes, estimate_snapshot(setup.model_copy(update={"simulation": None}), snapshot, rng)


def closed_loop(rng, **simulation):
    return close_loop(rng.uniform([-1, -1, -0.8], [0.5, 1, 0.8]), rng, **simulation)


# Vouching for the phases drops a test, so the cases that look for wrong integers do it.
CASES = {
    "reference": (reference, 300),
    **{
        f"reference{snr_db}dB": (functools.partial(reference, snr_db=snr_db, vouched=True), 100)
        for snr_db in (-5, -7, -9)
    },
    "falling-snr": (functools.partial(falling_snr, vouched=True), 1000),
    "layouts": (layouts, 300),
    "room": (room, 100),
    "room-3-reflections": (functools.partial(room, order=3, lowest_db=-5.0), 100),
    "room-by-the-floor": (by_the_floor, 100),
    "elements": (rough_elements, 200),
    "hall-32": (hall, 3),
    "random-links": (functools.partial(falling_snr, spoil=ph.turned_links), 300),
    "random-chains": (functools.partial(falling_snr, spoil=ph.turned_chains), 300),
    "radios": (radios, 50),
    "radios-phase-noise": (functools.partial(radios, impairments={"linewidth_hz": 100}), 30),
    "closed-loop": (closed_loop, 100),
    "closed-loop-16dB": (functools.partial(closed_loop, snr_db=16.0), 100),
}


def score(trials) -> Iterator[str]:
    """Lines of figures. A wrong integer moves a range by half a wavelength, or a phase by pi."""
    outcomes, ranges, phases, tails, sizes, wrong = Counter(), [], [], [], [], 0
    for nodes, result in trials:
        if not result.coherent:
            outcomes[re.search(r"\((.*?)\)", result.notes[-1])[1]] += 1
            continue
        outcomes["fixed"] += 1
        ranges.append(ph.range_errors_m(result, nodes))
        phases.append(ph.phase_errors_rad(result, nodes))
        wrong += bool(
            (np.abs(ranges[-1][0]) > ph.WAVELENGTH_M / 4).any()
            or (np.abs(phases[-1][0]) > np.pi / 2).any()
        )
        for name, estimate in result.apertures.items():
            if estimate.status == "ok" and estimate.covariance.any():
                error = es.Error.of(estimate, nodes[name])
                tails.append(chi2.sf(error.chi_squared(estimate.covariance), 7))
                sizes.append(error.sizes[0])
    yield f"{dict(outcomes)}; wrong integers in {wrong}"
    if not ranges:
        return
    for label, parts, scale in ("range (mm)", ranges, 1e3), ("phase (deg)", phases, 180 / np.pi):
        errors, spreads = np.hstack(parts) * scale
        yield (
            f"{label}: RMS error {ph.rms(errors):.3g}, worst {np.abs(errors).max():.3g};"
            f" RMS reported {ph.rms(spreads):.3g}; within twice the reported"
            f" {np.mean(np.abs(errors) < 2 * spreads):.1%}"
        )
    yield (
        f"position: RMS error {1e3 * ph.rms(sizes):.3g} mm;"
        f" truth in the 95% region {np.mean(np.array(tails) > 0.05):.1%}"
    )


def score_loops(loops) -> Iterator[str]:
    """Lines of figures on the share of the ideal power that reached the probe."""
    rows = [(k.focused, k.beam.gain, k.unsynchronised) for k in loops]
    labels = ("received", "predicted", "with the phase offsets left in")
    for label, shares in zip(labels, np.transpose(rows), strict=True):
        spread = f"mean {shares.mean():.2%}, worst {shares.min():.2%}"
        yield f"{label}: {spread}, {np.sum(shares < 0.98)} under 98%"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, help="instead of each case's own count")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for case in options.cases or CASES:
        make, runs = CASES[case]
        seeds = ([options.seed, run] for run in range(options.runs or runs))
        with threadpool_limits(1):
            trials = (make(np.random.default_rng(seed)) for seed in seeds)
            lines = (score_loops if case.startswith("closed-loop") else score)(trials)
            print(f"{case}:", *lines, sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
