"""Why an aperture's links give nothing, or why the model does not explain them."""

from statistics import fmean

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import BOUNDED
from hwsync.estimator.core.states import POSITION
from hwsync.estimator.links.peaks import FEW_DEGREES, FittedLink
from hwsync.estimator.status.evidence import Evidence

NOTABLE_RESIDUAL = 0.03  # of a link's power
STATE_NOISE = "State the noise level (--snr-db on import, or noise_variance), or record more bins."
CHECK = (
    "Check the anchors' poses, the prior's bounds, the calibration and the element order, or clear"
    " the line of sight."
)
STALE = "If the radios were restarted, learn their chains again with hwsync selfcal --model."


def _unexplained(fitted: FittedLink) -> bool:
    return fitted.thermal_noise < fitted.fit.noise / 2 or fitted.link.stated_noise < 0.5


def fault(evidence: Evidence, aperture: int) -> str | None:
    """Why the model does not explain an aperture's links, if it does not."""
    scene, posterior = evidence.scene, evidence.posterior
    outside_m = scene.outside_m(posterior.states[aperture], aperture)
    spread_m = np.sqrt(evidence.covariances[aperture].diagonal().take(BOUNDED))
    if any(outside := (outside_m > 5 * spread_m + 0.01).tolist()):
        return (
            f"Its links put its {'position' if any(outside[:3]) else 'clock offset'} outside"
            " the prior. Widen the prior's bounds, or check the anchors' poses."
        )
    phase_rad = evidence.phases_rad[aperture]
    if phase_rad > tuning.GROSS_PHASE_RAD:
        scatter = f"{np.degrees(phase_rad):.0f} deg RMS or more"
        return f"Its elements are out of phase by {scatter}. {CHECK}"
    links = evidence.links(aperture)
    levels = [(k.fit.powers[0], k.dense_multipath, k.fit.noise) for k in links]
    direct, dense, rest = map(fmean, zip(*levels, strict=True)) if links else (1, 0, 0)
    if dense > direct and direct < tuning.LEAST_RICE_FACTOR * rest:
        return (
            f"Its paths hold only {direct / (direct + rest):.0%} of its links' power, amid"
            " dense multipath, so they may be reflections (NLOS). Clear the line of sight, use"
            " more bandwidth, or check the calibration."
        )
    used, blocked = evidence.peers(aperture)
    if blocked and (len(used) < max(2, len(blocked)) or posterior.residuals.redundancy < 2):
        return f"Its links to {evidence.named(blocked)} disagree with the rest. {CHECK}"
    for anchor in blocked if blocked and scene.anchors.sum() < 3 else ():
        agreeing, others = evidence.peers(anchor)
        if scene.anchors[anchor] and not agreeing and len(others) > 1:
            return f"No link to {scene.names[anchor]} agrees with the other anchor's. {CHECK}"
    # Among many anchors, one that is off costs the others little.
    gross = [d for d in evidence.doubts if np.linalg.norm(d.step[POSITION]) > tuning.GROSS_SURVEY_M]
    if (
        gross
        and len(used) <= 4
        and len(gross) == len(evidence.doubts)
        and any(d.aperture in used | {aperture} for d in gross)
    ):
        return f"{evidence.described(gross)} Survey the anchors again, or give position_std_m."
    bent = max(posterior.scales.get(f"{c} direction", 0.0) for c in ("link", "aperture"))
    if bent > tuning.GROSS_COSINE and not any(each.is_crowded for each in links):
        return f"Its links' directions disagree by about {np.degrees(bent):.0f} deg. {CHECK}"
    own_m = max(
        posterior.scales.get(c, 0.0) / 2 for c in ("pair delay", "aperture delay", "jitter")
    )
    off_m = max(evidence.gross_delay_m, own_m * (own_m > tuning.GROSS_DELAY_M))
    if off_m and off_m > 2 * evidence.own_delay_m:
        return (
            f"Its links' delays are off by about {off_m:.2f} m."
            " Check the anchors' poses and the calibration of the cables' delays. If it is the"
            " antennas' group delay, give their patterns or run hwsync selfcal."
        )
    return None


def why_silent(evidence: Evidence, aperture: int) -> str:
    """The reason for an aperture whose links hold no more than noise would."""
    links = evidence.links(aperture)
    if uncalibrated := set(np.flatnonzero(evidence.posterior.model.uncalibrated).tolist()):
        return (
            f"The chains of {evidence.named(uncalibrated)} are not calibrated. Learn them with"
            " hwsync selfcal, and give its result as --model."
        )
    if links and evidence.posterior.model.known and any(map(_unexplained, links)):
        return f"Its links have signal, but no path explains it. {STALE}"
    if not links:
        return "It has no valid link. Check that its links were recorded."
    if any(map(_unexplained, links)):
        return (
            "Its links have signal, but no path explains it. Check the calibration of its"
            " elements' phases, and their order."
        )
    return too_few_entries(evidence, aperture) or (
        "No link to it stands out from the noise. Check that its links were recorded, then its"
        " antennas, cables and gains, or average more pilots."
    )


def too_few_entries(evidence: Evidence, aperture: int) -> str:
    """The reason, if an aperture's links can neither measure their noise nor state it."""
    links = evidence.links(aperture)
    if all(each.fit.noise < NOTABLE_RESIDUAL for each in links) or any(
        2 * each.fit.degrees_of_freedom >= FEW_DEGREES or not np.isnan(each.link.stated_noise)
        for each in links
    ):
        return ""
    return (
        f"Its links have too few entries ({max(each.link.entries for each in links)}) to tell"
        f" signal from noise. {STATE_NOISE}"
    )
