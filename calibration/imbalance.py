"""Solving each converter's IQ imbalance from a reference round.

An image spreads over the whole impulse response like noise, but it is a known function of the
paths. So it is fitted where the gates are otherwise quiet.
"""

from collections import Counter

import numpy as np

from hwsync.calibration.drift import Pair
from hwsync.calibration.impulse import transmit_images
from hwsync.calibration.measure import Images, Round

_LINKS_PER_END = 3
_PRIOR = 0.1  # settles what the links leave open, as between two single-channel radios
_SIGNIFICANCE = 4.0


def solve_images(measured: Round) -> Images:
    """The images of a round that was measured without any. Insignificant ones are left out."""
    rig = measured.rig
    bands = len(rig.plan.centres_hz)
    ends = [(side, name) for side in ("tx", "rx") for name in rig.wiring]
    bounds = np.cumsum([0, *(rig.wiring[name].shape[1] for _, name in ends)])
    unknowns = {end: np.arange(bounds[i], bounds[i + 1]) for i, end in enumerate(ends)}
    images = np.zeros((bands, bounds[-1]), complex)
    significant = np.zeros(images.shape, bool)
    for band in range(bands):
        information = np.eye(bounds[-1], dtype=complex) / _PRIOR**2
        evidence = np.zeros(bounds[-1], complex)
        for rx, tx in _some_links(measured):
            columns, quiet = _regression(measured, (rx, tx), band)
            weight = quiet.size / max(float(np.vdot(quiet, quiet).real), 1e-30)
            own = np.concatenate([unknowns["tx", tx], unknowns["rx", rx]])
            information[np.ix_(own, own)] += weight * (columns.conj() @ columns.T)
            evidence[own] += weight * (columns.conj() @ quiet)
        covariance = np.linalg.inv(information)
        images[band] = covariance @ evidence
        significant[band] = (
            np.abs(images[band]) ** 2 > _SIGNIFICANCE**2 * covariance.diagonal().real
        )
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


def _regression(measured: Round, pair: Pair, band: int) -> tuple[np.ndarray, np.ndarray]:
    """A link's quiet samples, and what a unit image of each tx and then rx channel adds to them."""
    gated = measured.links[pair].gated
    assert gated is not None
    reception = next(each for each in measured.receptions[pair] if each.band == band)
    (responses,) = measured.responses([reception])
    quiet, busy = gated.places[:, gated.quiet].ravel(), gated.places[:, ~gated.quiet]
    paths = np.zeros((len(busy), *responses.shape), np.complex64)
    for channel, places in enumerate(busy):
        paths[channel][:, places] = responses[:, places]
    conjugates = measured.responses([reception], conjugate=True)[0][:, quiet]
    columns = np.concatenate(
        [
            transmit_images(measured.rig, paths)[..., quiet],
            np.eye(len(responses), dtype=np.float32)[..., None] * conjugates,
        ]
    )
    # Each response has a constant of its own, left by dropping the DC tone.
    columns -= columns.mean(axis=-1, keepdims=True)
    observed = responses[:, quiet] - responses[:, quiet].mean(axis=-1, keepdims=True)
    return columns.reshape(len(columns), -1), observed.ravel()
