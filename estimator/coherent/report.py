"""What the user gets of a coherent estimate, fixed or not."""

import functools
from dataclasses import replace

import numpy as np

from hwsync.estimator.coherent.ambiguities import Refusal
from hwsync.estimator.coherent.solution import CoherentSolution
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import DIMENSIONS
from hwsync.estimator.default import cross_covariance
from hwsync.estimator.link_report import ranges_m
from hwsync.estimator.marginals import Marginal
from hwsync.model.results import ApertureEstimate, LinkFit, SnapshotEstimate

_NO_PHASE = (
    "The links do not fix its phase offset: link it both ways, with timed radios, to an aperture"
    " whose phase offset is known or found."
)


def sharpened(solution: CoherentSolution, ordinary: SnapshotEstimate) -> SnapshotEstimate:
    """The ordinary estimate with the solution's values and uncertainties."""
    scene, apertures = solution.scene, dict(ordinary.apertures)
    columns = solution.columns[:, :DIMENSIONS]
    for name, estimate in ordinary.apertures.items():
        if solution.linked[n := scene.index[name]]:
            marginal = Marginal.of(scene, n, solution.blocks(columns[n, None])[0])
            sharp = marginal.estimate(solution.states[n], estimate.status)
            apertures[name] = replace(
                estimate,
                position_m=sharp.position_m,
                orientation_deg=sharp.orientation_deg,
                clock_offset_s=sharp.clock_offset_s,
                covariance=sharp.covariance,
            )
    between = functools.partial(
        cross_covariance,
        solution,
        len(solution.covariance) - 1,
        dict(zip(scene.names, columns, strict=True)),
    )
    links = _with_ranges(ordinary.links, solution)
    return replace(ordinary, apertures=apertures, links=links, cross_covariance=between)


def with_phases(solution: CoherentSolution, ordinary: SnapshotEstimate) -> SnapshotEstimate:
    """The estimate with the solution's phase offsets."""
    scene, apertures = solution.scene, {}
    variances = solution.covariance.diagonal()[solution.columns[:, -1]]
    for n, name, estimate in _listed(scene, ordinary, solution.given):
        if np.isfinite(phase_rad := float(solution.phases_rad[n])):
            spread_rad = float(np.sqrt(variances[n]))
            estimate = replace(
                estimate, phase_offset_rad=phase_rad, phase_offset_std_rad=spread_rad
            )
        else:
            estimate = _without_phase(estimate, _NO_PHASE)
        apertures[name] = estimate

    notes = list(ordinary.notes)
    if solution.reference is not None:
        notes.append(
            f"The setup gives no phase_offset_rad, so that of {scene.names[solution.reference]} is"
            " the reference, at zero."
        )
    if error_rad := max(solution.errors):
        notes.append(
            f"The links' phases are off by about {np.degrees(error_rad):.2g} deg beyond"
            " their noise, as from multipath, phase noise, calibration or the anchors' survey. The"
            " uncertainties allow for that."
        )
    return replace(ordinary, apertures=apertures, notes=tuple(notes), coherent=True)


def fall_back(
    scene: Scene, ordinary: SnapshotEstimate, given_rad: np.ndarray, refusal: Refusal
) -> SnapshotEstimate:
    """The ordinary estimate, with every phase offset that the setup does not give left open."""
    given = np.isfinite(given_rad)
    reason = f"Its phase offset is not fixed ({refusal.cause}). {refusal.remedy}".strip()
    apertures = {
        name: replace(estimate, phase_offset_rad=float(given_rad[n]), phase_offset_std_rad=0.0)
        if given[n]
        else _without_phase(estimate, reason)
        for n, name, estimate in _listed(scene, ordinary, given)
    }
    note = f"Not coherent ({refusal.cause}), so this is the ordinary estimate. {refusal}"
    return replace(ordinary, apertures=apertures, notes=(*ordinary.notes, note), coherent=False)


def _listed(
    scene: Scene, ordinary: SnapshotEstimate, given: np.ndarray
) -> list[tuple[int, str, ApertureEstimate]]:
    """The apertures that have an unknown, which for an anchor may be its phase offset alone."""
    listed = []
    for n, name in enumerate(scene.names):
        if name in ordinary.apertures:
            listed.append((n, name, ordinary.apertures[name]))
        elif not given[n]:
            anchor = Marginal.of(scene, n, np.zeros((7, 7))).estimate(scene.given[n], "ok")
            listed.append((n, name, anchor))
    return listed


def _without_phase(estimate: ApertureEstimate, reason: str) -> ApertureEstimate:
    if estimate.status == "poor_fit":
        return estimate
    return replace(
        estimate, status="undetermined", reason=f"{estimate.reason or ''} {reason}".strip()
    )


def _with_ranges(links: tuple[LinkFit, ...], solution: CoherentSolution) -> tuple[LinkFit, ...]:
    index = solution.scene.index
    ends = np.array([(index[link.rx], index[link.tx]) for link in links])
    distances_m, variances = ranges_m(ends, solution.states, solution.columns, solution)
    return tuple(
        link
        if link.range_m is None
        else replace(link, range_m=float(range_m), range_std_m=float(np.sqrt(max(variance, 0))))
        for link, range_m, variance in zip(links, distances_m, variances, strict=True)
    )
