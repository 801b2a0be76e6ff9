"""Solving every chain's response from a round through a known channel.

Divided by the known channel, each link is a receive chain times a transmit chain.
"""

from collections.abc import Iterable

import numpy as np

from hwsync.calibration.drift import Pair
from hwsync.calibration.gates import DEAD
from hwsync.calibration.imbalance import solve_images
from hwsync.calibration.known import known_channel
from hwsync.calibration.measure import Images, Round
from hwsync.calibration.rig import Rig
from hwsync.model.chains import Calibration, Chains
from hwsync.model.errors import InputError
from hwsync.model.raw import RawHeader
from hwsync.model.setup import Setup
from hwsync.model.wiring import reference_kind

ByName = dict[str, np.ndarray]

_SWEEPS = 12


def solve_chains(setup: Setup, header: RawHeader) -> Calibration:
    """The calibration from the reference round in `header`."""
    assert header.reference is not None
    rig, shared_clock = Rig(setup, header), setup.reference.shared_clock
    repeats = rig.plan.repeats * setup.reference.repeats
    drifting = not (shared_clock or setup.capture.common_frequency_reference)
    measured = Round(rig, header.reference, repeats, drifting, Images())
    images = solve_images(measured)
    if images.tx or images.rx:
        measured = Round(rig, header.reference, repeats, drifting, images)
    _check_coverage(measured)

    ratios, delays_s = {}, {}
    for pair, link in measured.links.items():
        if link.gated:
            known, known_s = known_channel(setup, header, rig, *pair)
            ratios[pair] = np.moveaxis(link.gated.channel, -1, 1) / known
            delays_s[pair] = link.delay_s - known_s
    tx_s, rx_s = _take_out_delays(rig, ratios, delays_s)
    if not shared_clock:
        tx_s = rx_s = {name: (tx_s[name] + rx_s[name]) / 2 for name in tx_s}
    tx, rx = _solve_ports(rig, ratios)

    def chains(name: str, end: int) -> Chains:
        response, delay_s, image = ((rx, rx_s, images.rx), (tx, tx_s, images.tx))[end]
        return Chains(
            _without_dead(response[name], rig.elements[name]),
            delay_s[name],
            image.get(
                name, np.zeros((len(rig.plan.centres_hz), rig.wiring[name].shape[1]), complex)
            ),
            _residual_db(rig, ratios, tx, rx, [pair for pair in ratios if pair[end] == name]),
        )

    return Calibration(
        points_hz=rig.plan.points_hz,
        tx={name: chains(name, 1) for name in rig.wiring},
        rx={name: chains(name, 0) for name in rig.wiring},
        kind=reference_kind(setup),
        shared_clock=shared_clock,
        measured_unix_s=header.started_unix_s + header.reference.time_s,
        session=header.reference.session,
        settings=header.settings,
    )


def _check_coverage(measured: Round) -> None:
    for name in measured.rig.wiring:
        for end, word in enumerate(("to", "from")):
            links = [link for pair, link in measured.links.items() if pair[end] == name]
            if not any(link.gated for link in links):
                flags = ", ".join(sorted({flag for link in links for flag in link.flags}))
                raise InputError(
                    f"The reference has no usable link {word} {name} ({flags or 'none taken'}). "
                    "Check its wiring and levels with `hwsync doctor`, and capture again."
                )


def _take_out_delays(
    rig: Rig, ratios: dict[Pair, np.ndarray], delays_s: dict[Pair, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each aperture's mean transmit and receive delay. `ratios` is left with the remainder."""
    plan, names = rig.plan, list(rig.wiring)
    neighbours = np.diff(plan.point_steps) == 1
    design, means_s = np.zeros((len(ratios), 2 * len(names))), np.zeros(len(ratios))
    timed = np.array([rig.timed[rx] and rig.timed[tx] for rx, tx in ratios])
    for row, ((rx, tx), ratio) in enumerate(ratios.items()):
        elements = ratio[..., : rig.elements[rx], : rig.elements[tx]]
        turn = np.angle((elements[:, :-1] * elements[:, 1:].conj())[:, neighbours].sum())
        means_s[row] = delays_s[rx, tx] + turn / (2 * np.pi) % 1 / plan.step_hz
        design[row, [names.index(tx), len(names) + names.index(rx)]] = 1
    solved_s = np.linalg.lstsq(design * timed[:, None], means_s * timed)[0]
    for pair, taken_s in zip(ratios, np.where(timed, design @ solved_s, means_s), strict=True):
        cycles = (plan.points_hz - rig.carrier_hz) * (taken_s - delays_s[pair])
        ratios[pair] = ratios[pair] * np.exp(2j * np.pi * cycles)[..., None, None]
    tx_s, rx_s = solved_s.reshape(2, -1).tolist()
    return dict(zip(names, tx_s, strict=True)), dict(zip(names, rx_s, strict=True))


def _solve_ports(rig: Rig, ratios: dict[Pair, np.ndarray]) -> tuple[ByName, ByName]:
    """Transmit and receive responses, shape (band, point, port); reference channels apart."""
    elements = {
        (rx, tx): ratio[..., : rig.elements[rx], : rig.elements[tx]]
        for (rx, tx), ratio in ratios.items()
    }
    wired = {name for name in rig.wiring if rig.ports(name) > rig.elements[name]}
    references = {
        pair: ratio[..., -1:, -1:] for pair, ratio in ratios.items() if set(pair) <= wired
    }
    timed = {pair for pair in ratios if rig.timed[pair[0]] and rig.timed[pair[1]]}
    solved = _factorise(elements, timed)
    unmeasured = np.full((*rig.plan.points_hz.shape, 1), np.nan)
    for side, extra in zip(solved, _factorise(references, timed), strict=True):
        for name in wired:
            side[name] = np.concatenate([side[name], extra.get(name, unmeasured)], axis=-1)
    return solved


def _factorise(ratios: dict[Pair, np.ndarray], timed: set[Pair]) -> tuple[ByName, ByName]:
    """Alternating least squares for ratio[rx, tx] = rx[..., None] * tx[..., None, :].

    A link without timing has a phase of its own, so it is used only for what nothing else gives.
    """
    tx: ByName = {}
    rx: ByName = {}
    for links in ({pair: ratios[pair] for pair in ratios if pair in timed}, ratios):
        fixed_tx, fixed_rx = dict(tx), dict(rx)
        swapped = {(sender, to): ratio.swapaxes(-1, -2) for (to, sender), ratio in links.items()}
        while unsolved := [pair for pair in links if pair[0] not in rx or pair[1] not in tx]:
            if not any(to in rx or sender in tx for to, sender in unsolved):
                seed = links[unsolved[0]]
                strongest = (np.abs(seed) ** 2).sum(axis=(0, 1, 3)).argmax()
                tx[unsolved[0][1]] = seed[:, :, strongest] / np.abs(seed[:, :, strongest]).mean()
            for _ in range(_SWEEPS if links is not ratios else 1):
                rx |= _best_given(links, tx, every=links is not ratios) | fixed_rx
                tx |= _best_given(swapped, rx, every=links is not ratios) | fixed_tx
    return tx, rx


def _best_given(ratios: dict[Pair, np.ndarray], columns: ByName, every: bool) -> ByName:
    """The rows' factors that fit best, from `every` link with known `columns` or only the first."""
    sums: ByName = {}
    weights: ByName = {}
    for (row, column), ratio in ratios.items():
        if column in columns and (every or row not in sums):
            other = columns[column]
            sums[row] = sums.get(row, 0) + (ratio @ other.conj()[..., None])[..., 0]
            weights[row] = weights.get(row, 0) + (np.abs(other) ** 2).sum(axis=-1, keepdims=True)
    return {row: sums[row] / weights[row] for row in sums}


def _residual_db(
    rig: Rig, ratios: dict[Pair, np.ndarray], tx: ByName, rx: ByName, pairs: Iterable[Pair]
) -> float:
    left = whole = 0.0
    for to, sender in pairs:
        rows, columns = rig.elements[to], rig.elements[sender]
        ratio = ratios[to, sender][..., :rows, :columns]
        fit = rx[to][..., :rows, None] * tx[sender][..., None, :columns]
        if not (rig.timed[to] and rig.timed[sender]):
            fit = fit * np.sign((ratio * fit.conj()).sum(axis=(-2, -1), keepdims=True))
        left += float(np.linalg.norm(ratio - fit)) ** 2
        whole += float(np.linalg.norm(ratio)) ** 2
    return float(10 * np.log10(max(left / whole, 1e-12)))


def _without_dead(response: np.ndarray, elements: int) -> np.ndarray:
    power = (np.abs(response) ** 2).mean(axis=(0, 1))
    dead = (power < DEAD * np.median(power[:elements])) & (np.arange(len(power)) < elements)
    return np.where(dead, np.nan, response)
