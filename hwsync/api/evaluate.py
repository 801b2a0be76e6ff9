"""Monte Carlo runs of an estimator on simulated channels."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Sequence
from os import PathLike
from typing import Literal

import numpy as np

from hwsync.api.init import example_setup
from hwsync.api.methods import Method
from hwsync.api.parallel import generator_for, ordered_map
from hwsync.api.progress import Progress, no_progress
from hwsync.api.scenario import Scenario, checked_snr_db
from hwsync.estimator.bounds import cramer_rao_bound
from hwsync.model.errors import InputError
from hwsync.model.planning import Accuracy
from hwsync.model.setup import Setup
from hwsync.model.setup_file import parse_setup
from hwsync.recordings.output import check_output, safe_output
from hwsync.report.evaluation import evaluation_page
from hwsync.report.scoring import Score, accuracy, score

_log = logging.getLogger(__name__)

_BELOW_SETUP_DB = (0, 10, 20, 25)
_MOST_RUNS = 100_000


def evaluate(
    setup: Setup | str | PathLike[str] | None = None,
    output: str | PathLike[str] | None = None,
    *,
    runs: int = 100,
    snr_db: float | Sequence[float] | None = None,
    method: Literal["default", "paper"] = "default",
    seed: int = 0,
    particles: int | None = None,
    iterations: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> list[Accuracy]:
    """Measure an estimator's errors beside the Cramer-Rao bound. No run is dropped.

    Args:
        setup: Its `[simulation]` gives the truth and the room; what that leaves out is drawn
            from the prior in each run. By default, the reference scenario.
        output: Where to write an HTML page of figures.
        runs: For each SNR.
        snr_db: Per channel entry. By default `simulation.snr_db`, and 10, 20 and 25 dB below it.
        method: "paper" is the published algorithm, with `particles` and `iterations`.
        seed: The same seed gives the same result, however the work is split.
        jobs: The number of processes to work in.
        scheduler: The address of a Dask scheduler, instead of `jobs`.
        force: Replace `output` if it exists.
        progress: Called as `progress(done, total)` after each run.

    Returns:
        One entry for each SNR, from the highest down, and each aperture that has an unknown.
    """
    chosen = Method(method, seed, particles, iterations)
    scenario = Scenario(reference_setup() if setup is None else setup)
    scenario.require_snapshot_fits()
    if not 1 <= runs <= _MOST_RUNS:
        raise InputError(f"--runs is {runs}. Give 1 to {_MOST_RUNS}.")
    levels_db = _levels_db(snr_db, scenario.simulation.snr_db)
    inputs = [] if setup is None or isinstance(setup, Setup) else [setup]
    if output is not None:
        check_output(output, force=force, inputs=inputs)
    notes = [
        f"[simulation.truth] gives no {' or '.join(keys)} for {name}: drawn anew in each run."
        for name, keys in scenario.drawn.items()
    ]
    for note in notes:
        _log.info("%s", note)

    work = functools.partial(_run, scenario, chosen)
    tasks = itertools.product(levels_db, range(runs))
    results: list[Accuracy] = []
    progress(0, len(levels_db) * runs)
    with contextlib.closing(ordered_map(work, tasks, jobs=jobs, scheduler=scheduler)) as finished:
        for number, level_db in enumerate(levels_db):
            scores = []
            for run in itertools.islice(finished, runs):
                scores.append(run)
                progress(number * runs + len(scores), len(levels_db) * runs)
            results += [accuracy(name, level_db, [s[name] for s in scores]) for name in scores[0]]

    if output is not None:
        subject = "The reference scenario" if setup is None else str(*inputs) or "A given setup"
        subtitle = f"{subject}; {method} method; {runs} simulated runs at each SNR; seed {seed}."
        with safe_output(output, force=force, inputs=inputs) as temporary:
            temporary.write_text(evaluation_page(results, subtitle, notes), encoding="utf-8")
    return results


def reference_setup() -> Setup:
    """The setup of `hwsync init` without its radios, so that delays wrap as in the paper."""
    setup = parse_setup(example_setup(), "the reference scenario")
    bare = {name: it.model_copy(update={"radio": None}) for name, it in setup.apertures.items()}
    return setup.model_copy(update={"apertures": bare})


def _levels_db(snr_db: float | Sequence[float] | None, planned_db: float) -> list[float]:
    given = [] if snr_db is None else np.ravel(snr_db).tolist()
    levels_db = given or [planned_db - below_db for below_db in _BELOW_SETUP_DB]
    return sorted(set(map(checked_snr_db, levels_db)), reverse=True)


def _run(scenario: Scenario, method: Method, task: tuple[float, int]) -> dict[str, Score]:
    snr_db, run = task
    # A run keeps its layout and its noise at every SNR, which makes the curves smooth.
    (rng,) = generator_for(method.seed, run).spawn(1)
    truth = scenario.layout(rng)
    (estimate,) = method.estimates(scenario.setup, [(run, scenario.snapshot(truth, snr_db, rng))])
    pairs = scenario.line_of_sight_pairs(truth)
    bounds = cramer_rao_bound(scenario.setup, truth, scenario.frequencies_hz, snr_db, pairs)
    return {name: score(estimate, name, truth[name], bounds[name]) for name in estimate.apertures}
