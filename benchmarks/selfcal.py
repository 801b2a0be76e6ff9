"""Accuracy and honesty after self-calibration, on channels written from the equations.

python -m benchmarks.selfcal [CASE ...] [--runs N] [--seed N]
"""

import argparse
import functools
import json
import tempfile
import time
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import chi2

import hwsync
from hwsync.model.geometry import degrees_from_rotation
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.support import antennas as an
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import walks

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WALK, LATER = 20, 12


@dataclass
class Score:
    """One row for each estimate: its errors (m, deg), its spread (m), ok, and covered."""

    rows: np.ndarray

    def __str__(self) -> str:
        position_m, angle_deg, spread_m = np.median(self.rows[:, :3], axis=0)
        ok = self.rows[:, 3] > 0
        return (
            f"median {1e3 * position_m:.1f} mm, {angle_deg:.2f} deg, reported"
            f" {1e3 * spread_m:.1f} mm; {ok.mean():.0%} ok; truth in the 95% region:"
            f" {self.rows[ok, 4].sum() / max(ok.sum(), 1):.0%} of {ok.sum()}"
        )


Lines = Iterator[tuple[str, Score | str]]


def scored(estimates, truths) -> Score:
    """Nothing is dropped: an estimate that is not reported counts as infinite."""
    rows = []
    for estimate, nodes in zip(estimates, truths, strict=True):
        for name, aperture in estimate.apertures.items():
            if nodes[name].known:  # an anchor is listed for its phase offset alone
                continue
            error, covariance = es.Error.of(aperture, nodes[name]), aperture.covariance
            unknowns = (np.isfinite(error.vector) & (np.diagonal(covariance) > 0)).sum()
            ok = aperture.status == "ok"
            inside = ok and chi2.sf(error.chi_squared(covariance), unknowns) > 0.05
            sizes = np.nan_to_num(error.sizes[:2], nan=np.inf)
            rows.append([*sizes, es.spreads(covariance)[0], ok, inside])
    return Score(np.array(rows))


def dipole_lab(rng, folder, patterns=False) -> Lines:
    """The model is learnt, without truth, from the 24 snapshots that are then estimated."""
    table = tomllib.loads((DATA / "dipole_lab/setup.toml").read_text())
    table["antennas"] = {
        "lab": {"patterns": str(DATA / "dipole_lab/design_patterns.npz")} if patterns else {}
    }
    for aperture in table["apertures"].values():
        aperture["antenna"] = "lab"
    channels = dict(np.load(DATA / "dipole_lab/channels.npz"))
    truths = json.loads((DATA / "dipole_lab/truth.json").read_text())
    truths = [{name: eq.Node(**state) for name, state in each.items()} for each in truths]
    for label, model in ("before", None), ("after", hwsync.selfcal(channels, setup=table)):
        yield label, scored(hwsync.estimate(channels, setup=table, model=model), truths)


def hfss_patch(rng, folder) -> Lines:
    table = tomllib.loads((DATA / "hfss_patch/setup.toml").read_text())
    patch = {"patterns": str(DATA / "hfss_patch/eep.txt"), "boresight": "+z", "up": "+y"}
    table["antennas"], table["apertures"]["locator"]["antenna"] = {"patch": patch}, "patch"
    estimates = hwsync.estimate(dict(np.load(DATA / "hfss_patch/channels.npz")), setup=table)
    truths = [
        t["tag"]["azimuth_deg"] for t in json.loads((DATA / "hfss_patch/truth.json").read_text())
    ]
    found = [each.links[0].arrival_deg for each in estimates]
    errors = np.abs([np.inf if f is None else f[0] - t for f, t in zip(found, truths, strict=True)])
    statuses = [each.apertures["tag"].status for each in estimates]
    counts = {status: statuses.count(status) for status in set(statuses)}
    yield "azimuth", f"median {np.median(errors):.3f} deg, worst {errors.max():.2f}; {counts}"


def _walk(rng, folder, design, patterns, chains, snr_db):
    """The setup, later nodes as they are and as they are judged, and both sets of channels."""
    nodes, ideal_chains = eq.reference_nodes(), None
    if design:
        copies = rng.permutation(an.COPIES).tolist()
        nodes = an.with_antennas(nodes, design, chains_rng=rng if chains else None, copies=copies)
        data = (
            {"patterns": an.array(design).write_patterns(folder / "design.npz")} if patterns else {}
        )
        table, drawn = an.setup_table(nodes, data), {n: node.chains for n, node in nodes.items()}
    else:
        table = eq.setup_table(nodes, "front")
        drawn = ideal_chains = {name: an.random_chains(16, rng) for name in nodes}
        for aperture in table["apertures"].values():
            aperture["calibrated"] = False
    truths, channels = zip(
        *walks.walk(nodes, rng, WALK + LATER, snr_db, chains=ideal_chains), strict=True
    )
    judged = [walks.with_chain_clocks(each, drawn) for each in truths] if chains else truths
    return (
        table,
        truths[WALK:],
        judged[WALK:],
        walks.as_arrays(channels[:WALK]),
        walks.as_arrays(channels[WALK:]),
    )


def walk(rng, folder, design=None, patterns=False, chains=False, snr_db=20.0) -> Lines:
    table, _, truths, learnt, later = _walk(rng, folder, design, patterns, chains, snr_db)
    if not chains:
        yield "before", scored(hwsync.estimate(later, setup=table), truths)
    start = time.process_time()
    model = hwsync.selfcal(learnt, setup=table)
    seconds = time.process_time() - start
    estimates = hwsync.estimate(later, setup=table, model=model)
    yield "after", scored(estimates, truths)
    yield "learnt in", f"{seconds:.0f} s"


def closed_loop(rng, folder, design, patterns) -> Lines:
    """The weights are sent through the true chains and antennas, to a short dipole."""
    table, worlds, truths, learnt, later = _walk(rng, folder, design, patterns, True, 20.0)
    model = hwsync.selfcal(learnt, setup=table)
    estimates = hwsync.estimate(later, setup=table, model=model, coherent=True)
    yield "fixed", f"{sum(each.coherent for each in estimates)} of {len(estimates)}"
    yield "coherent", scored(estimates, truths)
    np.savez(folder / "later.npz", **later)
    hwsync.import_channels(folder / "later.npz", table, folder / "later.h5")
    shares, predicted = [], []
    for number, nodes in enumerate(worlds):
        target_m = np.mean([node.position_m for node in nodes.values()], axis=0) + rng.uniform(
            -0.3, 0.3, 3
        )
        try:
            beam = hwsync.beamform(folder / "later.h5", target_m, snapshot=number, model=model)
        except hwsync.InputError:
            shares.append(0.0)
        else:
            shares.append(walks.delivered(nodes, beam.weights, target_m))
            predicted.append(beam.gain)
    yield (
        "share of the ideal power",
        f"median {np.median(shares):.1%}, mean {np.mean(shares):.1%},"
        f" worst {min(shares):.1%}; predicted {np.median(predicted or [0]):.1%}",
    )


def raw_iq(rng, folder, ideal=False) -> Lines:
    """The demo's setup, with later snapshots from elsewhere on the walk."""
    table = tomllib.loads((Path(hwsync.__file__).parent / "api/walk.toml").read_text())
    simulation = table["simulation"]
    simulation |= {"seed": int(rng.integers(2**31)), "walk": {"snapshots": WALK + LATER}}
    if ideal:
        simulation["snr_db"] = 15.0
        del simulation["antenna"]
    hwsync.capture(hwsync.Setup.model_validate(table), folder / "raw.h5", snapshots=WALK + LATER)
    hwsync.calibrate(folder / "raw.h5", path := folder / "snapshots.h5")
    model = hwsync.selfcal(path, select=slice(WALK))
    estimates = hwsync.estimate(path, model=model, select=slice(WALK, None))
    with SnapshotReader(path) as reader:
        states = [reader.truth(number) for number in range(WALK, WALK + LATER)]
    # The simulator's clocks lack the chains' delays, so the clocks are not judged.
    truths = [
        {
            n: eq.Node(s.position_m, degrees_from_rotation(s.world_from_array), np.nan)
            for n, s in each.items()
        }
        for each in states
    ]
    yield "after", scored(estimates, truths)


def wide_array(rng, folder, **options) -> Lines:
    array = walks.WideArray(rng, **options)
    (known_m, learnt), (sources_m, later) = array.record(rng, 200), array.record(rng, 100)
    walks.write_poses(folder / "poses.csv", "tag", known_m)

    def arrays(channels):
        return {"frequencies_hz": [array.carrier_hz], "wide_from_tag": channels}

    surveyed, gains = array.setup_table(False), array.gains[:, None]
    model = hwsync.selfcal(arrays(learnt * gains), setup=surveyed, known=folder / "poses.csv")
    for label, estimates in (
        ("true calibration", hwsync.estimate(arrays(later), setup=array.setup_table(True))),
        ("selfcal", hwsync.estimate(arrays(later * gains), setup=surveyed, model=model)),
    ):
        yield (
            label,
            scored(estimates, [{"tag": eq.Node(at_m, [0, 0, 0], np.nan)} for at_m in sources_m]),
        )
    modes = np.array([array.posterior(channel) for channel in later])
    found = np.linalg.norm(modes[:, :3] - sources_m, axis=1) < array.MODE_M
    yield (
        "exact posterior",
        f"right mode {found.mean():.0%}; 99% in one mode {np.mean(modes[:, 3] > 0.99):.0%}",
    )


CASES = {
    "dipole-lab": dipole_lab,
    "dipole-lab-patterns": functools.partial(dipole_lab, patterns=True),
    "hfss-patch": hfss_patch,
    **{
        design + "-patterns" * patterns: functools.partial(walk, design=design, patterns=patterns)
        for design in an.DESIGNS
        for patterns in (False, True)
    },
    "chains": functools.partial(walk, chains=True, snr_db=15.0),
    "chains-raw-iq": functools.partial(raw_iq, ideal=True),
    "chains-raw-iq-dipoles": raw_iq,
    "wide-array": wide_array,
    "wide-array-scattered": functools.partial(wide_array, off_m=0.0, scatter_m=0.1),
    "closed-loop": functools.partial(closed_loop, design="yagi", patterns=False),
    "closed-loop-patterns": functools.partial(closed_loop, design="yagi", patterns=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=1, help="recordings for each simulated case")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for case in options.cases or CASES:
        if (stored := case.startswith(("dipole-lab", "hfss"))) and not DATA.is_dir():
            print(f"{case}: skipped, {DATA} is absent")
            continue
        pooled = {}
        for run in range(runs := 1 if stored else options.runs):
            print(f"{case}:")
            with tempfile.TemporaryDirectory() as folder:
                rng = np.random.default_rng([options.seed, run])
                for label, result in CASES[case](rng, Path(folder)):
                    print(f"    {label}: {result}", flush=True)
                    if isinstance(result, Score):
                        pooled.setdefault(label, []).append(result.rows)
        for label, rows in pooled.items() if runs > 1 else ():
            print(f"{case}, {runs} recordings, {label}: {Score(np.concatenate(rows))}", flush=True)


if __name__ == "__main__":
    main()
