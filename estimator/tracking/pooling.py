"""Pooling the snapshots of a still scene.

The channels are averaged, not the estimates, and the average is estimated like any snapshot. What
every snapshot repeats, such as an echo or a calibration error, thus stays in the residual and in
the covariance, and what the noise hid in each comes out. A tracker runs alongside to take the
clocks' drift out before averaging, and to tell whether the scene was still.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hwsync.estimator.coherent.estimate import CarrierPhases
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, States
from hwsync.estimator.default import report
from hwsync.estimator.inference import Inference
from hwsync.estimator.links.manifolds import band_of
from hwsync.estimator.tracking.link_sums import LinkSum
from hwsync.estimator.tracking.readings import Reading, quantities_of
from hwsync.estimator.tracking.tracker import Tracker, reaching
from hwsync.estimator.tracking.trend import Trend
from hwsync.estimator.verdict import Verdict
from hwsync.model.array_model import ArrayModel
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import ApertureEstimate, LinkFit, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot

_STEADY = 0.9  # length of the mean phasor from which an oscillator counts as locked


def pool_snapshots(
    setup: Setup,
    snapshots: Iterable[Snapshot],
    rng: np.random.Generator,
    coherent: bool = False,
    beliefs: bool = False,
    model: ArrayModel | None = None,
) -> SnapshotEstimate:
    """One estimate from all snapshots, which share their frequencies, at their mean time."""
    remaining = iter(snapshots)
    if (first := next(remaining, None)) is None:
        raise InputError("There is no readable snapshot to pool. Check the file with hwsync info.")
    pool = _Pool(setup, first, model)
    for snapshot in itertools.chain([first], remaining):
        pool.add(snapshot, rng)
    return pool.estimate(rng, coherent, beliefs)


class _History:
    """One aperture's readings, as offsets from the first of each quantity."""

    def __init__(self, scene: Scene, aperture: int) -> None:
        self._quantities = quantities_of(scene, aperture)
        self._origin = scene.given[aperture]
        self.trends: dict[str, Trend] = {}
        self.latest: ApertureEstimate | None = None
        self._clock_m = 0.0

    def add(self, time: float, reading: Reading, wrap_m: float) -> float | None:
        """Take in a reading. Returns its clock times c, if it gives one to rely on."""
        if reading.estimate.status == "poor_fit":
            return None
        names = reading.clear
        state, clock_m = reading.state, float(reading.state.clock_m)
        if reading.rivals.get("clock") and not reading.rivals.get("position") and wrap_m < np.inf:
            # Its wraps all give the same channels, so any will do as long as it stays the same.
            names.append("clock")
            if "clock" in self.trends:
                clock_m -= wrap_m * round((clock_m - self._clock_m) / wrap_m)
        for name in {"position", "orientation"}.intersection(names) - self.trends.keys():
            self._origin = self._origin.taking(name, state)
        offset = self._origin.local(state)
        offset[CLOCK] = clock_m
        for name in names:
            columns = self._quantities[name]
            trend = self.trends.setdefault(name, Trend(len(columns)))
            trend.add(time, offset[columns], reading.covariance[np.ix_(columns, columns)])
            self.latest = reading.estimate
        if "clock" not in names:
            return None
        self._clock_m = clock_m
        return self._clock_m

    @property
    def changed(self) -> list[str]:
        """The quantities that were not constant."""
        return [name for name, trend in self.trends.items() if trend.varies]

    def reached(self, time: float) -> dict[str, States]:
        """For each quantity that was read, a state that has its value at a time."""
        state = States.of(
            self._origin.position_m, self._origin.world_from_array, self.clock_m(time)
        )
        return dict.fromkeys(self.trends, state)

    def clock_m(self, time: float) -> float:
        """The clock times c at a time; zero where `add` never gave one."""
        if "clock" not in self.trends:
            return 0.0
        if "clock" not in self.changed:
            return float(self.trends["clock"].mean[0])
        value, rate = self.trends["clock"].line()
        return float(value[0] + rate[0] * time)


class _Pool:
    """Sums of every link's channels, and each aperture's history."""

    def __init__(self, setup: Setup, first: Snapshot, model: ArrayModel | None) -> None:
        self._setup, self._tracker = setup, Tracker(setup, model=model)
        self._scene, self._first = self._tracker.scene, first
        self._phase_fault, self._vouched = first.phase_fault, True
        # Each oscillator's phasor against the first anchor's: their sum, and the latest.
        self._phasor_sums, self._phasors = np.zeros((2, len(self._scene.names)), complex)
        self._histories = {n: _History(self._scene, k) for k, n in enumerate(self._scene.names)}
        # By (rx, tx), then by whether each end's clock was taken out.
        self._sums: dict[tuple[str, str], dict[tuple[bool, bool], LinkSum]] = {}
        self._count, self._mean_time = 0, 0.0

    def add(self, snapshot: Snapshot, rng: np.random.Generator) -> None:
        """Take in the next snapshot."""
        scene, start_s = self._scene, self._first.time_s
        time = (
            self._count if start_s is None or snapshot.time_s is None else snapshot.time_s - start_s
        )
        self._count += 1
        self._mean_time += (time - self._mean_time) / self._count
        self._tracker.update(snapshot, rng)
        wrap_m = band_of(snapshot.frequencies_hz, scene.carrier_hz).wrap_m
        clocks_m = {
            scene.names[n]: self._histories[scene.names[n]].add(time, reading, wrap_m)
            for n, reading in self._tracker.readings.items()
        }
        fits = {(fit.rx, fit.tx): fit for fit in self._tracker.alone.links}
        turns = []
        for link in snapshot.links:
            if (fit := fits[link.rx, link.tx]).state != "unused":
                rx_m, tx_m = clocks_m.get(link.rx), clocks_m.get(link.tx)
                total = self._sums.setdefault((link.rx, link.tx), {}).setdefault(
                    (rx_m is not None, tx_m is not None), self._empty_sum()
                )
                clocks_s = ((rx_m or 0) - (tx_m or 0)) / SPEED_OF_LIGHT
                turn = total.add(link, _weight(link, fit), clocks_s)
                if fit.state == "used":
                    turns.append((scene.index[link.rx], scene.index[link.tx], turn, total))
        self._add_phases(turns)
        self._phase_fault = self._phase_fault or snapshot.phase_fault
        self._vouched &= snapshot.phase_calibrated

    def _add_phases(self, turns: list[tuple[int, int, complex, LinkSum]]) -> None:
        """Split the links' phases into the oscillators', which may run free, and the loops'."""
        matrix = np.zeros((len(self._phasors),) * 2, complex)
        for rx, tx, turn, _ in turns:
            matrix[tx, rx] += turn
        vector = np.linalg.eigh(matrix + matrix.T.conj())[1][:, -1]
        self._phasors = np.exp(1j * np.angle(vector * vector[self._scene.anchors.argmax()].conj()))
        self._phasor_sums += self._phasors
        for rx, tx, turn, total in turns:
            total.carrier += turn * self._phasors[rx] / self._phasors[tx]

    @property
    def _locked(self) -> bool:
        return bool((np.abs(self._phasor_sums) > _STEADY * self._count).all())

    def estimate(self, rng: np.random.Generator, coherent: bool, beliefs: bool) -> SnapshotEstimate:
        """The estimate from what has been added."""
        histories, start_s = self._histories, self._first.time_s
        moved = {name for name, history in histories.items() if set(history.changed) - {"clock"}}
        links = (self._mean_link(*pair) for pair in self._sums if not moved.intersection(pair))
        mean = Snapshot(
            self._first.frequencies_hz,
            tuple(link for link in links if link is not None),
            None if start_s is None else start_s + self._mean_time,
            self._phase_fault,
            self._vouched,
        )
        reached = [history.reached(self._mean_time) for history in histories.values()]
        inference = Inference(reaching(self._tracker.scene, reached), self._tracker.model)
        verdict = Verdict(inference.search(inference.observe(mean), rng), rng)
        result = report(verdict, mean, beliefs)
        if coherent:
            phases = CarrierPhases.of(self._setup, mean, verdict, result)
            result = self._at_last_phases(phases.offsets(phases.poses(result)))

        notes, apertures = [f"Pooled {self._count} snapshots."], dict(result.apertures)
        for name, estimate in result.apertures.items():
            if name in moved:
                apertures[name] = _not_still(histories[name])
            elif "clock" in histories[name].changed and estimate.clock_offset_s is not None:
                apertures[name] = self._drifting(estimate, histories[name].trends["clock"])
                notes.append(f"{name}: its clock drifts; the offset is that at the mean time.")
        return replace(result, apertures=apertures, notes=(*notes, *result.notes))

    def _at_last_phases(self, result: SnapshotEstimate) -> SnapshotEstimate:
        """Offsets that changed are the last snapshot's, and only as good as that gives them."""
        if self._locked or not result.coherent:
            return result
        apertures = {
            name: replace(each, phase_offset_std_rad=each.phase_offset_std_rad * self._count**0.5)
            if each.phase_offset_std_rad
            else each
            for name, each in result.apertures.items()
        }
        note = "The phase offsets changed between the snapshots; those of the last are given."
        return replace(result, apertures=apertures, notes=(*result.notes, note))

    def _drifting(self, estimate: ApertureEstimate, clock: Trend) -> ApertureEstimate:
        """The estimate with the clock's drift, and the uncertainty that comes with it."""
        covariance = estimate.covariance.copy()
        covariance[6, 6] += clock.extra_variance(self._mean_time) / SPEED_OF_LIGHT**2
        drift = None if self._first.time_s is None else float(clock.line()[1][0] / SPEED_OF_LIGHT)
        return replace(estimate, covariance=covariance, clock_drift_s_per_s=drift)

    def _empty_sum(self) -> LinkSum:
        return LinkSum(self._first.frequencies_hz, self._scene.carrier_hz)

    def _mean_link(self, rx: str, tx: str) -> Link | None:
        """A link's mean channel, without the snapshots in which a drifting clock was unknown."""
        ends = self._histories[rx], self._histories[tx]
        clocks_s = (
            np.array([end.clock_m(self._mean_time) for end in ends]) / SPEED_OF_LIGHT * [1, -1]
        )
        drifting = np.array(["clock" in end.changed for end in ends])
        total, empty = self._empty_sum(), True
        for taken_out, part in self._sums[rx, tx].items():
            if not (drifting & ~np.array(taken_out)).any():
                total.absorb(part, clocks_s @ ~np.array(taken_out))
                empty = False
        phasors = np.exp(1j * np.angle(self._phasor_sums)) if self._locked else self._phasors
        phasor = phasors[self._scene.index[tx]] / phasors[self._scene.index[rx]]
        return None if empty else total.mean(clocks_s.sum(), phasor)


def _weight(link: Link, fit: LinkFit) -> float:
    """Signal amplitude over noise variance, for the channel at unit power."""
    snr = 1 / link.channel.size if fit.snr_db is None else 10 ** (fit.snr_db / 10)
    return float(np.sqrt(snr * (1 + snr)))


def _not_still(history: _History) -> ApertureEstimate:
    assert history.latest is not None
    changed = " and ".join(name for name in history.changed if name != "clock")
    reason = (
        f"It was not still: its {changed} changed between the snapshots, so its links were left"
        " out and this is its last estimate alone. Use --track instead of --static."
    )
    return replace(history.latest, status="poor_fit", reason=reason)
