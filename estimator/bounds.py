"""The Cramer-Rao bound: the accuracy that a layout allows."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.geometry import Tables
from hwsync.estimator.graph.solver import Problem
from hwsync.estimator.links.detection import slopes_of
from hwsync.estimator.links.near_field import slopes_near
from hwsync.estimator.links.observations import Observation, observe
from hwsync.estimator.links.peaks import FEATURES, MOST_ROWS, measured_rows
from hwsync.estimator.links.wavefront import LineOfSight
from hwsync.estimator.marginals import Marginal
from hwsync.model.geometry import SPEED_OF_LIGHT, State
from hwsync.model.results import ApertureEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot


def cramer_rao_bound(
    setup: Setup,
    states: dict[str, State],
    frequencies_hz: np.ndarray,
    snr_db: float,
    pairs: Iterable[tuple[str, str]] | None = None,
) -> dict[str, ApertureEstimate]:
    """What an efficient estimator would report of apertures that stand at `states`.

    Every link has its direct path alone, with an unknown amplitude, through the antennas' patterns
    where the setup has them. Rough surveys count as priors. The bound is local: it does not see
    mirrors and wraps.

    Args:
        snr_db: Per channel entry, on every link.
        pairs: The links as (rx, tx); by default every ordered pair.
    """
    scene = Scene.of(setup)
    truth = States.stack(
        [
            States.of(
                s.position_m, s.world_from_array, (s.clock_offset_s - origin_s) * SPEED_OF_LIGHT
            )
            for s, origin_s in zip(
                map(states.__getitem__, scene.names), scene.clock_origin_s, strict=True
            )
        ]
    )
    links, whiten = [], []
    for rx, tx in itertools.permutations(scene.names, 2) if pairs is None else pairs:
        shape = len(frequencies_hz), setup.element_count(rx), setup.element_count(tx)
        (link,) = observe(scene, Snapshot(frequencies_hz, (Link(rx, tx, np.ones(shape)),)))
        information = 2 * 10 ** (snr_db / 10) * _information(scene, LineOfSight.of(link, truth))
        values, axes = np.linalg.eigh(information)
        whiten.append(np.zeros((MOST_ROWS, FEATURES)))
        whiten[-1][: len(values)] = (axes * np.sqrt(np.maximum(values, 0))).T @ measured_rows(link)
        links.append(replace(link, channel=np.zeros(0)))
    problem = _WithoutBounds(scene, _tables(links, whiten))
    at = problem.linearise(truth[None])
    (normal,) = problem.information(truth[None], np.zeros((1, 0)), at, np.ones(at.weights.shape))
    blocks = normal.blocks(problem.columns)
    marginals = [Marginal.of(scene, n, blocks[n]) for n in np.flatnonzero(scene.unknown).tolist()]
    return {
        scene.names[m.aperture]: m.estimate(
            truth[m.aperture], "undetermined" if m.open.any() else "ok", m.reason
        )
        for m in marginals
    }


class _WithoutBounds(Problem):
    """The prior's bounds add nothing to the links' information, though its surveys do."""

    def prior(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        offsets, precisions = super().prior(states)
        return offsets, precisions * np.where(self.scene.surveyed, 1.0, 1e-6)


def _information(scene: Scene, sight: LineOfSight) -> np.ndarray:
    """Re(D^H D) for the derivatives D of a unit wave by its parameters, projected off the wave."""
    link, end = sight.link, sight.link.near_field_end
    slopes = (
        slopes_of(link)
        if end is None
        else slopes_near(link, sight.distance_m * sight.directions[end])
    )
    rx, tx = (
        design.patterns if design else None for design in map(scene.designs.__getitem__, link.ends)
    )
    if not (rx or tx):
        blocks = [each.T @ each * link.channel.size / len(each) for each in slopes]
        information, first = np.zeros((sum(map(len, blocks)),) * 2), 0
        for block in blocks:
            information[first : first + len(block), first : first + len(block)] = block
            first += len(block)
        return information
    wave, derivatives = sight.pattern_derivatives((rx, tx), slopes, link.channel)
    derivatives -= np.outer(derivatives @ wave.conj(), wave) / len(wave)
    return (derivatives.conj() @ derivatives.T).real


def _tables(links: list[Observation], whiten: list[np.ndarray]) -> Tables:
    count = len(links)
    return Tables(
        np.array([link.ends for link in links], np.int64).reshape(count, 2),
        np.arange(count)[:, None] + np.arange(2),
        np.zeros((count, 2, 2), np.int64),
        np.reshape([[array.centre_m for array in link.arrays] for link in links], (count, 2, 3)),
        np.tile([0, 0, np.inf], (count, 1)),
        np.zeros((count, 2)),
        np.full(count, MOST_ROWS),
        np.ones(count),
        np.zeros(count),
        np.zeros((1, 3)),
        np.zeros((count, FEATURES)),
        np.reshape(whiten, (count, MOST_ROWS, FEATURES)),
        np.zeros(count),
        np.inf,
    )
