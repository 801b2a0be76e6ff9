"""Putting a named mistake into a snapshot's estimate."""

from dataclasses import replace

from hwsync.estimator.diagnosis.channels import ChannelChecks
from hwsync.estimator.diagnosis.geometry import geometric_mistakes
from hwsync.estimator.diagnosis.notes import facing_away_note, unchecked_note, wraps_note
from hwsync.estimator.status.faults import CHECK
from hwsync.estimator.verdict import Verdict
from hwsync.model.results import SnapshotEstimate
from hwsync.model.snapshot import Snapshot

_MOST_SENTENCES = 3


def diagnosed(estimate: SnapshotEstimate, verdict: Verdict, snapshot: Snapshot) -> SnapshotEstimate:
    """The estimate with "poor_fit", and the cause first, where a usual mistake explains it.

    Its numbers stay those of the input as it was given. Mistakes are sought only after a full
    search, not while a track is followed.
    """
    index, apertures = verdict.scene.index, dict(estimate.apertures)
    mistakes = []
    if verdict.posterior.search is not None:
        poor = [index[name] for name, each in apertures.items() if each.status == "poor_fit"]
        mistakes = ChannelChecks(verdict, snapshot).mistakes() or geometric_mistakes(verdict, poor)
    if not mistakes:
        placed = [index[name] for name, each in apertures.items() if each.status == "ok"]
        doubts = [facing_away_note(verdict, placed), wraps_note(verdict, placed)]
        if verdict.posterior.residuals.redundancy:  # else the verdict has said so of all
            doubts.append(unchecked_note(verdict, placed))
        return replace(estimate, notes=(*estimate.notes, *filter(None, doubts)))

    for name, each in estimate.apertures.items():
        if sentences := [m.sentence for m in mistakes if index[name] in m.apertures]:
            # What else was found stays, but not the guesses at its cause.
            symptom = each.reason if each.status == "poor_fit" and each.reason else ""
            reason = " ".join([*sentences[:_MOST_SENTENCES], symptom.removesuffix(CHECK)]).strip()
            apertures[name] = replace(each, status="poor_fit", reason=reason)
    # The other notes would put the mistake's traces down to the survey or the antennas.
    listed = {index[name] for name in apertures}
    notes = tuple(m.sentence for m in mistakes if not m.apertures & listed)
    return replace(estimate, apertures=apertures, notes=notes)
