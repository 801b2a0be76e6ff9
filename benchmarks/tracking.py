"""Tracking against single snapshots, and pooling against its bound, on channels from the equations.

python -m benchmarks.tracking [CASE ...] [--runs N] [--seed N]
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from hwsync.estimator.default import estimate_snapshot
from hwsync.estimator.tracking.pooling import pool_snapshots
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import journeys as jo

INTERVAL_S = 0.05
COLD_EVERY = 8  # snapshots, for the single-snapshot figures
JUMP_AT = 20
LINE = {"speed_m_per_s": 0.1}
CURVE = {"speed_m_per_s": 0.1, "radius_m": 0.5, "turn_deg_per_s": 10.0}
WALK = {"speed_m_per_s": 1.0, "radius_m": 0.5, "turn_deg_per_s": 40.0}


@dataclass(frozen=True)
class Case:
    """A kind of journey. By default the reference scenario, with spherical waves in free space."""

    snr_db: float
    motion: dict = field(default_factory=dict)
    snapshots: int = 200
    runs: int = 4
    channel: Callable = eq.spherical_channel
    anywhere: bool = False  # agents stand elsewhere in every run
    lost: float = 0.0  # share of links missing, after the first two snapshots
    uneven: bool = False  # exponentially distributed intervals
    wander_s: float = 0.0  # RMS step of the clocks' random walk
    jump_m: float = 0.0

    def draw(self, rng):
        """The setup, the snapshots, and the truth at each of them."""
        nodes = eq.reference_nodes()
        if self.anywhere:
            nodes |= {
                name: _agent_apart(rng, nodes, side)
                for name, side in zip(jo.AGENTS, (-1, 1), strict=True)
            }
        at, drifting = jo.journey(nodes, rng, **self.motion), "drift" in self.motion
        steps = rng.exponential(size=self.snapshots) if self.uneven else np.ones(self.snapshots)
        walks_s = self.wander_s * rng.standard_normal((self.snapshots, 2)).cumsum(axis=0)
        snapshots, truths = [], []
        for number, time_s in enumerate(INTERVAL_S * (steps.cumsum() - steps[0])):
            now = at(time_s)
            for name, walk_s in zip(jo.AGENTS, walks_s[number], strict=True):
                now[name] = jo.moved(now[name], clock_s=walk_s)
            if number >= JUMP_AT:
                now["B2"] = jo.moved(now["B2"], self.jump_m * np.array([-0.6, 0.64, 0.48]))
            pairs = [p for p in itertools.permutations(nodes, 2) if set(p) & set(jo.AGENTS)]
            pairs = [pair for pair in pairs if number < 2 or rng.random() >= self.lost]
            snapshots.append(
                jo.snapshot_at(now, time_s, rng, self.snr_db, self.channel, pairs, drifting)
            )
            truths.append(now)
        setup = es.setup_of(nodes, **({"clock_limit_s": 1e-3} if drifting else {}))
        return setup, snapshots, truths


def _agent_apart(rng, nodes, side):
    """An agent in one half of the room, with a metre of space from the anchors."""
    while True:
        agent = es.facing_agent(rng)
        apart_m = [np.linalg.norm(agent.position_m - nodes[n].position_m) for n in ("A1", "A4")]
        if side * agent.position_m[1] > 0.5 and min(apart_m) > 1.5:
            return agent


ROOM = {"channel": eq.room_channel, "anywhere": True}
TRACKED = {
    "line": Case(-10, LINE),
    "curve": Case(-10, CURVE),
    "curve-anywhere": Case(-10, CURVE, anywhere=True),
    "curve-uneven": Case(-10, CURVE, uneven=True),
    "curve-half-lost": Case(-10, CURVE, lost=0.5),
    "still": Case(-10),
    "walker": Case(10, WALK),
    "clocks": Case(10, {"drift": 2e-6}, wander_s=1e-11),
    "jump": Case(-10, LINE, snapshots=JUMP_AT + 10, runs=20, jump_m=1.0),
    "room": Case(10, CURVE, snapshots=24, **ROOM),
    "room-still": Case(10, snapshots=24, **ROOM),
    "room-faint": Case(-10, CURVE, snapshots=64, **ROOM),
}
POOLED = {
    "pool": Case(10, snapshots=100, runs=25),
    "pool-faint": Case(-10, snapshots=100, runs=25),
    "pool-plane": Case(10, snapshots=100, runs=25, channel=eq.plane_channel),
    "pool-clocks": Case(10, {"drift": 2e-6}, snapshots=100, runs=25),
    "pool-room": Case(0, snapshots=16, runs=10, **ROOM),
}


def tracked(case: Case, generators: list[np.random.Generator]) -> Iterator[str]:
    """Lines of figures, over all snapshots from the first on. Times are the process's CPU time."""
    results, singles, truths, seconds = [], [], [], np.zeros(2)
    for rng in generators:
        setup, snapshots, nodes = case.draw(rng)
        estimate_snapshot(setup, snapshots[0], rng)  # compiles, and fills caches
        start = time.process_time()
        results.append(jo.track(setup, snapshots))
        middle = time.process_time()
        singles += [estimate_snapshot(setup, s, rng) for s in snapshots[::COLD_EVERY]]
        seconds += middle - start, time.process_time() - middle
        truths.append(nodes)
    track = jo.Score.of(*(list(itertools.chain(*runs)) for runs in (results, truths)))
    alone = jo.Score.of(singles, [now for nodes in truths for now in nodes[::COLD_EVERY]])
    for name, score in ("tracked", track), ("single", alone):
        yield f"{name}: {_summary(score)}"
    yield f"RMSE ratio {(track.rms / alone.rms).round(2)}"
    each_ms = 1e3 * seconds / [len(track.ok), len(alone.ok)]
    yield "cost {:.1f} ms against {:.1f} ms, ratio {:.2f}".format(*each_ms, np.divide(*each_ms))
    noted = np.array([["jumped" in " ".join(r.notes) for r in run] for run in results])
    if case.jump_m:
        errors_m = track.sizes[:, 0, 0].reshape(noted.shape)[:, JUMP_AT : JUMP_AT + 3]
        yield f"jump noted at once in {noted[:, JUMP_AT].sum()} of {len(noted)} runs"
        yield f"worst error from the jump on {(1e3 * errors_m.max(axis=0)).round(1)} mm"
        noted[:, JUMP_AT] = False
    yield f"false jumps {noted.sum()}"


def pooled(case: Case, generators: list[np.random.Generator]) -> Iterator[str]:
    """Lines of figures. The pooled bound is one snapshot's over the root of their number."""
    results, truths, limits = [], [], []
    for rng in generators:
        setup, snapshots, nodes = case.draw(rng)
        results.append(pool_snapshots(setup, snapshots, rng))
        clocks_s = {n: np.mean([now[n].clock_offset_s for now in nodes]) for n in jo.AGENTS}
        truths.append({n: replace(nodes[0][n], clock_offset_s=clocks_s[n]) for n in jo.AGENTS})
        bounds = es.bound(nodes[0], case.snr_db)
        limits.append([es.spreads(bounds[n].covariance) / case.snapshots**0.5 for n in jo.AGENTS])
    score = jo.Score.of(results, truths)
    yield _summary(score)
    ratios = np.sqrt(np.mean((score.sizes / limits) ** 2, axis=(0, 1)))
    yield f"RMS error / pooled bound {ratios.round(2)}"


def _summary(score: jo.Score) -> str:
    return (
        "RMSE {:.3g} mm, {:.3g} deg, {:.3g} ps".format(*score.rms * [1e3, 1, 1e12])
        + f"; {score.ok.mean():.1%} ok; truth in the 95% region {score.coverage:.1%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(TRACKED | POOLED))
    parser.add_argument("--runs", type=int, help="instead of each case's own count")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.cases or TRACKED | POOLED:
        case, measure = (TRACKED[name], tracked) if name in TRACKED else (POOLED[name], pooled)
        seeds = [[options.seed, run, *name.encode()] for run in range(options.runs or case.runs)]
        with threadpool_limits(1):
            lines = list(measure(case, [np.random.default_rng(seed) for seed in seeds]))
        print(f"{name}:", *lines, sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
