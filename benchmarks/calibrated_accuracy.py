"""Pose and clock errors from raw IQ, through flawed radios that are calibrated from captures alone.

python -m benchmarks.calibrated_accuracy [--runs N] [SCENARIO ...]

Each run draws new chains (+-3 dB, any phase, +-2 ns), noise and clocks.
"""

import argparse

import numpy as np

from hwsync.api.live import open_live
from hwsync.estimator.default import estimate_snapshot
from hwsync.model.geometry import rotation_from_degrees, turn_between
from hwsync.model.setup import Setup
from tests.support import equations, simulated

SCENARIOS = {
    "locked": {"capture": {"common_frequency_reference": True}},
    "free-running": {},
    "switched": {"pilots": {"sub_bands": 5}, "radio": {"switch": simulated.FOUR_WAY_SWITCH}},
}


def scenario(name, seed):
    """The reference scenario. Free agents' clocks are up to 1 ms and 2 ppm off."""
    rng, nodes = np.random.default_rng(seed), equations.reference_nodes()
    truth = {
        agent: {"clock_offset_s": rng.uniform(-1e-3, 1e-3), "clock_drift_ppm": rng.uniform(-2, 2)}
        for agent, node in nodes.items()
        if not node.known and name != "locked"
    }
    table = simulated.simulated_table(
        nodes, truth=truth, simulation={"seed": seed}, **SCENARIOS[name]
    )
    table["prior"] |= {"clock_offset_min_s": -2e-3, "clock_offset_max_s": 2e-3}
    return nodes, Setup.model_validate(table)


def errors(name, seed):
    """For each agent: whether it is ok, and its errors in mm, deg and ps."""
    setup = scenario(name, seed)[1]
    with open_live(setup) as live:
        ((_, snapshot, truth),) = live.snapshots(1)
    blind = setup.model_copy(update={"simulation": None})
    for agent, found in estimate_snapshot(
        blind, snapshot, np.random.default_rng(seed)
    ).apertures.items():
        turn = turn_between(
            truth[agent].world_from_array, rotation_from_degrees(found.orientation_deg)
        )
        yield (
            found.status == "ok",
            1e3 * np.linalg.norm(found.position_m - truth[agent].position_m),
            np.degrees(np.linalg.norm(turn)),
            1e12 * (found.clock_offset_s - truth[agent].clock_offset_s),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("scenarios", nargs="*", help=f"out of {', '.join(SCENARIOS)}")
    arguments = parser.parse_args()
    print("scenario            ok  RMSE mm  RMSE deg  RMSE ps")
    for name in arguments.scenarios or SCENARIOS:
        rows = np.array([row for seed in range(arguments.runs) for row in errors(name, seed)])
        mm, deg, ps = np.sqrt(np.mean(rows[:, 1:] ** 2, axis=0))
        ok = f"{rows[:, 0].sum():.0f}/{len(rows)}"
        print(f"{name:14} {ok:>7} {mm:8.2f} {deg:9.3f} {ps:8.2f}", flush=True)


if __name__ == "__main__":
    main()
