"""Mistakes along the band: FFT order, phase steps, bins of garbage, and phases in degrees.

A sum of paths is smooth across the band. So a mend is believed only if the mended spectrum needs
fewer paths, or leaves less, than the spectrum as it is.
"""

import math
from dataclasses import replace

import numpy as np

from hwsync.estimator.diagnosis.mistake import log_evidence
from hwsync.estimator.diagnosis.signature import Signature, whole_window_m
from hwsync.estimator.links.beamformer import spectrum_peaks
from hwsync.estimator.links.detection import unfocused
from hwsync.estimator.links.manifolds import Band, band_of, manifold_of
from hwsync.estimator.links.multipath import fit_amplitudes
from hwsync.estimator.links.observations import Observation, best_lag_m

_PROOF = 9.0  # rate: nats; well above 1 / 1,000, since echoes left unfitted are not white
_LEAST_BINS = 8
_LEAST_STEP_RAD = 0.2  # policy: less is what joining calibrated sub-bands may leave
_BEST_MATCH = 1e-4  # prior: the share of a spectrum's energy that ripple leaves at least
_ECHO_POWER = 0.1  # prior: as a share of the spectrum's
_JUMP = 5.0  # rate: times the median change from bin to bin; noise reaches it once in 3e7
_LOUD = 10.0  # policy: times the median power
_MOST_PATHS, _MOST_STEPS = 8, 7  # budget


def bin_mistake(signature: Signature, frequencies_hz: np.ndarray) -> tuple[str, str] | None:
    """The kind and the sentence of the mistake that explains a link's spectrum, if any.

    Args:
        frequencies_hz: All of the snapshot's, with those that this link lacks.
    """
    link = signature.link
    if len(signature.spectrum) < _LEAST_BINS or link.measured is not None:
        return None
    places = np.searchsorted(frequencies_hz, link.band.frequencies_hz)
    return (
        _loud_bins(signature, places)
        or _order_or_steps(signature, frequencies_hz, places)
        or _random_phases(signature)
    )


def _loud_bins(signature: Signature, places: np.ndarray) -> tuple[str, str] | None:
    """Bins far above the rest, without which one path explains the link."""
    link = signature.link
    flat = link.channel.reshape(len(places), -1)
    power = np.vecdot(flat, flat).real
    loud = power > _LOUD * np.median(power)
    if not loud.any() or (~loud).sum() < 2 * _LEAST_BINS:
        return None
    rest = link.channel[~loud] / math.sqrt(power[~loud].mean() / flat.shape[1])
    if Signature.of(_on_bins(link, link.band.frequencies_hz[~loud], rest)).share < 0.8:
        return None
    runs = np.split(places[loud], np.flatnonzero(np.diff(places[loud]) > 1) + 1)
    listed = ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return "loud", (
        "Some bins are far louder than the rest and fit no path, as null or jammed subcarriers do."
        f" Set them to NaN, or import with --drop-bins {listed}."
    )


def _random_phases(signature: Signature) -> tuple[str, str] | None:
    """Noise and echoes both fade. Only a strong path keeps the magnitudes steady."""
    sizes = np.abs(signature.link.channel)
    # Rayleigh magnitudes scatter by 0.52 of their mean, and 32 of them all but never by 0.25.
    if sizes.size < 32 or signature.share > 0.5 or sizes.std() > 0.25 * sizes.mean():
        return None
    return "random", (
        "The links have signal with steady magnitudes, but their phases are random from bin to"
        " bin, as when degrees are taken for radians. Convert the phases with np.radians, or lock"
        " the source and the receiver to one reference."
    )


def _order_or_steps(
    signature: Signature, frequencies_hz: np.ndarray, places: np.ndarray
) -> tuple[str, str] | None:
    link, spectrum = signature.link, signature.spectrum
    band, bins = link.band, len(spectrum)
    reach_m = float(np.abs(whole_window_m(link)).max())
    lag_m = best_lag_m(band, spectrum, reach_m)
    level = spectrum * np.exp(1j * band.centred * lag_m)
    misfit = bins - abs(level.sum()) ** 2 / bins
    if misfit < 2 * _BEST_MATCH * bins:
        return None

    # Each trial: the mended bins and spectrum, its steps, and the log of its prior's volume.
    trials: list[tuple[np.ndarray, np.ndarray, dict[int, float], float]] = []
    jumps = _jumps(band, spectrum)
    candidates = [jumps] if jumps else []
    for starts in {tuple(jumps), (_likeliest_start(band, level),)} - {()}:
        steps, left = _steps_of_one_path(band, spectrum, starts, reach_m)
        if left < misfit * (0.5 if bins < 32 else 0.75):
            candidates.append(steps)
    for steps in candidates:
        if max(map(abs, steps.values())) > _LEAST_STEP_RAD:
            phases_rad = sum(step * (np.arange(bins) >= start) for start, step in steps.items())
            volume = len(steps) * math.log(np.pi * bins**1.5)
            trials.append((band.frequencies_hz, spectrum * np.exp(-1j * phases_rad), steps, volume))
    if not link.coarse_m and link.wrap_m == band.wrap_m:  # our own captures are never in FFT order
        moved = (places + len(frequencies_hz) // 2) % len(frequencies_hz)
        own_hz, shifted = frequencies_hz[np.sort(moved)], spectrum[moved.argsort()]
        other = band_of(own_hz, _carrier_hz(link))
        total = shifted @ np.exp(1j * other.centred * best_lag_m(other, shifted, reach_m))
        if bins - abs(total) ** 2 / bins < 0.75 * misfit or bins // 2 in jumps:
            trials.append((own_hz, shifted, {}, 0.0))
    if not trials:
        return None

    plain = _log_evidence_of_paths(link, band.frequencies_hz, spectrum, 0)
    gains = [
        _log_evidence_of_paths(link, own_hz, mended, len(steps)) - volume - plain
        for own_hz, mended, steps, volume in trials
    ]
    if max(gains) < _PROOF:
        return None
    if not (steps := trials[int(np.argmax(gains))][2]):
        return "order", (
            "The bins seem to be in FFT order, with the band's centre first, while frequencies_hz"
            " rises. Import with --fft-order, or apply np.fft.fftshift to the channels."
        )
    # Between two bins, so that no rounding puts a bin on the wrong side.
    edges = {
        f"{band.frequencies_hz[start - 1 : start + 1].mean():.0f}": f"{np.degrees(step):.0f}"
        for start, step in steps.items()
    }
    where = " and ".join(f"between bins {places[n - 1]} and {places[n]}" for n in steps)
    flags = " ".join(f"--phase-step {hz}={deg}" for hz, deg in edges.items())
    return "steps", (
        f"There is a phase step {where}, as between sub-bands. Import with {flags}, or calibrate"
        " the sub-bands against each other."
    )


def _jumps(band: Band, spectrum: np.ndarray) -> dict[int, float]:
    """By the bin at which it begins, each phase step that stands out from its neighbours."""
    gaps, products = np.diff(band.centred), spectrum[1:] * spectrum[:-1].conj()
    near = gaps < 1.5 * gaps.min()
    rough = np.angle(products[near].sum())
    turn = rough + np.median(np.angle(products[near] * np.exp(-1j * rough)))
    products = products * np.exp(-1j * turn * gaps / gaps[near].mean())
    # Echoes turn the phase quickly only in a fade, where this stays small.
    sizes = np.abs(products - np.abs(products)) / np.sqrt(np.abs(products) + 1e-30)
    starts = np.flatnonzero(sizes > _JUMP * 1.5 * np.median(sizes) + _LEAST_STEP_RAD / 2)
    if len(starts) > _MOST_STEPS:
        return {}
    return {int(start) + 1: float(np.angle(products[start])) for start in starts}


def _likeliest_start(band: Band, level: np.ndarray) -> int:
    """Where one step helps one path most, given the spectrum less its strongest delay."""
    delays_m = np.linspace(-2, 2, 41) / band.spread_rad
    sums = np.cumsum(level * np.exp(1j * np.outer(delays_m, band.centred)), axis=1)
    heights = np.abs(sums[:, 1:-2]) + np.abs(sums[:, -1:] - sums[:, 1:-2])
    return int(heights.max(axis=0).argmax()) + 2


def _steps_of_one_path(
    band: Band, spectrum: np.ndarray, starts: tuple[int, ...], reach_m: float
) -> tuple[dict[int, float], float]:
    """The steps at `starts` that suit a single path best, and the energy that it leaves."""
    parts = np.searchsorted(starts, np.arange(len(spectrum)), side="right")
    member = parts[:, None] == np.arange(len(starts) + 1)
    delays_m, profile = band.spectrum(spectrum[:, None] * member, (-reach_m, reach_m))
    delay_m = delays_m[np.abs(profile).sum(axis=1).argmax()]
    within = band.centred - (band.centred @ member / member.sum(axis=0))[parts]
    for _ in range(4):  # Gauss-Newton steps
        terms = spectrum * np.exp(1j * band.centred * delay_m)
        sums = terms @ member
        errors = (terms * np.exp(-1j * np.angle(sums))[parts]).imag
        delay_m -= errors @ within / (np.abs(spectrum) @ within**2 + 1e-30)
    steps = np.angle(sums[1:] * sums[:-1].conj()).tolist()
    left = len(spectrum) - np.abs(sums).sum() ** 2 / len(spectrum)
    return dict(zip(starts, steps, strict=True)), float(left)


def _log_evidence_of_paths(
    link: Observation, frequencies_hz: np.ndarray, spectrum: np.ndarray, spent: int
) -> float:
    """Of the likeliest number of paths, with `spent` real parameters fitted already."""
    point, bins = manifold_of(np.zeros((1, 3)), _carrier_hz(link)), len(spectrum)
    link = replace(_on_bins(link, frequencies_hz, spectrum[:, None, None]), arrays=(point, point))
    # What a path's amplitude and delay may be, in units of the spectrum's entries.
    log_volume = math.log(np.pi * _ECHO_POWER * bins * 2 * bins**1.5)
    places = spectrum_peaks(link, link.channel, 1)[0]
    fit, best = fit_amplitudes(unfocused(link), places), -np.inf
    for paths in range(1, min(_MOST_PATHS, bins // 2 - 1) + 1):
        fit = fit.optimised(12)
        degrees = max(2 * bins - 3 * len(fit) - spent, 1)
        found = log_evidence(fit.energy + _BEST_MATCH * bins, degrees) - len(fit) * log_volume
        best = max(best, float(found))
        if found < best - log_volume or len(fit) < paths:
            break
        fit = fit.grown(spectrum_peaks(link, fit.residual, 1)[0])
    return best


def _on_bins(link: Observation, frequencies_hz: np.ndarray, channel: np.ndarray) -> Observation:
    band = band_of(frequencies_hz, _carrier_hz(link))
    return replace(
        link, band=band, channel=np.ascontiguousarray(channel), window_m=whole_window_m(link)
    )


def _carrier_hz(link: Observation) -> float:
    return float(link.band.frequencies_hz[0] * link.band.carrier / link.band.wavenumbers[0])
