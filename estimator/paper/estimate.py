"""Algorithm 1 of Deutschmann and Vouras (arXiv:2504.00744): regularised particle-based loopy BP.

docs/paper-method.md lists each departure from the printed algorithm, with the evidence for it.
"""

from dataclasses import replace

import numpy as np

from hwsync.estimator import default
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import States
from hwsync.estimator.links.observations import Observation, observe
from hwsync.estimator.paper.belief import Belief
from hwsync.estimator.paper.messages import (
    LEAST_UNEXPLAINED,
    explained_share,
    pass_messages,
    remainder_reach_m,
    sight_line,
    try_mirror_image,
)
from hwsync.estimator.paper.verdict import judged
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import Iteration, LinkFit, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_FEWEST_PARTICLES, _MOST_PARTICLES_IN_ALL, _MOST_ITERATIONS = 100, 10_000_000, 10_000
# Once the weights are hardly tempered and no mean moves, an iteration draws the same belief again.
_EXPONENT_AT_REST, _STRIDE_AT_REST, _ITERATIONS_AT_REST = 0.7, 0.5, 2
_ITERATIONS_PER_MIRROR = 4


def estimate_snapshot(
    setup: Setup,
    snapshot: Snapshot,
    rng: np.random.Generator,
    particles: int = 10_000,
    iterations: int = 50,
    beliefs: bool = False,
) -> SnapshotEstimate:
    """Every unknown of one snapshot, as the mean and covariance of its particles.

    It stops before `iterations` if the beliefs have come to rest. The algorithm cannot tell when
    it has diverged, so each status comes from a comparison with the default method.

    Raises InputError for open priors and for links with no usable delay.
    """
    scene = Scene.of(setup).from_clock_origins(0.0)
    _check(scene, snapshot, particles, iterations)
    links = [link for link in observe(scene, snapshot) if scene.unknown[list(link.ends)].any()]
    scene = _with_finite_priors(scene, links)
    clouds = [Belief(scene, aperture, particles, rng) for aperture in range(len(scene.names))]
    numbers = np.flatnonzero(scene.unknown).tolist()
    agents = {scene.names[number]: clouds[number] for number in numbers}
    history: list[Iteration] = []
    at_rest = 0
    while len(history) < iterations and at_rest < _ITERATIONS_AT_REST:
        if at_rest or len(history) % _ITERATIONS_PER_MIRROR == 0:
            for number in numbers:
                try_mirror_image(scene, links, clouds, number)
        log_likelihood, exponent = pass_messages(scene, links, clouds, rng)
        history.append(_iteration(log_likelihood, agents))
        moving = any(belief.stride > _STRIDE_AT_REST for belief in agents.values())
        at_rest = 0 if moving or exponent < _EXPONENT_AT_REST else at_rest + 1
    reference = default.estimate_snapshot(setup, snapshot, rng)
    apertures = dict(reference.apertures)
    for name, agent in agents.items():
        found = judged(agent.mean, agent.covariance, apertures[name])
        apertures[name] = replace(found, belief=agent.shown()) if beliefs else found
    return SnapshotEstimate(
        apertures,
        _link_fits(scene, reference.links, links, clouds),
        snapshot.time_s,
        history=tuple(history),
    )


def _check(scene: Scene, snapshot: Snapshot, particles: int, iterations: int) -> None:
    most = _MOST_PARTICLES_IN_ALL // len(scene.names)
    if not _FEWEST_PARTICLES <= particles <= most:
        raise InputError(
            f"--particles is {particles}. For {len(scene.names)} apertures, "
            f"give {_FEWEST_PARTICLES} to {most}."
        )
    if not 1 <= iterations <= _MOST_ITERATIONS:
        raise InputError(f"--iterations is {iterations}. Give 1 to {_MOST_ITERATIONS}.")
    if scene.survey_std.any() or (scene.free[:, 3] != scene.free[:, 5]).any():
        raise InputError(
            "--method paper knows neither rough surveys nor level arrays. Use the default method."
        )
    for link in snapshot.links:
        if link.valid and not link.timed:
            raise InputError(
                f"--method paper needs every link's delay, and {link.rx} from {link.tx} has none, "
                "because a radio has neither timestamps nor a trigger. Use the default method."
            )


def _with_finite_priors(scene: Scene, links: list[Observation]) -> Scene:
    """The scene with each clock's bounds narrowed to what the coarse delays allow.

    Clocks may be milliseconds apart, and no uniform draw would find the right nanosecond.
    """
    low, high = scene.low.copy(), scene.high.copy()
    _require_bounds(scene, high[:, :3] - low[:, :3], "position_min_m and position_max_m")
    earliest, latest = low[:, 3], high[:, 3]
    for _ in scene.names:  # each round reaches one hop further from the known clocks
        for link in links:
            rx, tx, reach_m = link.rx, link.tx, remainder_reach_m(link)
            farthest_m = np.linalg.norm(np.maximum(high[rx] - low[tx], high[tx] - low[rx])[:3])
            least, most = link.coarse_m - reach_m - farthest_m, link.coarse_m + reach_m
            for own, peer, lower, upper in (rx, tx, least, most), (tx, rx, -most, -least):
                start = max(earliest[own], earliest[peer] + lower)
                end = min(latest[own], latest[peer] + upper)
                if start < end:
                    earliest[own], latest[own] = start, end
    # A clock that no link shows can have any value; the verdict reports it as undetermined.
    shown = {end for link in links if link.has_delay for end in (link.rx, link.tx)}
    for aperture in set(np.flatnonzero(np.isinf(latest - earliest))) - shown:
        earliest[aperture], latest[aperture] = 0.0, 1.0
    _require_bounds(
        scene, (latest - earliest)[:, None], "clock_offset_min_s and clock_offset_max_s"
    )
    return replace(scene, low=low, high=high)


def _require_bounds(scene: Scene, widths: np.ndarray, keys: str) -> None:
    for aperture in np.flatnonzero(np.isinf(widths).any(axis=1)):
        raise InputError(
            f"--method paper starts from a uniform prior, and that of {scene.names[aperture]} is "
            f"open. Give {keys} under [prior], or use the default method."
        )


def _iteration(log_likelihood: float, agents: dict[str, Belief]) -> Iteration:
    states, spread_m = {}, {}
    for name, belief in agents.items():
        angles_deg = belief.mean.orientation_deg
        clock_s = belief.mean.clock_m / SPEED_OF_LIGHT
        states[name] = np.hstack([belief.mean.position_m, angles_deg, clock_s])
        spread_m[name] = float(np.sqrt(np.trace(belief.covariance[:3, :3])))
    return Iteration("particles", log_likelihood, states, spread_m)


def _link_fits(
    scene: Scene, checked: tuple[LinkFit, ...], links: list[Observation], beliefs: list[Belief]
) -> tuple[LinkFit, ...]:
    """The links at the particles' means. Whether one has signal is as the default method found."""
    fits = {(fit.rx, fit.tx): LinkFit(fit.rx, fit.tx, "unused") for fit in checked}
    silent = {(fit.rx, fit.tx) for fit in checked if fit.state == "no_signal"}
    means = States.stack([belief.mean for belief in beliefs])
    for link in links:
        share = explained_share(link, *sight_line(link, means))[0]
        share = float(np.clip(share, 1e-12, 1 - LEAST_UNEXPLAINED))
        ends = scene.names[link.rx], scene.names[link.tx]
        fits[ends] = LinkFit(*ends, "used", float(10 * np.log10(share / (1 - share))), share, 1)
        if ends in silent:
            fits[ends] = LinkFit(*ends, "no_signal")
    return tuple(fits.values())
