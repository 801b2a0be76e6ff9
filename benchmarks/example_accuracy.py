"""The accuracy to expect of each example setup, in a room and with real antennas.

python -m benchmarks.example_accuracy [--runs N] [--seed N] [EXAMPLE ...]

Simulated radios with each example's timing, band, switch and cabled reference. The arrays are
full-wave dipoles with build errors, at 20 dB in a room of 6 x 6 x 3 m whose walls reflect half the
amplitude. In each run the agent stands elsewhere, and one snapshot is estimated.
"""

import argparse
import copy
import logging
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

import hwsync
from hwsync.model.geometry import rotation_from_degrees
from hwsync.recordings.snapshot_file import SnapshotReader

EXAMPLES = Path(__file__).parents[1] / "examples"
WORLD = {
    "snr_db": 20.0,
    "room": {"min_m": [-3.0, -3.0, -1.5], "max_m": [3.0, 3.0, 1.5], "reflection_factor": 0.5},
    "antenna": {"built_in": "dipoles"},
    "walk": {},
    "truth": {"B2": {"position_m": [0.5, -1.6, -0.4], "orientation_deg": [120.0, -15.0, 12.0]}},
}
THIRD_ANCHOR = {"position_m": [2.2, 1.0, 0.9], "orientation_deg": [-150.0, 15.0, 0.0]}
# What the estimator is told of the antennas, and whether there is a third anchor.
VARIANTS = {
    "as it is": (None, False),
    "with patterns": ({"built_in": "dipoles"}, False),
    "and a third anchor": ({"built_in": "dipoles"}, True),
}


def simulated(name, design, third_anchor):
    table = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    del table["reference"]["connect"]
    if third_anchor:
        table["apertures"]["A3"] = copy.deepcopy(table["apertures"]["A4"]) | THIRD_ANCHOR
    for aperture in table["apertures"].values():
        radio, options = aperture["radio"], aperture["radio"]["options"]
        triggered = options.get("model") == "ad9081" and options.get("triggered", True)
        timing = "timestamps" if radio["driver"] == "soapy" else "trigger" if triggered else "none"
        radio |= {"driver": "sim", "options": {"timing": timing}}
        if design is not None:
            aperture["antenna"] = "panel"
    return (
        table | {"simulation": WORLD} | ({} if design is None else {"antennas": {"panel": design}})
    )


def errors(setup, seed, folder):
    """In position (m) and orientation (deg), infinite without an answer; and whether it is ok."""
    raw = hwsync.capture(setup, folder / "raw.h5", seed=seed, force=True)
    snapshots = hwsync.calibrate(raw, folder / "snapshots.h5", force=True)
    found = hwsync.estimate(snapshots)[0].apertures["B2"]
    with SnapshotReader(snapshots) as reader:
        truth = reader.truth(0)["B2"]
    metres = degrees = np.inf
    if found.position_m is not None:
        metres = np.linalg.norm(found.position_m - truth.position_m)
    if found.orientation_deg is not None:
        turn = truth.world_from_array.T @ rotation_from_degrees(found.orientation_deg)
        degrees = np.degrees(Rotation.from_matrix(turn).magnitude())
    return *np.nan_to_num([metres, degrees], nan=np.inf, posinf=np.inf), found.status == "ok"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", metavar="EXAMPLE")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1000, help="of the first run")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| example | variant | ok | median | 80th percentile | worst `ok` |")
    with tempfile.TemporaryDirectory() as scratch:
        folder, setup = Path(scratch), Path(scratch, "lab.toml")
        for name in arguments.examples or sorted(path.stem for path in EXAMPLES.glob("*.toml")):
            for variant, choices in VARIANTS.items():
                setup.write_text(tomli_w.dumps(simulated(name, *choices)), encoding="utf-8")
                seeds = range(arguments.seed, arguments.seed + arguments.runs)
                rows = np.array([errors(setup, seed, folder) for seed in seeds])
                ok = rows[:, 2] > 0
                cells = [
                    "{:.2f} m, {:.0f} deg".format(*each)
                    for each in np.quantile(rows[:, :2], [0.5, 0.8], axis=0, method="inverted_cdf")
                ]
                worst = f"{rows[ok, 0].max():.2g} m" if ok.any() else "none"
                cells = [name, variant, f"{ok.sum()} of {len(ok)}", *cells, worst]
                print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
