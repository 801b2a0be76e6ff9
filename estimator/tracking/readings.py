"""An aperture's single-snapshot estimate, as tracking and pooling take it in."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.default import Analysis
from hwsync.estimator.scene import Scene
from hwsync.estimator.uncertainty import QUANTITIES, aperture_blocks
from hwsync.model.geometry import SPEED_OF_LIGHT, rotation_from_degrees
from hwsync.model.results import Alternative, ApertureEstimate, SnapshotEstimate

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
        state: Shape (13,).
        offset: The step from the expected state to `state`, shape (7,).
        covariance: Over a step, shape (7, 7), with the clock in metres. For a quantity that the
            estimate leaves open it is vast along some directions, and may be tight along others.
        rivals: For each unknown quantity that the estimate gives, the offsets of the other
            solutions that differ in it.
    """

    estimate: ApertureEstimate
    state: np.ndarray
    offset: np.ndarray
    covariance: np.ndarray
    rivals: dict[str, list[np.ndarray]]

    @property
    def given(self) -> list[str]:
        """The unknown quantities for which the estimate has a value."""
        return list(self.rivals)

    @property
    def clear(self) -> list[str]:
        """Those of them that no other solution disputes."""
        return [name for name, rivals in self.rivals.items() if not rivals]


def readings_of(
    analysis: Analysis, report: SnapshotEstimate, expected: np.ndarray
) -> dict[int, Reading]:
    """Every unknown aperture's reading, set against the `expected` states, shape (aperture, 13)."""
    scene, states = analysis.scene, analysis.solution.states
    offsets = st.step_between(expected, states)
    blocks = aperture_blocks(scene.free, analysis.verdict.covariance)
    readings = {}
    for number in np.flatnonzero(scene.unknown).tolist():
        estimate, rivals = report.apertures[scene.names[number]], {}
        covariance = estimate.covariance * np.outer(_TO_METRES, _TO_METRES)
        values = estimate.position_m, estimate.orientation_deg, estimate.clock_offset_s
        others = [_state_of(other, states[number]) for other in estimate.alternatives]
        for (name, part), value in zip(QUANTITIES.items(), values, strict=True):
            if value is None:
                covariance[part, part] = blocks[number, part, part]
            elif scene.free[number, part].any():
                reach = _ELSEWHERE_SIGMAS * np.sqrt(covariance[part, part].trace())
                rivals[name] = [
                    st.step_between(expected[number], other)
                    for other in others
                    if np.linalg.norm(st.step_between(states[number], other)[part]) > reach
                ]
        readings[number] = Reading(estimate, states[number], offsets[number], covariance, rivals)
    return readings


def _state_of(alternative: Alternative, best: np.ndarray) -> np.ndarray:
    state = best.copy()
    if alternative.position_m is not None:
        state[st.POSITION] = alternative.position_m
    if alternative.orientation_deg is not None:
        state[st.ROTATION] = rotation_from_degrees(alternative.orientation_deg).ravel()
    if alternative.clock_offset_s is not None:
        state[st.CLOCK] = alternative.clock_offset_s * SPEED_OF_LIGHT
    return state
