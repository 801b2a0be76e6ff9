"""What the user says of imported channels: how to mend them, and how noisy they are."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.link_facts import with_facts


@dataclass(frozen=True)
class Corrections:
    """Applied in the order of the fields, which are keywords of `import_channels`."""

    fft_order: bool = False
    conjugate: bool = False
    drop_bins: Sequence[int] = ()
    phase_steps: Mapping[float, float] = field(default_factory=dict)
    snr_db: float | None = None
    noise_variance: float | None = None
    angles_only: bool = False

    def check(self, frequencies_hz: np.ndarray, source: str) -> None:
        """Refuse what cannot apply to these bins, which are in the file's order."""
        if self.fft_order and (np.diff(frequencies_hz) < 0).any():
            raise InputError(
                f"--fft-order is for channels whose frequencies are listed rising, and those of "
                f"{source} are not. hwsync sorts bins by itself: leave it out."
            )
        for number in self.drop_bins:
            if not (isinstance(number, int | np.integer) and 0 <= number < len(frequencies_hz)):
                raise InputError(
                    f"--drop-bins names {number}; {source} has bins 0 to {len(frequencies_hz) - 1}."
                )
        if len(set(self.drop_bins)) == len(frequencies_hz):
            raise InputError(f"--drop-bins names every bin of {source}. Keep some.")
        low_hz, high_hz = frequencies_hz.min(), frequencies_hz.max()
        for frequency_hz, step_deg in self.phase_steps.items():
            if not (low_hz < frequency_hz <= high_hz and math.isfinite(step_deg)):
                raise InputError(
                    f"--phase-step puts {step_deg:g} deg at {frequency_hz:g} Hz. Give a frequency "
                    f"within the band of {source}, {low_hz:.10g} to {high_hz:.10g} Hz."
                )
        if self.snr_db is not None and self.noise_variance is not None:
            raise InputError("--snr-db and --noise-variance say the same thing. Give one.")
        if self.snr_db is not None and not -100 <= self.snr_db <= 300:
            raise InputError(f"--snr-db is {self.snr_db:g}. Give it in dB, from -100 to 300.")
        if self.noise_variance is not None and not 0 < self.noise_variance < math.inf:
            raise InputError(f"--noise-variance is {self.noise_variance:g}. Give a number above 0.")

    def apply(self, snapshot: Snapshot) -> Snapshot:
        """The mended snapshot."""
        factors = np.ones(len(snapshot.frequencies_hz), complex)
        factors[list(self.drop_bins)] = complex(np.nan, np.nan)
        for frequency_hz, step_deg in self.phase_steps.items():
            factors[snapshot.frequencies_hz >= frequency_hz] *= np.exp(-1j * np.radians(step_deg))
        links = []
        for link in snapshot.links:
            channel = np.fft.fftshift(link.channel, axes=0) if self.fft_order else link.channel
            channel = channel.conj() if self.conjugate else channel
            if len(self.drop_bins) or self.phase_steps:
                channel = (channel * factors[:, None, None]).astype(channel.dtype)
            if not np.isnan(channel).all():
                mended = with_facts(
                    dataclasses.replace(link, channel=channel),
                    snapshot.frequencies_hz,
                    snr_db=math.nan if self.snr_db is None else self.snr_db,
                    noise_variance=self.noise_variance or math.nan,
                    timed=not self.angles_only,
                )
                links.append(mended)
        return dataclasses.replace(snapshot, links=tuple(links))


def parse_bins(text: str) -> list[int]:
    """The numbers in a list such as "0-5,32,59-63"."""
    spans = [re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", span) for span in text.split(",")]
    ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
    if len(ends) < len(spans) or any(first > last for first, last in ends):
        raise InputError("List the bins to drop, counted from 0, as in --drop-bins 0-5,32,59-63.")
    return [number for first, last in ends for number in range(first, last + 1)]


def listed_bins(chosen: np.ndarray) -> str:
    """The list that `parse_bins` reads, of a mask over the bins."""
    return ",".join(f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in runs(chosen))


def runs(chosen: np.ndarray) -> list[list[int]]:
    """[start, stop] of each stretch of True."""
    return np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist()


def parse_phase_steps(entries: Sequence[str]) -> dict[float, float]:
    """From entries such as "5.48e9=180"."""
    try:
        pairs = [(float(hz), float(deg)) for hz, deg in (entry.split("=") for entry in entries)]
    except ValueError:
        pairs = []
    if len(dict(pairs)) < len(entries):
        raise InputError(
            "Give each --phase-step once, as the frequency in Hz at which it begins and its size "
            "in degrees, as in --phase-step 5.48e9=180."
        )
    return dict(pairs)
