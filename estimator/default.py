"""The default method: particle belief propagation on one factor graph, then Gauss-Newton steps."""

import functools

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import TO_SECONDS, States
from hwsync.estimator.diagnosis.diagnose import diagnosed
from hwsync.estimator.graph.sparse import Covariance
from hwsync.estimator.inference import Inference, Posterior
from hwsync.estimator.link_report import link_fits
from hwsync.estimator.stored import StoredModel
from hwsync.estimator.verdict import Verdict
from hwsync.model.array_model import ArrayModel
from hwsync.model.results import Iteration, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot


def estimate_snapshot(
    setup: Setup,
    snapshot: Snapshot,
    rng: np.random.Generator,
    beliefs: bool = False,
    model: ArrayModel | None = None,
) -> SnapshotEstimate:
    """Estimate every unknown of the setup from one snapshot alone.

    Args:
        beliefs: Give each aperture's particles too.
        model: From a self-calibration.
    """
    return report(analyse(setup, snapshot, rng, model), snapshot, beliefs)


def analyse(
    setup: Setup, snapshot: Snapshot, rng: np.random.Generator, model: ArrayModel | None = None
) -> Verdict:
    """Solve and judge one snapshot's graph."""
    stored = StoredModel(Scene.shared(setup), model)
    inference = Inference(stored.scene.with_clock_origins(snapshot), stored)
    return Verdict(inference.search(inference.observe(snapshot), rng), rng)


def report(verdict: Verdict, snapshot: Snapshot, beliefs: bool = False) -> SnapshotEstimate:
    """What the user gets."""
    scene, columns = verdict.scene, verdict.posterior.solution.problem.columns
    estimate = SnapshotEstimate(
        verdict.apertures(beliefs),
        link_fits(verdict, snapshot),
        snapshot.time_s,
        verdict.notes(),
        history=_history(verdict.posterior, verdict.covariances),
        cross_covariance=functools.partial(
            cross_covariance,
            verdict.normal,
            verdict.posterior.solution.problem.size,
            dict(zip(scene.names, columns, strict=True)),
        ),
    )
    return diagnosed(estimate, verdict, snapshot)


def cross_covariance(
    normal: Covariance, size: int, columns: dict[str, np.ndarray], first: str, second: str
) -> np.ndarray:
    """The block of the inverse Hessian between two apertures, in the units of results."""
    unit = (np.arange(size)[:, None] == columns[second]).astype(float)
    block = np.pad(normal.solve(unit), ((0, 1), (0, 0)))[columns[first]]
    return block * np.outer(TO_SECONDS, TO_SECONDS)


def _history(posterior: Posterior, covariances: np.ndarray) -> tuple[Iteration, ...]:
    """The beliefs after each sweep of messages, and the final estimate."""
    scene, stages, values = posterior.scene, [], []
    for beliefs in posterior.search.sweeps if posterior.search else ():
        if which := [aperture for aperture in sorted(beliefs) if scene.unknown[aperture]]:
            own = [beliefs[aperture] for aperture in which]
            values += [belief.states.values[0] for belief in own]
            fit = sum(sum(belief.log_messages[0].tolist()) for belief in own)
            stages.append(("belief propagation", fit, which, [belief.spread_m for belief in own]))
    which, solution = scene.unknown.nonzero()[0].tolist(), posterior.solution
    fit = float(solution.shares[0] @ posterior.factors.log_ratios[solution.at.peaks[0]])
    spreads_m = np.sqrt(covariances[:, :3, :3].trace(0, 1, 2)[scene.unknown]).tolist()
    stages.append(("Gauss-Newton", fit, which, spreads_m))

    states = States(np.array([*values, *posterior.states.values[scene.unknown]]).reshape(-1, 13))
    clocks_s = scene.clock_offset_s(states, [n for _, _, which, _ in stages for n in which])
    rows = iter(np.concatenate([states.position_m, states.orientation_deg, clocks_s[:, None]], 1))
    return tuple(
        Iteration(
            stage,
            fit,
            {scene.names[n]: next(rows) for n in which},
            {scene.names[n]: each for n, each in zip(which, spreads_m, strict=True)},
        )
        for stage, fit, which, spreads_m in stages
    )
