"""One aperture's track: single-snapshot estimates in, filtered estimates out.

Position, orientation and clock each have a filter of their own, since an array may walk without
turning, or stand still while its clock wanders.
"""

from dataclasses import replace

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, States
from hwsync.estimator.marginals import Marginal, open_quantities
from hwsync.estimator.tracking.motion import Motion
from hwsync.estimator.tracking.readings import Reading, quantities_of
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import ApertureEstimate, Status

# RMS spread (m or rad) up to which a prediction lies within the direct paths' main lobes.
_NARROW = 0.15
_LONGEST_BRIDGE = 40  # snapshots; no motion model says much about what happens after longer
_FASTEST = {"clock": 1e5}  # m a step: 30 ppm for 10 s
_JUMP_UNITS = {
    "position": (1.0, "m"),
    "orientation": (180 / np.pi, "deg"),
    "clock": (1e9 / SPEED_OF_LIGHT, "ns"),
}


class Track:
    """The belief about one aperture.

    A quantity's filter starts only from a reading that leaves no doubt about it. From then on it
    may bridge gaps and choose between rival solutions, for as long as its prediction is narrow.

    Attributes:
        state: A quantity without a filter has its last value.
        reached: For each quantity that has had a filter, the state when it last had one.
    """

    def __init__(self, scene: Scene, aperture: int) -> None:
        self.state = scene.given[aperture]
        self.reached: dict[str, States] = {}
        self.scene, self._aperture = scene, aperture
        self._columns = quantities_of(scene, aperture)
        self._blocks = {name: np.ix_(own, own) for name, own in self._columns.items()}
        self._motions: dict[str, Motion] = {}
        self._fresh: set[str] = set()  # read once only, so without a rate
        self._doubted: set[str] = set()
        self._unseen: dict[str, int] = {}  # snapshots since each was last read
        self._lasting = np.zeros((DIMENSIONS, DIMENSIONS))  # error that no averaging removes

    @property
    def needs_search(self) -> bool:
        """Whether its links could fit best somewhere else than near the prediction."""
        return bool(self._doubted) or not all(map(self._is_narrow, self._motions))

    def predict(self, steps: float, stretch: float) -> None:
        """Move on by `steps`, after making a step `stretch` times as long."""
        if not self._motions:
            return
        shift = np.zeros(DIMENSIONS)
        for name, motion in self._motions.items():
            self._motions[name], shift[self._columns[name]] = motion.predicted(steps, stretch)
        self.state = self.state.retract(shift)

    def agrees_with(self, reading: Reading) -> bool:
        """Whether a reading is as predicted, and gives no quantity that is not followed."""
        return (
            reading.estimate.status != "poor_fit"
            and self._motions.keys() >= set(reading.given)
            and all(self._expects(name, reading.offset, reading) for name in self._motions)
        )

    def update(
        self, reading: Reading, agreed: bool, step_s: float | None
    ) -> tuple[ApertureEstimate, list[str]]:
        """Take in a snapshot's reading. Returns the filtered estimate, and notes for the user.

        Args:
            agreed: Whether `agrees_with` has already passed the reading.
            step_s: The length of a step; None when it is not known.
        """
        if reading.estimate.status == "poor_fit":
            self._doubted = set(self._columns)
            return reading.estimate, []
        surprises = [
            name
            for name in self._motions
            if not (agreed or self._expects(name, reading.offset, reading))
        ]
        jumped = [name for name in surprises if name in reading.clear]
        skipped = []
        for name in [name for name in self._motions if name not in reading.clear]:
            rival_fits = any(
                self._expects(name, at, reading) for at in reading.rivals.get(name, ())
            )
            # After a jump, the past says nothing about the aperture's other quantities either.
            if jumped or not self._is_narrow(name) or (name in surprises and not rival_fits):
                del self._motions[name]
            elif rival_fits or np.linalg.norm(reading.offset[self._columns[name]]) > _NARROW:
                # Far along a ring, a reading's Gaussian says nothing about the prediction.
                skipped.append(name)
        bridged = [name for name in self._motions if name in skipped or name not in reading.given]

        covariance = self._absorb(reading, jumped, skipped)
        self._unseen = {
            name: self._unseen.get(name, 0) + 1 for name in bridged if name not in reading.given
        }
        self.reached |= dict.fromkeys(self._motions, self.state)
        self._doubted = set(reading.given) - self._motions.keys()
        notes = [self._jump_note(name, reading.offset) for name in jumped]
        if bridged:
            notes.append(
                f"{self.scene.names[self._aperture]}: this snapshot does not fix its"
                f" {' or '.join(bridged)}; the estimate rests on earlier ones."
            )
        return self._estimate(reading, covariance, step_s), notes

    def _is_narrow(self, name: str) -> bool:
        recent = self._unseen.get(name, 0) < _LONGEST_BRIDGE
        return recent and bool(self._motions[name].covariance.trace() < _NARROW**2)

    def _expects(self, name: str, offset: np.ndarray, reading: Reading) -> bool:
        noise = reading.covariance[self._blocks[name]]
        return self._motions[name].expects(offset[self._columns[name]], noise)

    def _absorb(self, reading: Reading, jumped: list[str], skipped: list[str]) -> np.ndarray:
        """Start and update the filters. Returns the covariance to report."""
        shift, gain, fresh = reading.offset.copy(), np.eye(DIMENSIONS), np.zeros(DIMENSIONS)
        thermal = reading.covariance - reading.lasting
        clear = reading.clear
        for name, columns in self._columns.items():
            block, motion = self._blocks[name], self._motions.get(name)
            noise = thermal[block]
            if name in skipped:
                shift[columns] = gain[block] = 0
                continue
            if motion and name not in jumped:
                self._motions[name], shift[columns], gain[block] = motion.updated(
                    shift[columns], noise
                )
                self._fresh.discard(name)
            elif name in clear:
                rate = motion.rate if motion else 0.0
                self._motions[name] = Motion.starting(noise, rate, _FASTEST.get(name, 0.0))
                self._fresh.add(name)
            if name in reading.given:
                self._lasting[block], fresh[columns] = reading.lasting[block], 1
        self.state = self.state.retract(shift * self.scene.free[self._aperture])

        # Between quantities only this snapshot's errors count as correlated, and the lasting ones.
        passing = gain @ thermal @ gain.T
        lasting = reading.lasting * np.outer(fresh, fresh)
        for name, motion in self._motions.items():
            block = self._blocks[name]
            passing[block], lasting[block] = motion.covariance, self._lasting[block]
        return passing + lasting

    def _jump_note(self, name: str, offset: np.ndarray) -> str:
        scale, unit = _JUMP_UNITS[name]
        size = scale * np.linalg.norm(offset[self._columns[name]])
        return (
            f"{self.scene.names[self._aperture]}: its {name} jumped by {size:.3g} {unit};"
            " the track of it restarts."
        )

    def _estimate(
        self, reading: Reading, covariance: np.ndarray, step_s: float | None
    ) -> ApertureEstimate:
        single, known = reading.estimate, self._motions.keys() | self._doubted
        undetermined = [name for name in self._columns if name not in known]
        status: Status = "undetermined" if undetermined else "ambiguous" if self._doubted else "ok"
        estimate = Marginal(
            self.scene,
            self._aperture,
            covariance,
            open_quantities(undetermined) & self.scene.free[self._aperture],
        ).estimate(
            self.state,
            status,
            None if status == "ok" else single.reason,
            single.alternatives if self._doubted else (),
        )
        if undetermined and single.status == "undetermined" and "position" in undetermined:
            estimate = replace(estimate, position_m=single.position_m)  # its fixed coordinates
        if step_s is None:
            return estimate
        rates, timed = np.zeros(DIMENSIONS), self._motions.keys() - self._fresh
        for name in timed:
            rates[self._columns[name]] = self._motions[name].rate / step_s
        return replace(
            estimate,
            velocity_m_per_s=rates[POSITION] if "position" in timed else None,
            clock_drift_s_per_s=float(rates[CLOCK] / SPEED_OF_LIGHT) if "clock" in timed else None,
        )
