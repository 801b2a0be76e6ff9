"""An aperture's single-snapshot estimate, as tracking and pooling take it in."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.scene import Scene
from hwsync.estimator.uncertainty import QUANTITIES
from hwsync.model.geometry import SPEED_OF_LIGHT, rotation_from_degrees
from hwsync.model.results import Alternative, ApertureEstimate

_TO_METRES = np.r_[np.ones(6), SPEED_OF_LIGHT]
_ELSEWHERE_SIGMAS = 3.0


def quantities_of(scene: Scene, aperture: int) -> dict[str, np.ndarray]:
    """An aperture's unknown quantities, each with the columns of a step that are free in it."""
    free, columns = scene.free[aperture], np.arange(st.STEP_SIZE)
    return {
        name: columns[part][free[part]] for name, part in QUANTITIES.items() if free[part].any()
    }


@dataclass(frozen=True, eq=False)
class Reading:
    """What one snapshot says about one aperture.

    Attributes:
        state: Shape (13,); a quantity that is not given has its expected value.
        offset: The step from the expected state to `state`, shape (7,).
        covariance: Over a step, shape (7, 7), with the clock in metres.
        rivals: For each unknown quantity that the snapshot gives, the offsets of the other
            solutions that differ in it.
    """

    estimate: ApertureEstimate
    state: np.ndarray
    offset: np.ndarray
    covariance: np.ndarray
    rivals: dict[str, list[np.ndarray]]

    @classmethod
    def of(
        cls, estimate: ApertureEstimate, quantities: dict[str, np.ndarray], expected: np.ndarray
    ) -> "Reading":
        """Set an estimate of the unknown `quantities` against the `expected` state."""
        state = _state_of(estimate, expected)
        covariance = estimate.covariance * np.outer(_TO_METRES, _TO_METRES)
        values = estimate.position_m, estimate.orientation_deg, estimate.clock_offset_s
        rivals: dict[str, list[np.ndarray]] = {
            name: []
            for name, value in zip(QUANTITIES, values, strict=True)
            if name in quantities and value is not None
        }
        for alternative in estimate.alternatives:
            rival = _state_of(alternative, state)
            apart, offset = st.step_between(np.array([state, expected]), rival)
            for name, found in rivals.items():
                columns = quantities[name]
                variance = covariance.diagonal()[columns].sum()
                if apart[columns] @ apart[columns] > _ELSEWHERE_SIGMAS**2 * variance:
                    found.append(offset)
        return cls(estimate, state, st.step_between(expected, state), covariance, rivals)

    @property
    def given(self) -> list[str]:
        """The unknown quantities for which the snapshot has a value."""
        return list(self.rivals)


def _state_of(values: ApertureEstimate | Alternative, fallback: np.ndarray) -> np.ndarray:
    state = fallback.copy()
    if values.position_m is not None:
        state[st.POSITION] = values.position_m
    if values.orientation_deg is not None:
        state[st.ROTATION] = rotation_from_degrees(values.orientation_deg).ravel()
    if values.clock_offset_s is not None:
        state[st.CLOCK] = values.clock_offset_s * SPEED_OF_LIGHT
    return state
