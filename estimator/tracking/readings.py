"""An aperture's single-snapshot estimate, as tracking and pooling take it in."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import DIMENSIONS, QUANTITIES, TO_SECONDS, States
from hwsync.estimator.verdict import Verdict
from hwsync.model.geometry import SPEED_OF_LIGHT, rotation_from_degrees
from hwsync.model.results import Alternative, ApertureEstimate, SnapshotEstimate

_ELSEWHERE_SIGMAS = 3.0
_MOST_LASTING = 0.99  # of the variance in any direction, so that the filters always have noise


def quantities_of(scene: Scene, aperture: int) -> dict[str, np.ndarray]:
    """An aperture's unknown quantities, each with the columns of a step that are free in it."""
    free, columns = scene.free[aperture], np.arange(DIMENSIONS)
    return {
        name: columns[part][free[part]] for name, part in QUANTITIES.items() if free[part].any()
    }


@dataclass(frozen=True, eq=False)
class Reading:
    """What one snapshot says about one aperture.

    Attributes:
        offset: The step from the expected state to `state`, shape (7,).
        covariance: Over a step, shape (7, 7), with the clock in metres. For a quantity that the
            estimate leaves open it is vast along some directions, and may be tight along others.
        lasting: The part of it that the next snapshots will repeat.
        rivals: For each unknown quantity that the estimate gives, the offsets of the other
            solutions that differ in it.
    """

    estimate: ApertureEstimate
    state: States
    offset: np.ndarray
    covariance: np.ndarray
    lasting: np.ndarray
    rivals: dict[str, list[np.ndarray]]

    @property
    def given(self) -> list[str]:
        """The unknown quantities for which the estimate has a value."""
        return list(self.rivals)

    @property
    def clear(self) -> list[str]:
        """Those of them that no other solution disputes."""
        return [name for name, rivals in self.rivals.items() if not rivals]


def readings_of(verdict: Verdict, report: SnapshotEstimate, expected: States) -> dict[int, Reading]:
    """Every unknown aperture's reading, set against the `expected` states, shape (aperture,)."""
    scene, posterior, readings = verdict.scene, verdict.posterior, {}
    lasting = posterior.lasting_covariances()
    totals = posterior.solution.covariances() + posterior.tail_covariances
    for number in np.flatnonzero(scene.unknown).tolist():
        estimate, rivals = report.apertures[scene.names[number]], {}
        state = _state_of(estimate, posterior.states[number], scene.clock_origin_s[number])
        covariance = estimate.covariance / np.outer(TO_SECONDS, TO_SECONDS)
        values = estimate.position_m, estimate.orientation_deg, estimate.clock_offset_s
        others = [
            _state_of(each, state, scene.clock_origin_s[number]) for each in estimate.alternatives
        ]
        for (name, part), value in zip(QUANTITIES.items(), values, strict=True):
            if value is None or np.isnan(value).any():
                covariance[part], covariance[:, part] = 0, 0
                covariance[part, part] = verdict.covariances[number, part, part]
            elif scene.free[number, part].any():
                rivals[name] = [
                    expected[number].local(other)
                    for other in others
                    if np.linalg.norm(state.local(other)[part])
                    > _ELSEWHERE_SIGMAS * np.sqrt(covariance[part, part].trace())
                ]
        share = _lasting_part(covariance, lasting[number], totals[number], scene.free[number])
        offset = expected[number].local(state)
        readings[number] = Reading(estimate, state, offset, covariance, share, rivals)
    return readings


def _lasting_part(
    covariance: np.ndarray, lasting: np.ndarray, total: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The share that `lasting` has of `total` in each direction, of the reported `covariance`."""
    part = np.zeros(covariance.shape)
    if lasting.any():
        block = free.nonzero()[0][:, None], free.nonzero()[0]
        own = np.array([total[block], covariance[block]])
        roots = np.linalg.cholesky(own)
        shares, axes, _ = lapack.dsyev(lapack.dsygst(lasting[block], roots[0], lower=1)[0], lower=1)
        root = roots[1] @ axes
        part[block] = root * shares.clip(0, _MOST_LASTING) @ root.T
    return part


def _state_of(reported: Alternative | ApertureEstimate, best: States, origin_s: float) -> States:
    position_m, rotation, clock_m = best.position_m, best.world_from_array, best.clock_m
    if reported.position_m is not None:
        position_m = np.where(np.isnan(reported.position_m), position_m, reported.position_m)
    if reported.orientation_deg is not None:
        rotation = rotation_from_degrees(reported.orientation_deg)
    if reported.clock_offset_s is not None:
        clock_m = np.array((reported.clock_offset_s - origin_s) * SPEED_OF_LIGHT)
    return States.of(position_m, rotation, clock_m)
