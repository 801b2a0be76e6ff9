"""A first guess of chains that may have any gain, phase and delay.

In each bin, a link's dominant singular vector is about g a(u): the chains times the direct wave.
Known waves give g outright. Unknown ones give it up to an offset of the direction cosines and a
common delay, which `bundle` then finds.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import ROTATION
from hwsync.estimator.links.manifolds import ArrayManifold, manifold_of, phasor, wavenumber
from hwsync.estimator.selfcal.wide_arrays import element_offsets_m
from hwsync.model.errors import InputError
from hwsync.model.snapshot import Snapshot

_MOST_BINS = 128
_LEAST_PLACES = 20  # known ones, from which a wide array's survey is searched
_MOST_SHIFTS = 20_000


@dataclass(frozen=True, eq=False)
class _Sighting:
    """One end of one link.

    Attributes:
        vectors: Shape (frequency, element), at unit power; zero where not measured.
        source_m: The peer in the array's frame, if that is known.
    """

    vectors: np.ndarray
    wavenumbers: np.ndarray
    source_m: np.ndarray | None
    distance_m: float


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """Of one aperture.

    Attributes:
        log_gains: At the carrier, and `delays_m`, with a mean of zero; shape (rx or tx, element).
        offsets_m: Of a wide array's elements from their survey, local; shape (element, 3).
        blind: Whether no known wave gave the offset of its direction cosines.
    """

    log_gains: np.ndarray
    delays_m: np.ndarray
    offsets_m: np.ndarray
    blind: bool = False


def first_guesses(recording: Iterable[tuple[Scene, Snapshot]]) -> dict[str, FirstGuess]:
    """For the arrays that are not calibrated, or are so wide that their survey must be searched."""
    seen: dict[int, list[dict[tuple[int, int], _Sighting]]] = {}
    for number, (scene, snapshot) in enumerate(recording):
        every = slice(None, None, -(-len(snapshot.frequencies_hz) // _MOST_BINS))
        wavenumbers = wavenumber(snapshot.frequencies_hz[every])
        for link in snapshot.links:
            ends = scene.index[link.rx], scene.index[link.tx]
            channel = np.nan_to_num(link.channel[every].astype(complex), posinf=0, neginf=0)
            if not (link.valid and channel.any() and ends[0] != ends[1]):
                continue
            for side, vectors in enumerate(_dominant(channel / np.abs(channel).max())):
                own, peer = ends[side], ends[1 - side]
                if vectors.shape[1] > 1:
                    distance_m = scene.typical_distance_m(own, peer)
                    found = _Sighting(vectors, wavenumbers, _source_m(scene, own, peer), distance_m)
                    seen.setdefault(own, [{}, {}])[side][number, peer] = found
    guesses = {scene.names[own]: _guess(scene, own, *sides) for own, sides in seen.items()}
    return {name: guess for name, guess in guesses.items() if guess}


def _dominant(channel: np.ndarray) -> list[np.ndarray]:
    """Each bin's first singular vectors, by power iteration, weighted by their singular value."""
    strongest = np.vecdot(channel, channel).real.sum(axis=0).argmax()
    tx = channel[:, strongest, None]
    for _ in range(6):
        tx = tx / (np.linalg.norm(tx, axis=2, keepdims=True) + 1e-30)
        rx = channel @ tx.conj().swapaxes(1, 2)
        tx = (rx / (np.linalg.norm(rx, axis=1, keepdims=True) + 1e-30)).conj().swapaxes(
            1, 2
        ) @ channel
    return [each / np.linalg.norm(channel) for each in (rx[..., 0], tx[:, 0])]


def _source_m(scene: Scene, own: int, peer: int) -> np.ndarray | None:
    if not (scene.anchors[[own, peer]].all() and scene.surveyed[own, ROTATION].all()):
        return None
    given = scene.given
    return (given.position_m[peer] - given.position_m[own]) @ given.world_from_array[own]


def _guess(
    scene: Scene,
    aperture: int,
    heard: dict[tuple[int, int], _Sighting],
    sent: dict[tuple[int, int], _Sighting],
) -> FirstGuess | None:
    elements_m = scene.elements_m[aperture]
    array, everything = manifold_of(elements_m, scene.carrier_hz), [*heard.values(), *sent.values()]
    bend_rad = array.curvature_rad_m / np.median([each.distance_m for each in everything])
    known = [each for each in everything if each.source_m is not None]
    searched = bend_rad > tuning.NEAR_FIELD_UNTIMED_RAD and len(known) >= _LEAST_PLACES
    log_gains, delays_m = np.zeros((2, len(elements_m)), complex), np.zeros((2, len(elements_m)))
    offsets_m, carrier = np.zeros(elements_m.shape), array.wavenumber
    if searched:
        side = [each for each in max(heard, sent, key=len).values() if each.source_m is not None]
        middle = len(side[0].wavenumbers) // 2
        offsets_m = element_offsets_m(
            elements_m,
            np.array([each.source_m for each in side]),
            np.array([each.vectors[middle] for each in side]),
            side[0].wavenumbers[middle],
            scene.survey_std[aperture, :3].max(),
        )
    if scene.calibrated[aperture]:
        return FirstGuess(log_gains, delays_m, offsets_m) if searched else None
    if bend_rad > tuning.NEAR_FIELD_RAD and not known:
        raise InputError(
            f"{scene.names[aperture]} is so wide that its peers are in its near field, so its"
            " chains cannot be found from unknown poses. Give some peers' positions with --known."
        )

    def solved(sightings: list[_Sighting]) -> tuple[np.ndarray, np.ndarray]:
        return _from_waves(
            sightings, elements_m + offsets_m, array, searched or bend_rad > tuning.NEAR_FIELD_RAD
        )

    if both := sorted(heard.keys() & sent.keys()):
        # Both directions have the same air, so their ratio is that of the chains.
        ratios = [
            replace(heard[k], vectors=heard[k].vectors * sent[k].vectors.conj()) for k in both
        ]
        apart_m = _delays_m(ratios)
        turn = np.angle(
            _principal(np.concatenate([_undelayed(r, apart_m, carrier) for r in ratios]))
        )
        rx, tx = (
            sum(np.sum(np.abs(s[k].vectors) ** 2, axis=0) for k in both) for s in (heard, sent)
        )
        ratio = np.log((rx + 1e-12) / (tx + 1e-12)) / 2 + 1j * turn
        as_heard = [
            replace(each, vectors=_undelayed(each, -apart_m, carrier) * np.exp(ratio))
            for each in sent.values()
        ]
        log_gains[0], delays_m[0] = solved([*heard.values(), *as_heard])
        log_gains[1], delays_m[1] = log_gains[0] - ratio, delays_m[0] - apart_m
    else:
        for number, sightings in enumerate((heard, sent)):
            if sightings:
                log_gains[number], delays_m[number] = solved(list(sightings.values()))
    return FirstGuess(log_gains, delays_m, offsets_m, not known)


def _from_waves(
    sightings: list[_Sighting], elements_m: np.ndarray, array: ArrayManifold, wide: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The log gains and the delays of chains that all `sightings` share."""
    known = []
    for each in sightings:
        if each.source_m is not None:
            lengths_m = np.linalg.norm(each.source_m - elements_m, axis=1)
            waves = np.exp(-1j * np.outer(each.wavenumbers, lengths_m))
            known.append(replace(each, vectors=each.vectors * waves.conj()))
    enough = known and (wide or 2 * len(known) > len(sightings))
    delays_m = _delays_m(known if enough else sightings)

    def aligned(some: list[_Sighting]) -> list[np.ndarray]:
        return [_undelayed(each, delays_m, array.wavenumber) for each in some]

    if enough:
        gains = _principal(np.concatenate(aligned(known)))
    else:
        shifts = _shifts(array)
        beams = phasor(-array.slopes @ shifts.T) * (1 - 0.01 * np.vecdot(shifts, shifts))
        vectors = np.array([_principal(each) for each in aligned(sightings)])
        gains = vectors[np.linalg.norm(vectors, axis=1).argmax()]
        for _ in range(6):  # the mean direction becomes the boresight
            found = shifts[np.abs(vectors * _unit(gains).conj() @ beams).argmax(axis=1)]
            gains = _principal(vectors * array.response(found.mean(axis=0) - found))
        if known:
            ratio = _principal(np.concatenate(aligned(known))) * _unit(gains).conj()
            gains = gains * array.response(shifts[np.abs(ratio @ beams).argmax()])
    # A dead element keeps a gain of one, or its noise would be raised.
    sizes = np.abs(gains) / (np.median(np.abs(gains)) + 1e-30)
    return np.log(np.where(sizes > 0.1, sizes, 1.0)) + 1j * np.angle(gains), delays_m


def _delays_m(sightings: list[_Sighting]) -> np.ndarray:
    """Each element's delay less the mean, from the phase between bins ever farther apart."""
    delays_m, lag = np.zeros(sightings[0].vectors.shape[1]), 1
    wavenumbers = sightings[0].wavenumbers
    while lag < len(wavenumbers) / 1.5:
        steps = wavenumbers[lag:] - wavenumbers[:-lag]
        step = np.sort(steps)[len(steps) // 2]
        even = np.abs(steps - step) < 0.2 * step
        products = [(s.vectors[lag:] * s.vectors[:-lag].conj())[even] for s in sightings]
        turns = _principal(np.concatenate(products)) * np.exp(1j * step * delays_m)
        delays_m = delays_m - np.angle(turns * turns.sum().conj()) / step
        lag *= 4
    return delays_m - delays_m.mean()


def _undelayed(sighting: _Sighting, delays_m: np.ndarray, carrier: float) -> np.ndarray:
    return sighting.vectors * np.exp(1j * np.outer(sighting.wavenumbers - carrier, delays_m))


def _principal(rows: np.ndarray) -> np.ndarray:
    """The vector of which the rows are most nearly multiples, at their strength."""
    values, vectors = np.linalg.eigh(rows.T @ rows.conj())
    return vectors[:, -1] * np.sqrt(max(values[-1], 0))


def _unit(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))


def _shifts(array: ArrayManifold) -> np.ndarray:
    """A grid of differences between two directions' cosines, shape (shift, rank)."""
    halves = np.minimum(np.ceil(5 * array.spread_rad), _MOST_SHIFTS ** (1 / array.rank) // 2)
    lines = [np.linspace(-1.6, 1.6, 2 * int(half) + 1) for half in halves]
    return np.array(list(itertools.product(*lines)))
