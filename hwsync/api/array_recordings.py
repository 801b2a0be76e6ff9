"""Snapshots from SigMF recordings of an unknown signal, each made by a coherent receiver."""

import itertools
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from hwsync.calibration.blind import LEAST_SAMPLES, blind_channel
from hwsync.model.errors import InputError
from hwsync.model.schema import suggest
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.channel_checks import check_frequencies
from hwsync.recordings.sigmf_in import Recording

_SAME_TUNING = 1e-3  # a share of the frequency, which turns a bearing by about as many radians

log = logging.getLogger(__name__)


class ArrayRecordings:
    """One bin and one untimed link for each recording. The arguments are `import_channels`'s."""

    def __init__(
        self,
        recordings: Sequence[tuple[str, Recording]],
        setup: Setup,
        links: Sequence[str],
        block: int | None,
        band_hz: Sequence[float] | None,
    ) -> None:
        self._recordings, self._band_hz = recordings, band_hz
        if (len(links) or 1) != len(recordings) or len(set(links)) < len(links):
            raise InputError("Give each recording its own --link, RX_from_TX, in the same order.")
        self._pairs = [
            _pair(link, name, recording.shape[1], setup)
            for link, (name, recording) in itertools.zip_longest(links, recordings)
        ]
        first, shortest = recordings[0][0], min(each.shape[0] for _, each in recordings)
        self._block, self._count = block, shortest // block if block else 1
        if not LEAST_SAMPLES <= (shortest if block is None else block) <= shortest:
            raise InputError(
                f"A snapshot takes at least {LEAST_SAMPLES} samples, and {first} has "
                f"{shortest:,}. Record more, or set --block between the two."
            )
        rates_hz = [_rate_hz(each) for _, each in recordings]
        self._rate_hz = rates_hz[0]
        if block and len(set(rates_hz)) > 1:
            raise InputError("The recordings have different sample rates. Leave out --block.")
        if band_hz is not None and not (
            len(band_hz) == 2 and -min(rates_hz) / 2 <= band_hz[0] < band_hz[1] <= min(rates_hz) / 2
        ):
            raise InputError(
                f"--band-hz takes a lower and an upper offset from the tuned frequency, within "
                f"{min(rates_hz) / 2:g} Hz of it."
            )
        tuned_hz = np.array([hz for n, each in recordings for hz in _tunings_hz(n, each, setup)])
        check_frequencies(tuned_hz[:1], setup, f"{first}: core:frequency")
        if not np.ptp(tuned_hz) <= _SAME_TUNING * tuned_hz[0]:
            raise InputError(
                f"The samples were taken from {tuned_hz.min():.10g} to {tuned_hz.max():.10g} Hz. "
                "Import each tuning by itself."
            )
        self.frequencies_hz = np.array([tuned_hz.mean() + (sum(band_hz) / 2 if band_hz else 0)])

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Snapshot]:
        warned = set()
        for index in range(len(self)):
            links = []
            for (name, recording), pair in zip(self._recordings, self._pairs, strict=True):
                link, signals = self._link(name, recording, pair, index)
                links.append(link)
                if signals != 1 and (name, bool(signals)) not in warned:
                    warned.add((name, bool(signals)))
                    log.warning(
                        "%s, snapshot %d: %s. Narrow --band-hz to the signal that you want.",
                        *(name, index),
                        "it holds several signals, or its channels' noise levels differ; the "
                        "strongest is taken"
                        if signals
                        else "no signal common to its channels stands out from the noise",
                    )
            time_s = (index + 0.5) * self._block / self._rate_hz if self._block else None
            yield Snapshot(self.frequencies_hz, tuple(links), time_s)

    def _link(
        self, name: str, recording: Recording, pair: tuple[str, str], index: int
    ) -> tuple[Link, int]:
        def read(start: int, count: int) -> np.ndarray:
            if not np.isfinite(samples := recording.read(start, count)).all():
                raise InputError(f"{name} has NaN or infinite samples. Check its core:datatype.")
            return samples

        length, rate_hz = self._block or recording.shape[0], _rate_hz(recording)
        band = (self._band_hz[0] / rate_hz, self._band_hz[1] / rate_hz) if self._band_hz else None
        found = blind_channel(read, range(index * length, (index + 1) * length), band)
        flags = {0: ("no_signal",), 1: ()}.get(found.signals, ("several_signals",))
        channel = found.channel[None, :, None]
        link = Link(
            *pair, channel, timed=False, snr_db=found.snr_db, valid=found.signals > 0, flags=flags
        )
        return link, found.signals


def _rate_hz(recording: Recording) -> float:
    return float(recording.metadata["global"]["core:sample_rate"])


def _tunings_hz(name: str, recording: Recording, setup: Setup) -> list[float]:
    with recording.errors():
        captures = recording.metadata.get("captures", [])
        given = [float(each["core:frequency"]) for each in captures if "core:frequency" in each]
    if not given:
        log.warning("%s has no core:frequency. The setup's carrier_hz is taken for it.", name)
    return given or [setup.carrier_hz]


def _pair(link: str | None, name: str, channels: int, setup: Setup) -> tuple[str, str]:
    """(rx, tx): the link that was named, or else the only one that can be meant."""
    if channels < 2:
        raise InputError(f"{name} has one channel. A bearing takes two or more that share an LO.")
    receivers = [each for each in setup.apertures if setup.element_count(each) == channels]
    senders = [each for each in setup.apertures if setup.element_count(each) == 1]
    pairs = {f"{rx}_from_{tx}": (rx, tx) for rx, tx in itertools.product(receivers, senders)}
    if not pairs:
        raise InputError(
            f"{name} has {channels} channels. The setup needs an aperture with as many elements, "
            "and one with a single element for the source."
        )
    if link is None and len(pairs) == 1:
        return next(iter(pairs.values()))
    if link is None:
        raise InputError(f"Say with --link what {name} holds. {suggest('', pairs)}")
    if link not in pairs:
        raise InputError(
            f"{name}, with {channels} channels, cannot be {link}. {suggest(link, pairs)}"
        )
    return pairs[link]
