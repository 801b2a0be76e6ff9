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
    stored = StoredModel(Scene.of(setup), model)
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
    scene, history = posterior.scene, []

    def entry(
        stage: str, fit: float, which: list[int], states: States, spreads_m: list[float]
    ) -> None:
        clocks_s = [scene.clock_offset_s(states[n], aperture) for n, aperture in enumerate(which)]
        rows = np.column_stack([states.position_m, states.orientation_deg, clocks_s])
        names = [scene.names[aperture] for aperture in which]
        history.append(
            Iteration(
                stage,
                fit,
                dict(zip(names, rows, strict=True)),
                dict(zip(names, spreads_m, strict=True)),
            )
        )

    for beliefs in posterior.search.sweeps if posterior.search else ():
        if which := [aperture for aperture in sorted(beliefs) if scene.unknown[aperture]]:
            spreads_m, fit = [], 0.0
            for belief in (beliefs[aperture] for aperture in which):
                offsets_m = belief.states.position_m - belief.states.position_m[0]
                variances = np.vecdot(offsets_m, offsets_m) + belief.covariances[:, :3, :3].trace(
                    0, 1, 2
                )
                spreads_m.append(float(np.sqrt(np.exp(belief.log_weights) @ variances)))
                fit += float(belief.log_messages[0].sum())
            states = States.stack([beliefs[aperture].states[0] for aperture in which])
            entry("belief propagation", fit, which, states, spreads_m)
    which, solution = np.flatnonzero(scene.unknown).tolist(), posterior.solution
    fit = float(solution.shares[0] @ posterior.factors.log_ratios[solution.at.peaks[0]])
    spreads_m = np.sqrt(covariances[which, :3, :3].trace(0, 1, 2)).tolist()
    entry("Gauss-Newton", fit, which, posterior.states[which], spreads_m)
    return tuple(history)
