"""The choices of `estimate`, checked, and the estimator that each of them leads to."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsync.api.parallel import generator_for, on_one_blas_thread, ordered_map
from hwsync.model.array_model import ArrayModel
from hwsync.model.errors import InputError
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.reader import DamagedSnapshot

# A snapshot's number in its file, and the snapshot or why it cannot be read.
Numbered = tuple[int, Snapshot | DamagedSnapshot]
Estimator = Callable[[Snapshot, np.random.Generator], SnapshotEstimate]


@dataclass(frozen=True)
class Method:
    """How to estimate. The fields are the keywords of `hwsync.estimate`."""

    name: str = "default"
    seed: int = 0
    particles: int | None = None
    iterations: int | None = None
    track: bool = False
    static: bool = False
    coherent: bool = False
    beliefs: bool = False
    model: ArrayModel | None = None

    def __post_init__(self) -> None:
        if self.name not in ("default", "paper"):
            raise InputError(f"There is no method {self.name!r}. Choose default or paper.")
        if self.name != "paper" and self._paper_settings():
            raise InputError(
                "--particles and --iterations belong to --method paper. "
                "The default method needs no tuning."
            )
        flags = {"--track": self.track, "--static": self.static}
        if self.name == "paper":
            flags = {"--method paper": True} | flags | {"--coherent": self.coherent}
            flags |= {"--model": self.model is not None}
        if len(given := [flag for flag, chosen in flags.items() if chosen]) > 1:
            raise InputError(f"{' and '.join(given)} are different estimators. Choose one.")

    def estimates(
        self,
        setup: Setup,
        snapshots: Iterable[Numbered],
        jobs: int = 1,
        scheduler: str | None = None,
    ) -> Generator[SnapshotEstimate, None, None]:
        """One estimate for each of `snapshots`, in order; or, if static, one for all."""
        if (self.track or self.static) and (jobs != 1 or scheduler is not None):
            raise InputError(
                f"--{'track' if self.track else 'static'} takes the snapshots one after another. "
                "Leave out --jobs and --scheduler."
            )
        blind = setup.model_copy(update={"simulation": None})
        if self.static:
            from hwsync.estimator.tracking.pooling import pool_snapshots

            intact = (each for _, each in snapshots if isinstance(each, Snapshot))
            rng, options = generator_for(self.seed, 0), self._options()
            pool = functools.partial(
                pool_snapshots, blind, rng=rng, coherent=self.coherent, **options
            )
            yield on_one_blas_thread(pool, intact)
        else:
            work = functools.partial(_estimate_one, self._estimator(blind), blind, self.seed)
            yield from ordered_map(work, snapshots, jobs=jobs, scheduler=scheduler)

    def _estimator(self, setup: Setup) -> Estimator:
        if self.track:
            from hwsync.estimator.tracking.tracker import Tracker

            return Tracker(setup, self.coherent, **self._options()).update
        if self.coherent:
            from hwsync.estimator.coherent import estimate as coherent

            return functools.partial(coherent.estimate_snapshot, setup, **self._options())
        if self.name == "paper":
            from hwsync.estimator.paper import estimate as paper

            return functools.partial(
                paper.estimate_snapshot, setup, beliefs=self.beliefs, **self._paper_settings()
            )
        from hwsync.estimator import default

        return functools.partial(default.estimate_snapshot, setup, **self._options())

    def _options(self) -> dict[str, Any]:
        return {"beliefs": self.beliefs, "model": self.model}

    def _paper_settings(self) -> dict[str, Any]:
        settings = {"particles": self.particles, "iterations": self.iterations}
        return {key: value for key, value in settings.items() if value is not None}


def _estimate_one(
    estimator: Estimator, setup: Setup, seed: int, numbered: Numbered
) -> SnapshotEstimate:
    index, snapshot = numbered
    rng = generator_for(seed, index)
    if isinstance(snapshot, Snapshot):
        return estimator(snapshot, rng)
    # A damaged snapshot keeps its place, so that result number N is always snapshot N.
    from hwsync.estimator import default

    unseen = default.estimate_snapshot(setup, Snapshot(np.array([setup.carrier_hz]), ()), rng)
    remedy = "Restore the file, or try `hwsync recover`."
    reason = f"The snapshot is damaged ({snapshot.cause}). {remedy}"
    return SnapshotEstimate(
        {
            name: dataclasses.replace(aperture, status="undetermined", reason=reason)
            for name, aperture in unseen.apertures.items()
        }
    )
