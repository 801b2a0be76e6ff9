"""One iteration of the paper's method: messages along every link, then new beliefs."""

from collections import defaultdict
from weakref import WeakKeyDictionary

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import ROTATION, States
from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.paper.belief import Belief
from hwsync.estimator.resampling import Weights, tempering_exponent
from hwsync.model.geometry import SPEED_OF_LIGHT

LEAST_UNEXPLAINED = 1e-5  # of a link's energy; below it the kernel's rounding would decide
_EFFECTIVE_SHARE = 0.1  # of the particles, kept by tempering
# For each peer behind a "front" array, in each iteration. It is not tempered: that would erase it
# in the first iterations, where front and back are decided.
_BEHIND_COST = 0.5
_ONE_PEAK_RAD = 0.3  # a belief whose rotations spread less than this has chosen its peak
_CLEAR_GAIN = 5.0  # log-likelihood; less than this does not tell a belief from its mirror image
_KERNELS: WeakKeyDictionary[Observation, PlaneWaveKernel] = WeakKeyDictionary()


def pass_messages(
    scene: Scene, links: list[Observation], beliefs: list[Belief], rng: np.random.Generator
) -> tuple[float, float]:
    """Update the belief of every aperture that has an unknown.

    Returns:
        The log-likelihood of the best stack of particles, and the least tempering exponent.
    """
    by_pair = defaultdict(list)
    for link in links:
        by_pair[min(link.rx, link.tx), max(link.rx, link.tx)].append(link)
    joint = np.zeros(1)
    incoming, behind = [joint] * len(beliefs), [joint] * len(beliefs)
    for (first, second), both_ways in by_pair.items():
        # Stacking: particle i of one aperture meets only particle i of the other.
        apart_m = beliefs[second].place_m - beliefs[first].place_m
        distance_m = np.sqrt(np.einsum("xp,xp->p", apart_m[:3], apart_m[:3])) + 1e-12
        along = apart_m[:3] / distance_m
        to_peer = {first: beliefs[first].to_local(along), second: beliefs[second].to_local(-along)}
        delay_m = {first: distance_m - apart_m[3], second: distance_m + apart_m[3]}
        message = sum(
            _log_likelihood(
                link, (delay_m[link.rx] - link.coarse_m, to_peer[link.rx].T, to_peer[link.tx].T)
            )
            for link in both_ways
        )
        joint = joint + message
        from_behind = sum(to_peer[end][0] < 0 for end in to_peer if scene.directional[end])
        for end in to_peer:
            incoming[end], behind[end] = incoming[end] + message, behind[end] + from_behind

    least_exponent = 1.0
    for agent in np.flatnonzero(scene.unknown):
        belief = beliefs[agent]
        log_weights = incoming[agent] + belief.log_prior() - belief.log_proposal
        exponent = tempering_exponent(log_weights, _EFFECTIVE_SHARE * len(log_weights))
        belief.update(Weights.from_log(exponent * log_weights - _BEHIND_COST * behind[agent]), rng)
        least_exponent = min(least_exponent, exponent)
    return float(joint.max()), least_exponent


def try_mirror_image(
    scene: Scene, links: list[Observation], beliefs: list[Belief], agent: int
) -> None:
    """Turn a belief that has settled on an orientation into its mirror image, if that fits better.

    A flat array cannot tell front from back. Swapping the two, and reflecting the array in the
    plane through two peers, fits both their links exactly, and particles often settle there. So
    the plane tried is that of the peers whose links the belief explains.
    """
    own = [link for link in links if agent in (link.rx, link.tx)]
    spread_rad = np.sqrt(np.trace(beliefs[agent].covariance[ROTATION, ROTATION]))
    if not own or not 0 < spread_rad < _ONE_PEAK_RAD:
        return
    ends = np.array([(link.rx, link.tx) for link in own])
    means = States.stack([belief.mean for belief in beliefs])
    peers = ends[ends != agent]

    def fit(states: States) -> tuple[np.ndarray, float]:
        by_link = np.concatenate([_log_likelihood(link, sight_line(link, states)) for link in own])
        ahead = states[agent].towards(states.position_m[np.unique(peers)])[1][:, 0]
        behind = np.clip(-ahead / tuning.BEHIND_RAMP, 0, 1).sum() * scene.directional[agent]
        return by_link, by_link.sum() - tuning.BEHIND_COST * behind

    by_link, before = fit(means)
    to_peers = means.position_m[peers] - means.position_m[agent]
    to_peers *= (by_link / (np.linalg.norm(to_peers, axis=1) + 1e-12))[:, None]
    elements_m, mean = scene.elements_m[agent], means[agent]
    in_world, in_array = _reflection(to_peers), _reflection(elements_m - elements_m.mean(axis=0))
    image = States.of(mean.position_m, in_world @ mean.world_from_array @ in_array, mean.clock_m)
    if fit(means.replacing(agent, image))[1] > before + _CLEAR_GAIN:
        beliefs[agent].reflect(in_world, in_array)


def sight_line(link: Observation, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The delay less the coarse one, and both local directions, each with a first axis of one."""
    rx, tx = states[link.rx, None], states[link.tx, None]
    distance_m, arrival = rx.towards(tx.position_m)
    delay_m = distance_m + rx.clock_m - tx.clock_m - link.coarse_m
    return delay_m, arrival, tx.towards(rx.position_m)[1]


def explained_share(
    link: Observation, remainder_m: np.ndarray, rx_direction: np.ndarray, tx_direction: np.ndarray
) -> np.ndarray:
    """How much of the link's energy each particle explains, given its delay less the coarse one."""
    share = _kernel(link).explained_energy(remainder_m, rx_direction, tx_direction)
    share *= link.channel.size / link.entries**2
    if np.isfinite(reach_m := remainder_reach_m(link)):
        share[np.abs(remainder_m) > reach_m] = 0
    return share


def remainder_reach_m(link: Observation) -> float:
    """How far the delay may lie from the link's coarse delay; infinite if it has none."""
    return link.band.wrap_m / 2 if np.isinf(link.wrap_m) else np.inf


def _kernel(link: Observation) -> PlaneWaveKernel:
    if link not in _KERNELS:
        carrier_hz = link.band.carrier * SPEED_OF_LIGHT / (2 * np.pi)
        rx_m, tx_m = (array.elements_m for array in link.arrays)
        _KERNELS[link] = PlaneWaveKernel(
            link.channel, link.band.frequencies_hz, carrier_hz, rx_m, tx_m
        )
    return _KERNELS[link]


def _log_likelihood(link: Observation, sight: tuple[np.ndarray, ...]) -> np.ndarray:
    """With amplitude and noise variance concentrated out, and against noise alone."""
    return -link.entries * np.log(np.maximum(1 - explained_share(link, *sight), LEAST_UNEXPLAINED))


def _reflection(vectors: np.ndarray) -> np.ndarray:
    """The reflection in the plane through the origin that lies nearest `vectors`, shape (n, 3)."""
    normal = np.linalg.eigh(vectors.T @ vectors)[1][:, 0]
    return np.eye(3) - 2 * np.outer(normal, normal)
