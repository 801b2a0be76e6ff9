"""The notes on a snapshot, which change no status."""

import numpy as np

from hwsync.estimator.links.peaks import FEW_DEGREES
from hwsync.estimator.status.evidence import Evidence
from hwsync.estimator.status.faults import NOTABLE_RESIDUAL, STATE_NOISE

_NOTABLE_PHASE_RAD, _NOTABLE_DELAY_M = np.radians(3.0), 0.01


def remarks(evidence: Evidence) -> tuple[str, ...]:
    """What the links say of the survey and the hardware, and whether anything checks them."""
    posterior, scene, notes = evidence.posterior, evidence.scene, []
    if uncalibrated := set(np.flatnonzero(posterior.model.uncalibrated).tolist()):
        notes.append(
            f"The links of {evidence.named(uncalibrated)} are left out, or for a single element"
            " their delays, since calibrated = false. Give --model from hwsync selfcal."
        )
    if evidence.doubts:
        notes.append(f"{evidence.described(evidence.doubts)} The uncertainties allow for that.")
    for anchor in np.flatnonzero(scene.anchors).tolist():
        used, blocked = evidence.peers(anchor)
        if len(blocked) > max(len(used), 1):
            notes.append(
                f"Most links of {scene.names[anchor]} disagree with its survey, and are left"
                " out. Survey it again, or clear its line of sight."
            )
    phases_rad = evidence.phases_rad
    if len(rough := np.flatnonzero(phases_rad > _NOTABLE_PHASE_RAD)):
        notes.append(
            f"The elements of {evidence.named(set(rough.tolist()))} are out of phase by up to"
            f" {np.degrees(phases_rad.max()):.0f} deg RMS. The estimate allows for that;"
            " hwsync selfcal would remove it."
        )
    if abs(evidence.common_delay_m) > _NOTABLE_DELAY_M:
        notes.append(
            f"All links are about {1e3 * abs(evidence.common_delay_m):.0f} mm too long or short, as"
            " from the antennas' group delay. The estimate allows for that; hwsync selfcal"
            " would remove it."
        )
    notes += _on_few_entries(evidence)
    if (
        posterior.used.any()
        and not evidence.silent[scene.unknown].all()
        and not posterior.residuals.redundancy
    ):
        notes.append(
            "Nothing cross-checks this result: no measurement is to spare, so an error of the"
            " survey, the array or the calibration would not show. Add an anchor or a link."
        )
    return tuple(notes)


def _on_few_entries(evidence: Evidence) -> list[str]:
    """On links too small to fit an echo, of which one path leaves much."""
    echoed, unsure = set(), set()
    for each, used in zip(evidence.posterior.factors.links, evidence.posterior.used, strict=True):
        if used and 2 * each.fit.degrees_of_freedom < FEW_DEGREES:
            if each.is_unexplained:
                echoed.add(each.link.rx)
            elif np.isnan(each.link.stated_noise) and each.fit.noise > NOTABLE_RESIDUAL:
                unsure.add(each.link.rx)
    notes = []
    if echoed:
        notes.append(
            f"The links to {evidence.named(echoed)} have signal that one path does not explain, as"
            " from multipath or uncalibrated elements. The uncertainties allow for that."
        )
    if unsure:
        notes.append(
            f"One path does not explain all of the links to {evidence.named(unsure)}, and they"
            " have too few entries to tell noise from multipath. With it, the errors may be"
            f" larger than stated. {STATE_NOISE}"
        )
    return notes
