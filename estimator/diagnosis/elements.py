"""Mistakes in one array: elements that are swapped, transposed, flipped or out of phase.

Each hypothesis mends the array's response v, after which v = alpha exp(j S u) + e should hold with
a small e. Against them stands the same equation unmended, where e is whatever echoes, coupling and
noise add. The level of e is unknown on both sides, so a mend must explain nearly all of it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.diagnosis.mistake import TIE, log_evidence
from hwsync.estimator.diagnosis.signature import Signature
from hwsync.estimator.links.manifolds import ArrayManifold

_PROOF = 5.0  # rate: nats that echoes reach in fewer than one array in 150, whatever their level
_LEAST_SCATTER_RAD = 0.25  # policy: RMS phase that is more than a calibration leaves
_LEAST_SHIFT = 3.0  # policy: times that scatter, for one element alone
_MOST_UNEVEN = 0.25  # prior: RMS, of magnitudes that count as equal; fading gives 0.46
_BEST_MATCH = 0.005**2  # prior: no array is closer to its model
_ECHO_EXCESS_M = 2.0  # prior: over which the extra length of a near echo is spread
_STARTS = 6  # budget: for the response as it is, so that no sidelobe passes for a misfit
_SUSPECTS = 6  # budget: elements of an array
_REFERENCE = "import with --reference, a recording through a splitter or from boresight"


@dataclass(frozen=True, eq=False)
class Sighting:
    """An array's end of a link, and the RMS phase of the curvature that it may hold."""

    signature: Signature
    end: int
    bend_rad: float

    @property
    def response(self) -> np.ndarray:
        """Shape (element,), at unit mean power."""
        return self.signature.responses[self.end]

    def log_odds_against_echo(self, misfit: float) -> float:
        """An echo that bends the response also makes it change across the band, unless it is late
        by next to nothing."""
        band = self.signature.link.band
        if not band.spread_rad:
            return 0.0
        excess_m = math.sqrt(max(self.signature.dispersion[self.end], 0) / misfit) / band.spread_rad
        return float(np.clip(math.log(_ECHO_EXCESS_M / (excess_m + 1e-9)), 0, _PROOF - 1))


def element_mistake(name: str, sightings: list[Sighting], learnt: bool) -> str | None:
    """The mistake that explains one array's responses, all of the same live elements, if any.

    Args:
        learnt: Whether the estimate allows for this array's element errors.
    """
    link, end = sightings[0].signature.link, sightings[0].end
    array, numbers = link.arrays[end], link.elements[end]
    size, responses = len(numbers), np.array([each.response for each in sightings])
    if (spare := size - 1 - array.rank) < 1:
        return None
    bends = np.array([each.bend_rad**2 for each in sightings])
    deviations = responses - plane_waves(array, responses, _STARTS)
    misfits = np.vecdot(deviations, deviations).real
    if (misfits < size * 4 * (_BEST_MATCH + bends)).all():
        return None

    # Mending two elements cannot take away more than they hold, and rooms mostly end here.
    squares = np.abs(deviations) ** 2
    mild = misfits < spare * _LEAST_SCATTER_RAD**2
    if size > 2 * _SUSPECTS and (mild & (np.sort(squares)[:, -2:].sum(axis=1) < misfits / 2)).all():
        return None

    suspects = np.sort(np.argsort(-squares.sum(axis=0))[:_SUSPECTS])
    pairs, regrids = list(itertools.combinations(suspects.tolist(), 2)), _regridded(array)
    swaps = np.tile(np.arange(size), (len(pairs), 1))
    for order, pair in zip(swaps, pairs, strict=True):
        order[list(pair)] = pair[::-1]
    one = suspects[:, None] == np.arange(size)
    mended = np.concatenate(
        [
            responses[:, np.array([*swaps, *regrids.values()])],
            responses[:, None] * np.where(one, -1, 1),
            responses[:, None] * ~one,
        ],
        axis=1,
    )
    waves = plane_waves(array, mended.reshape(-1, size)).reshape(mended.shape)
    # A shifted element was left out of its fit, and now takes the phase that suits it.
    shifted = slice(-len(one), None)
    turns = responses[:, suspects] * waves[:, shifted][:, one].conj()
    shifts_rad = np.angle(turns.sum(axis=0))
    mended[:, shifted] = responses[:, None] * np.exp(-1j * shifts_rad[:, None] * one)

    floors, degrees = size * (_BEST_MATCH + bends), size - 1 + spare
    # The plane waves fill this volume. In noise or a deep fade the response is anywhere at all.
    log_volume = math.log(2 * np.pi * size**0.5 * np.prod(2 * size**0.5 * array.spread_rad))
    anywhere = log_evidence(size, 2 * size - 1) + log_volume
    plain = np.logaddexp(log_evidence(misfits + floors, degrees), anywhere)
    left = np.vecdot(mended - waves, mended - waves).real + floors[:, None]
    dimensions = np.full(left.shape[1], degrees)
    dimensions[shifted] -= 1
    gains = _joined(log_evidence(left, dimensions) - plain[:, None])
    gains -= np.log(
        np.repeat(
            [size * (size - 1) / 2, 1, size, 2 * np.pi * size],
            [len(pairs), len(regrids), len(one), len(one)],
        )
    )
    least_rad = tuning.GROSS_PHASE_RAD if learnt else _LEAST_SCATTER_RAD
    gains[shifted][np.abs(shifts_rad) < _LEAST_SHIFT * least_rad] = -np.inf

    # With any phases, only the magnitudes are left to fit, but the model fills a far larger volume.
    uneven = size * np.abs(responses).var(axis=1) + size * _BEST_MATCH / 2
    scattered = log_evidence(uneven, size - 1) - plain
    scattered -= max(size * math.log(2 * np.pi) - log_volume, 0.0)
    gross = misfits - uneven > np.maximum(spare * least_rad**2, 4 * size * bends)
    gross &= uneven < size * _MOST_UNEVEN**2
    gains = np.append(gains, _joined(scattered) if gross.all() else -np.inf)

    worst = int(misfits.argmax())
    proof = np.logaddexp.reduce(gains)
    if not mild[worst]:
        proof += sightings[worst].log_odds_against_echo(misfits[worst])
    if proof < _PROOF:
        return None
    best, tied = int(gains.argmax()), gains > gains.max() - TIE
    kinds = np.cumsum([len(pairs), len(regrids), len(one), len(one)])
    kind = int(np.searchsorted(kinds, best, side="right"))
    if kind == 0:
        named = [
            f"{numbers[a]} and {numbers[b]}" for a, b in itertools.compress(pairs, tied.tolist())
        ]
        return (
            f"Elements {', or else '.join(named[:3])} of {name} seem to be swapped (counted from"
            " 0). Exchange their cables, or their rows in its elements_m."
        )
    if kind == 1:
        return (
            f"The element order of {name} seems to be transposed: its channels run"
            f" {list(regrids)[best - kinds[0]]}. Reorder the channels, or list its elements_m in"
            " their order."
        )
    if kind == 2:
        which = " or ".join(map(str, numbers[suspects[tied[kinds[1] : kinds[2]]]]))
        return (
            f"Element {which} of {name} seems to have its sign flipped (counted from 0). Turn the"
            f" antenna or its balun round, negate that channel, or {_REFERENCE}."
        )
    if kind == 3:
        return (
            f"The channel phase of element {numbers[suspects[best - kinds[2]]]} of {name} seems to"
            f" be off by {np.degrees(shifts_rad[best - kinds[2]]):.0f} deg (counted from 0). Check"
            f" its cable and calibrate again, or {_REFERENCE}."
        )
    return (
        f"The channel phases of {name} seem to be uncalibrated, as after a restart: its elements"
        " are equally strong, but their phases fit no direction."
        f" Calibrate again, or {_REFERENCE}."
    )


def plane_waves(array: ArrayManifold, responses: np.ndarray, starts: int = 1) -> np.ndarray:
    """The least-squares plane wave of each response, shape (response, element).

    Entries that are zero do not count. The fit begins at the `starts` strongest beams.
    """
    beams = np.argsort(-np.abs(responses @ array.grid_beams), axis=1)[:, :starts]
    cosines, responses = array.grid[beams.ravel()], responses.repeat(beams.shape[1], axis=0)
    slopes, weights = array.slopes, np.abs(responses) + 1e-12
    centred = slopes - (weights @ slopes / weights.sum(axis=1, keepdims=True))[:, None]
    weighted = centred.swapaxes(1, 2) * weights[:, None]
    steps = np.linalg.solve(weighted @ centred + 1e-6 * np.eye(array.rank), centred.swapaxes(1, 2))
    for _ in range(4):  # Gauss-Newton steps
        terms = responses * np.exp(-1j * cosines @ slopes.T)
        errors = (terms * np.exp(-1j * np.angle(terms.sum(axis=1, keepdims=True)))).imag
        cosines = cosines + (steps @ errors[..., None])[..., 0]
    waves = np.exp(1j * cosines @ slopes.T)
    counts = np.maximum(np.count_nonzero(responses, axis=1), 1)
    amplitudes = np.vecdot(waves, responses) / counts
    best = np.abs(amplitudes).reshape(beams.shape).argmax(axis=1)
    return (waves * amplitudes[:, None])[np.arange(len(beams)) * beams.shape[1] + best]


def _joined(gains: np.ndarray) -> np.ndarray:
    """Any link can refute a mend, but they add no proof: all share the array's errors."""
    return np.asarray(np.minimum(gains.sum(axis=0), gains.max(axis=0)))


def _regridded(array: ArrayManifold) -> dict[str, np.ndarray]:
    """For a grid, each element's channel if they were numbered the other way."""
    _, y, z = np.round(array.elements_m * array.wavenumber, 2).T
    if len(set(y)) * len(set(z)) != len(y) or not (y.any() and z.any()):
        return {}
    orders = {"row by row": np.lexsort((y, z)), "column by column": np.lexsort((z, y))}
    return {way: order.argsort() for way, order in orders.items() if (np.diff(order) != 1).any()}
