"""The sentences under a table of estimates. What holds for several apertures is said once."""

import math
import re
from collections.abc import Iterator

from hwsync.model.results import SnapshotEstimate

_MOST_NAMED = 12
_SENTENCE_END = re.compile(r"(?<=[.!?]) (?=[A-Z`])")


def remarks(estimate: SnapshotEstimate) -> Iterator[str]:
    """The links that were set aside, the estimator's notes, and the reasons that are shared."""
    for state, words in (("blocked", "Blocked, and set aside"), ("no_signal", "No signal")):
        names = [f"{link.rx} from {link.tx}" for link in estimate.links if link.state == state]
        if names:
            yield f"{words}: {', '.join(names) if state == 'blocked' else _listed(names)}."
    yield from estimate.notes
    shared: dict[str, list[str]] = {}
    for sentence, names in _shared(estimate).items():
        if not any(sentence in note for note in estimate.notes):
            shared.setdefault(_listed(names), []).append(sentence)
    for owners, sentences in shared.items():
        yield f"{owners}: {' '.join(sentences)}"


def own_reasons(estimate: SnapshotEstimate) -> dict[str, str]:
    """By aperture, the part of its reason that `remarks` does not give."""
    shared = _shared(estimate)
    return {
        name: " ".join(each for each in _sentences(aperture.reason) if each not in shared)
        for name, aperture in estimate.apertures.items()
    }


def snr_remark(estimate: SnapshotEstimate) -> str | None:
    """What the table's SNR is, and the link with the least."""
    measured = [
        (fit.snr_db, f"{fit.rx} from {fit.tx}")
        for fit in estimate.links
        if fit.snr_db is not None and math.isfinite(fit.snr_db)
    ]
    if len(measured) < 2:
        return None
    snr_db, name = min(measured)
    return f"SNR is the median of an aperture's links. Weakest: {name}, {snr_db:z.1f} dB."


def _shared(estimate: SnapshotEstimate) -> dict[str, list[str]]:
    """The sentences of reasons that are said once, each with the apertures that give it.

    Two alike read best in their own rows, except a refusal of the phase, which concerns all.
    """
    owners: dict[str, list[str]] = {}
    for name, aperture in estimate.apertures.items():
        for sentence in _sentences(aperture.reason):
            owners.setdefault(sentence, []).append(name)
    least = 2 if estimate.coherent is False else 3
    return {sentence: names for sentence, names in owners.items() if len(names) >= least}


def _sentences(reason: str | None) -> list[str]:
    return list(dict.fromkeys(_SENTENCE_END.split(reason))) if reason else []


def _listed(names: list[str]) -> str:
    more = [f"and {len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED else []
    return ", ".join(names[:_MOST_NAMED] + more)
