"""The Cramer-Rao bound: the accuracy that a layout allows."""

import itertools
from collections.abc import Iterable

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.observations import observe
from hwsync.estimator.links.wavefronts import WaveFactors, Wavefront
from hwsync.estimator.scene import Scene
from hwsync.estimator.solver import Problem, Terms, covariance_of
from hwsync.estimator.uncertainty import Marginal, aperture_blocks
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

    Every link has its direct path alone, with an unknown amplitude. Waves are plane, or spherical
    for arrays so wide that the estimator draws on their curvature. The bound is local: it does
    not see mirrors and wraps.

    Args:
        snr_db: Per channel entry, on every link.
        pairs: The links as (rx, tx); by default every ordered pair.
    """
    scene = Scene.of(setup)
    truth = np.array(
        [
            st.pack(s.position_m, s.world_from_array, np.array(s.clock_offset_s * SPEED_OF_LIGHT))
            for s in (states[name] for name in scene.names)
        ]
    )
    sizes = {name: len(e) for name, e in zip(scene.names, scene.elements_m, strict=True)}
    links, hessians = [], []
    for rx, tx in itertools.permutations(scene.names, 2) if pairs is None else pairs:
        blank = np.ones((len(frequencies_hz), sizes[rx], sizes[tx]), dtype=np.complex64)
        for link in observe(scene, Snapshot(frequencies_hz, (Link(rx, tx, blank),))):
            wavefront = Wavefront(curved=link.core is not None, wideband=link.core is not None)
            jacobian = wavefront.phase_jacobian(link, truth[link.rx], truth[link.tx])
            hessians.append(2 * 10 ** (snr_db / 10) * wavefront.phase_moments(link, jacobian))
            links.append(link)
    count = len(links)
    problem = Problem.whole([WaveFactors(links, Wavefront(), np.ones(count))], scene.free)
    terms = Terms(
        np.zeros((1, count)), np.zeros((1, count, 14)), np.reshape(hessians, (1, -1, 14, 14))
    )
    information = problem.assemble(terms, problem.link_columns)[1][0]
    blocks = aperture_blocks(scene.free, covariance_of(information))
    marginals = [Marginal.of(scene, n, blocks[n]) for n in np.flatnonzero(scene.unknown).tolist()]
    return {
        scene.names[m.aperture]: m.estimate(
            truth[m.aperture], "undetermined" if m.open else "ok", m.reason
        )
        for m in marginals
    }
