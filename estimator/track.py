"""One aperture's track: single-snapshot estimates in, filtered estimates out.

Position, orientation and clock each have a filter of their own, since an array may walk without
turning, or stand still while its clock wanders.
"""

from dataclasses import replace

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.motion import Motion
from hwsync.estimator.readings import Reading, quantities_of
from hwsync.estimator.scene import Scene
from hwsync.estimator.uncertainty import Marginal
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import ApertureEstimate, Status

# RMS spread (m or rad) up to which a prediction lies within the direct paths' main lobes.
_NARROW = 0.15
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
        state: Shape (13,). A quantity without a filter has its last value.
        quantities: The unknown ones, each with its columns in a step.
    """

    def __init__(self, scene: Scene, aperture: int) -> None:
        self.scene, self.aperture = scene, aperture
        self.state = scene.given[aperture].copy()
        self.quantities = quantities_of(scene, aperture)
        self._blocks = {name: np.ix_(own, own) for name, own in self.quantities.items()}
        self._motions: dict[str, Motion] = {}
        self._fresh: set[str] = set()
        self._doubted: set[str] = set()
        self._lasting = np.zeros((st.STEP_SIZE, st.STEP_SIZE))  # error that no averaging removes

    def holds(self, quantity: str) -> bool:
        """Whether a quantity is known, or predicted well enough to be looked for in one place."""
        if quantity not in self._motions:
            return quantity not in self.quantities
        return bool(self._motions[quantity].covariance.trace() < _NARROW**2)

    @property
    def started(self) -> bool:
        """Whether any quantity is being followed."""
        return bool(self._motions)

    @property
    def needs_search(self) -> bool:
        """Whether its links could fit best somewhere else than near the prediction."""
        return bool(self._doubted) or not all(map(self.holds, ["position", *self._motions]))

    def predict(self, steps: float, stretch: float) -> None:
        """Move on by `steps`, after making a step `stretch` times as long."""
        shift = np.zeros(st.STEP_SIZE)
        for name, motion in self._motions.items():
            stretched = motion.in_steps_of(stretch)
            self._motions[name], shift[self.quantities[name]] = stretched.predicted(steps)
        self.state = st.advanced(self.state, shift)

    def agrees_with(self, reading: Reading) -> bool:
        """Whether a reading is as predicted, and says nothing about what is not tracked."""
        return all(self._expects(name, reading.offset, reading) for name in reading.given)

    def update(
        self, reading: Reading, lasting_share: float, step_s: float | None
    ) -> tuple[ApertureEstimate, list[str]]:
        """Take in a snapshot's reading. Returns the filtered estimate, and notes for the user.

        Args:
            lasting_share: The part of the reading's variance that the next snapshots will repeat.
            step_s: The length of a step; None when it is not known.
        """
        if reading.estimate.status == "poor_fit":
            self._doubted = set(self.quantities)
            return reading.estimate, []
        offset = reading.offset
        clear = [name for name in reading.given if not reading.rivals[name]]
        jumped = [n for n in clear if n in self._motions and not self._expects(n, offset, reading)]
        measured, predicted = list(clear), []
        for name in [name for name in self._motions if name not in clear]:
            # After a jump, the past says nothing about the aperture's other quantities either.
            trusted = self.holds(name) and not jumped
            fitting = self._fitting_solutions(name, reading) if trusted else []
            if fitting == [0]:
                measured.append(name)
            elif trusted and (fitting or name not in reading.given):
                predicted.append(name)
            else:
                del self._motions[name]
        self._doubted = set(reading.given) - set(self._motions) - set(clear)

        covariance = self._absorb(reading, measured, jumped, lasting_share)
        notes = [self._jump_note(name, offset) for name in jumped]
        if predicted:
            notes.append(
                f"{self.scene.names[self.aperture]}: this snapshot does not fix its"
                f" {' or '.join(predicted)}; the estimate is predicted from earlier ones."
            )
        return self._estimate(reading, covariance, step_s), notes

    def _expects(self, name: str, offset: np.ndarray, reading: Reading) -> bool:
        columns, covariance = self.quantities[name], reading.covariance[self._blocks[name]]
        return name in self._motions and self._motions[name].expects(offset[columns], covariance)

    def _fitting_solutions(self, name: str, reading: Reading) -> list[int]:
        """Which solutions for a quantity the track could lead to: 0 is the reported one."""
        if name not in reading.given:
            return []
        offsets = [reading.offset, *reading.rivals[name]]
        return [n for n, offset in enumerate(offsets) if self._expects(name, offset, reading)]

    def _absorb(
        self,
        reading: Reading,
        measured: list[str],
        jumped: list[str],
        lasting_share: float,
    ) -> np.ndarray:
        """Update the filters of the measured quantities. Returns the covariance to report."""
        shift, gain = reading.offset.copy(), np.eye(st.STEP_SIZE)
        share = np.zeros(st.STEP_SIZE)
        for name in self._motions.keys() - measured:
            shift[self.quantities[name]] = gain[self.quantities[name]] = 0
        for name in measured:
            columns, motion = self.quantities[name], self._motions.get(name)
            block = self._blocks[name]
            noise = reading.covariance[block]
            if motion is None or name in jumped:
                rate = motion.rate if motion else 0.0
                self._motions[name] = Motion.starting(noise, rate, _FASTEST.get(name, 0.0))
                self._fresh.add(name)
            else:
                self._motions[name], shift[columns], gain[block] = motion.updated(
                    shift[columns], noise
                )
                self._fresh.discard(name)
            self._lasting[block], share[columns] = lasting_share * noise, lasting_share
        self.state = st.advanced(self.state, shift * self.scene.free[self.aperture])

        # Between quantities only this snapshot's errors count as correlated, and the lasting ones.
        passing = gain @ reading.covariance @ gain.T
        lasting = np.sqrt(np.outer(share, share)) * reading.covariance
        for name, motion in self._motions.items():
            block = self._blocks[name]
            passing[block], lasting[block] = motion.covariance, self._lasting[block]
        return np.sqrt(np.outer(1 - share, 1 - share)) * passing + lasting

    def _jump_note(self, name: str, offset: np.ndarray) -> str:
        scale, unit = _JUMP_UNITS[name]
        size = scale * np.linalg.norm(offset[self.quantities[name]])
        return (
            f"{self.scene.names[self.aperture]}: its {name} jumped by {size:.3g} {unit};"
            " the track of it starts afresh."
        )

    def _estimate(
        self, reading: Reading, covariance: np.ndarray, step_s: float | None
    ) -> ApertureEstimate:
        single = reading.estimate
        open_ = tuple(
            n for n in self.quantities if n not in self._motions and n not in reading.given
        )
        marginal = Marginal(self.scene, self.aperture, covariance, open_)
        status: Status = "undetermined" if open_ else "ambiguous" if self._doubted else "ok"
        estimate = marginal.estimate(
            self.state,
            status,
            None if status == "ok" else single.reason,
            single.alternatives if self._doubted else (),
        )
        if step_s is None:
            return estimate
        rates, moving = np.zeros(st.STEP_SIZE), self._motions.keys() - self._fresh
        for name in moving:
            rates[self.quantities[name]] = self._motions[name].rate / step_s
        return replace(
            estimate,
            velocity_m_per_s=rates[st.STEP_POSITION] if "position" in moving else None,
            clock_drift_s_per_s=float(rates[6] / SPEED_OF_LIGHT) if "clock" in moving else None,
        )
