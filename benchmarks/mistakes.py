"""How often the usual mistakes are named, and how often sound input is accused.

python -m benchmarks.mistakes [mistakes|sound|bearings|files|cost ...] [--runs N] [--seed N]
"""

import argparse
import json
import logging
import re
import tempfile
import time
import zlib
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.io import savemat
from threadpoolctl import threadpool_limits

import hwsync
from hwsync.estimator import default
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import mistakes as mk

OUTCOMES = "named", "right", "unchecked", "flagged", "misnamed", "silent"


def generators(name, options):
    key = zlib.crc32(name.encode())
    return (np.random.default_rng([options.seed, key, run]) for run in range(options.runs))


def tally(cases, options):
    print(f"{'':28}" + "".join(f"{word:>10}" for word in OUTCOMES))
    total = Counter()
    for name, case in cases.items():
        if not re.search(options.only, name):
            continue
        counts = Counter()
        for run, rng in enumerate(generators(name, options)):
            draw = case.draw(rng)
            result = draw.estimate()
            counts[found := mk.outcome(case, draw, result)] += 1
            if found in options.show:
                print(f"  {run} {found}: {mk.words_of(result)}")
        print(f"{name:28}" + "".join(f"{counts[word]:10}" for word in OUTCOMES), flush=True)
        total += counts
    return total


def mistakes(options):
    tally(mk.MISTAKES, options)


def sound(options):
    total = tally(mk.SOUND, options)
    print(f"accused: {total['misnamed']} of {total.total()}")


def bearings(options):
    errors_m, scores = [], []
    for rng in generators("bearings", options):
        draw = mk.field(rng)
        fixes_m = draw.estimate().apertures["fox"].position_m[:2], mk.bartlett_fix_m(draw)
        errors_m.append(np.linalg.norm(fixes_m - draw.nodes["fox"].position_m[:2], axis=1))
        draw = mk.SOUND["line, one tone"].draw(rng)
        (link,), (x, y, _) = draw.estimate().links, draw.nodes["probe"].position_m
        if link.arrival_deg is not None:
            error_deg = link.arrival_deg[0] - np.degrees(np.arctan2(y, x))
            scores.append(abs(error_deg) / link.arrival_std_deg[0])
    own_m, crossed_m = np.sqrt(np.mean(np.square(errors_m), axis=0))
    print(f"three circles, 400 m: {own_m:.2f} m RMS; crossed beamformer bearings {crossed_m:.2f} m")
    covered = np.mean(np.less(scores, 1.96))
    print(f"a lone line: {len(scores)} of {options.runs} bearings, {covered:.0%} within 1.96 std")


def files(options):
    counts = Counter()
    for rng in generators("files", options):
        with tempfile.TemporaryDirectory() as folder:
            counts.update(kind for kind, right in _imports(Path(folder), rng) if right)
    print(", ".join(f"{kind}: {count} of {options.runs}" for kind, count in counts.items()))


def _imports(folder, rng):
    """Each kind of file, and whether it gave the right answer or named its fault."""
    draw = mk.line(rng)
    channel, probe = draw.channels["base", "probe"], draw.nodes["probe"]

    def imported(source, **options):
        hwsync.import_channels(source, draw.setup, folder / "s.h5", force=True, **options)
        return hwsync.estimate(folder / "s.h5")[0]

    savemat(folder / "struct.mat", {"data": draw.arrays()})
    yield "MATLAB struct", mk.is_right(imported(folder / "struct.mat").apertures["probe"], probe)

    paths = [folder / f"element{element}.csv" for element in range(4)]
    for path, s in zip(paths, channel[..., 0].T, strict=True):
        rows = np.c_[draw.frequencies_hz, 20 * np.log10(abs(s)), np.angle(s, deg=True)]
        np.savetxt(path, rows, delimiter=",", header="Freq(Hz),S21(DB),S21(DEG)", comments="")
    result = imported(paths, ports={"base": [2], "probe": [1]}, scan=["base"])
    yield "analyser CSV", mk.is_right(result.apertures["probe"], probe)

    waves = rng.standard_normal((4096, 5, 2)) @ [1, 1j]
    response = eq.spherical_channel(draw.nodes["base"], probe, np.array([5.5e9])).ravel()
    (waves[:, :1] * response + 0.3 * waves[:, 1:]).astype("<c8").tofile(folder / "a.sigmf-data")
    facts = {"datatype": "cf32_le", "sample_rate": 2.4e6, "num_channels": 4, "version": "1.0.0"}
    meta = {
        "global": {f"core:{key}": value for key, value in facts.items()},
        "captures": [{"core:sample_start": 0, "core:frequency": 5.5e9}],
        "annotations": [],
    }
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    (link,), (x, y, _) = imported(folder / "a.sigmf-meta").links, probe.position_m
    error_deg = link.arrival_deg[0] - np.degrees(np.arctan2(y, x))
    yield "SigMF bearing", abs(error_deg) < 4.5 * link.arrival_std_deg[0]

    np.savez(folder / "bins.npz", **draw.arrays() | {"frequencies_hz": 1.25e6 * np.arange(1, 65)})
    try:
        imported(folder / "bins.npz")
    except hwsync.InputError as error:
        yield "baseband bins", "offsets from the carrier" in str(error)


def cost(options):
    """The diagnosis's share of an estimate's CPU time."""
    diagnosed, spent = default.diagnosed, []

    def timed(*arguments):
        start = time.process_time()
        result = diagnosed(*arguments)
        spent.append(time.process_time() - start)
        return result

    def network(rng, count):
        nodes, pairs, box_m = es.corridor(count, rng)
        channels = eq.noisy_channels(nodes, rng, pairs=pairs)
        return mk.Draw(nodes, eq.setup_table(nodes, box_m=box_m), eq.FREQUENCIES_HZ, channels)

    cases = {name: mk.SOUND[name] for name in ("4 x 2", "lab", "4 x 2 in a room", "lab in a room")}
    cases["lab: compass"] = mk.MISTAKES["lab: compass"]
    for count in 100, 1000:
        cases[f"{count} apertures, one flip"] = mk.Case(lambda r, n=count: network(r, n), mk.flip)
    mk.lab(np.random.default_rng(0)).estimate()
    with mock.patch.object(default, "diagnosed", timed):
        for name, case in cases.items():
            runs = list(generators(name, options))[: 1 if "apertures" in name else None]
            whole = 0.0
            for draw in map(case.draw, runs):
                start = time.process_time()
                draw.estimate()
                whole += time.process_time() - start
            print(f"{name:28}{1e3 * np.mean(spent):8.1f} ms{sum(spent) / whole:8.1%}", flush=True)
            spent.clear()


def main():
    parts = {part.__name__: part for part in (mistakes, sound, bearings, files, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the cases' names")
    parser.add_argument("--show", nargs="*", default=[], choices=OUTCOMES, help="print these")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
