"""Naming the bins of imported channels that hold no measurement, such as null subcarriers."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from hwsync.model.snapshot import Snapshot
from hwsync.recordings.channel_checks import ZERO_BINS
from hwsync.recordings.corrections import listed_bins, runs

_SURVEYED_SNAPSHOTS = 32
_LEAST_BINS = 16  # for a median that stands for the channel
_FALSE_ALARMS = 1e-4  # for each link in Rayleigh fading
_JUMP = 10.0  # in power from one bin to the next, which no resolved channel makes on all elements

log = logging.getLogger(__name__)


def surveyed(snapshots: Iterable[Snapshot], source: str) -> Iterator[Snapshot]:
    """The same snapshots. What stands out in the first few is logged."""
    survey, snapshots = _Survey(), iter(snapshots)
    for snapshot in itertools.islice(snapshots, _SURVEYED_SNAPSHOTS):
        survey.add(snapshot)
        yield snapshot
    survey.report(source)
    yield from snapshots


class _Survey:
    def __init__(self) -> None:
        self._powers: dict[str, list[np.ndarray]] = defaultdict(list)
        self._copied: dict[str, list[np.ndarray]] = defaultdict(list)
        self._entries: dict[str, int] = {}
        self._zeros: list[np.ndarray] = []

    def add(self, snapshot: Snapshot) -> None:
        for link in (link for link in snapshot.links if link.valid):
            name, values = f"{link.rx}_from_{link.tx}", link.channel.reshape(len(link.channel), -1)
            counts = np.isfinite(values).sum(axis=1)
            if ZERO_BINS in link.flags and not self._zeros:
                self._zeros.append(counts == 0)
            if np.count_nonzero(counts) < _LEAST_BINS:
                continue
            sizes = np.abs(values).astype(float)
            with np.errstate(all="ignore"):
                power = np.nansum((sizes / np.nanmax(sizes)) ** 2, axis=1) / counts
                self._powers[name].append(power / np.nanmedian(power))
            self._copied[name].append((values == values[:, :1]).all(axis=1) & (counts > 1))
            self._entries[name] = values.shape[1]

    def report(self, source: str) -> None:
        for zeros in self._zeros:
            log.info(
                "%s: bins %s are zero or NaN: taken as not measured.", source, listed_bins(zeros)
            )
        found = {name: bins for name in self._powers if (bins := self._outlying(name)).any()}
        if found:
            log.warning(
                "%s: bins %s stand out from the rest in %s, as null, guard or jammed subcarriers "
                "do. If they are, set them to NaN or import with --drop-bins %s.",
                source,
                listed := listed_bins(np.any(list(found.values()), axis=0)),
                ", ".join(list(found)[:4]) + (" and others" if len(found) > 4 else ""),
                listed,
            )

    def _outlying(self, name: str) -> np.ndarray:
        powers, entries = np.array(self._powers[name]), self._entries[name]
        measured = np.isfinite(powers).any(axis=0)
        power = np.nanmean(powers[:, measured], axis=0)
        outlying = np.zeros(len(measured), bool)
        outlying[measured] = _loud(power)
        if entries >= 4:  # fewer may fade together
            outlying[measured] |= _quiet(power)
        # Elements have their own noise, so they never agree to the last bit. Coarsely quantized
        # ones may, but then they do so by chance, and in bins of ordinary power.
        copied = np.all(self._copied[name], axis=0)
        if copied.sum() < measured.sum() / 2 and (copied & outlying).any():
            outlying |= copied
        return outlying


def _loud(power: np.ndarray) -> np.ndarray:
    """In Rayleigh fading, a bin exceeds k times the median power with probability 2^-k."""
    limit = np.log2(len(power) / _FALSE_ALARMS)
    found = np.zeros(len(power), bool)
    for start, stop in runs(power > _JUMP / 2):
        inside = power[start:stop]
        found[start:stop] = inside.max() > limit and _is_abrupt(power, start, stop)
    return found


def _quiet(power: np.ndarray) -> np.ndarray:
    """Stretches at the band's edges, which hold only noise. A fade has no sharp sides."""
    found = np.zeros(len(power), bool)
    for start, stop in runs(power < 1 / _JUMP):
        at_edge = start == 0 or stop == len(power)
        found[start:stop] = at_edge and stop - start >= 3 and _is_abrupt(power, start, stop)
    return found


def _is_abrupt(power: np.ndarray, start: int, stop: int) -> bool:
    sides = (power[at - 1 : at + 1] for at in (start, stop) if 0 < at < len(power))
    return any(side.max() > _JUMP * side.min() for side in sides)
