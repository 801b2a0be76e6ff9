"""Solving each converter's IQ imbalance from a reference round.

An image spreads over the whole impulse response like noise, but it is a known function of the
paths. So it is fitted where the gates are otherwise quiet.

Through a splitter, one combination of all transmit and receive images cancels and cannot be seen.
The smallest images that fit are taken, which leaves about one part in the number of channels.
"""

from collections import Counter

import numpy as np

from hwsync.calibration.drift import Pair
from hwsync.calibration.gates import Gated
from hwsync.calibration.impulse import transmit_images
from hwsync.calibration.measure import Images, Round
from hwsync.calibration.rig import Rig
from hwsync.model.pilots import PULSE_CELLS

_LINKS_PER_END = 3
_BUSY_CELLS = 2 * PULSE_CELLS + 2  # of a gate, which the reference's one path fills
_LIKELY_IMAGE = 0.03
_SIGNIFICANCE = 4.0


def solve_images(measured: Round) -> Images:
    """The images of a round that was measured without any. Insignificant ones are left out."""
    rig = measured.rig
    bands = len(rig.plan.centres_hz)
    ends = [(side, name) for side in ("tx", "rx") for name in rig.wiring]
    bounds = np.cumsum([0, *(rig.wiring[name].shape[1] for _, name in ends)])
    unknowns = {end: np.arange(bounds[i], bounds[i + 1]) for i, end in enumerate(ends)}
    information = np.zeros((bands, bounds[-1], bounds[-1]), complex)
    evidence = np.zeros((bands, bounds[-1]), complex)
    for rx, tx in _some_links(measured):
        gated = measured.links[rx, tx].gated
        assert gated is not None
        own = np.concatenate([unknowns["tx", tx], unknowns["rx", rx]])
        # Images belong to converters, so the first switch state of each band will do.
        firsts = slice(None, None, len(measured.receptions[rx, tx]) // bands)
        straight, conjugate = (
            measured.responses([(rx, tx)], way)[0, firsts] for way in (False, True)
        )
        for band in range(bands):
            columns, quiet = _regression(rig, gated, straight[band], conjugate[band])
            weight = quiet.size / max(float(np.vdot(quiet, quiet).real), 1e-30)
            information[band][np.ix_(own, own)] += weight * (columns.conj() @ columns.T)
            evidence[band, own] += weight * (columns.conj() @ quiet)
    size = _LIKELY_IMAGE
    for _ in range(3):  # the prior shrinks to the images' own size, and to nothing without any
        ridge = np.eye(bounds[-1]) / size**2
        images = np.linalg.solve(information + ridge, evidence[..., None])[..., 0]
        size = max(float(np.sqrt(np.mean(np.abs(images) ** 2))), 1e-6)
    weights = information.diagonal(axis1=1, axis2=2).real
    significant = np.abs(images) ** 2 * weights > _SIGNIFICANCE**2
    found = Images()
    for (side, name), own in unknowns.items():
        if significant[:, own].any():
            getattr(found, side)[name] = images[:, own].astype(np.complex64)
    return found


def _some_links(measured: Round) -> list[Pair]:
    uses: Counter[tuple[str, str]] = Counter()
    chosen = []
    for (rx, tx), link in measured.links.items():
        if link.gated and min(uses["rx", rx], uses["tx", tx]) < _LINKS_PER_END:
            uses.update([("rx", rx), ("tx", tx)])
            chosen.append((rx, tx))
    return chosen


def _regression(
    rig: Rig, gated: Gated, responses: np.ndarray, conjugates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a unit image of each tx and then rx channel adds to the quiet samples, and those."""
    busy = gated.places[:, : round(_BUSY_CELLS * rig.cell)]
    quiet = np.setdiff1d(np.arange(rig.plan.period), busy)
    paths = np.zeros((len(busy), *responses.shape), np.complex64)
    for channel, places in enumerate(busy):
        paths[channel][:, places] = responses[:, places]
    columns = np.concatenate(
        [
            transmit_images(rig, paths)[..., quiet],
            np.eye(len(responses), dtype=np.float32)[..., None] * conjugates[:, quiet],
        ]
    )
    # Each response has a constant of its own, left by dropping the DC tone.
    columns -= columns.mean(axis=-1, keepdims=True)
    observed = responses[:, quiet] - responses[:, quiet].mean(axis=-1, keepdims=True)
    return columns.reshape(len(columns), -1), observed.ravel()
