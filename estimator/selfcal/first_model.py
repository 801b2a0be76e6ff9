"""The model and the prior from which the passes start."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK
from hwsync.estimator.graph.errors import SURVEYS, antenna_groups
from hwsync.estimator.links.fitting import first_fits, stands_out
from hwsync.estimator.links.manifolds import wavenumber
from hwsync.estimator.links.observations import observe
from hwsync.estimator.links.peaks import DELAY
from hwsync.estimator.links.wavefront import LineOfSight
from hwsync.estimator.selfcal import matching
from hwsync.estimator.selfcal.priors import Prior
from hwsync.estimator.selfcal.start import FirstGuess
from hwsync.estimator.selfcal.variables import (
    IN_CHAINS,
    OWN_TERMS,
    RESPONSE_ORDERS,
    SIZES,
    Variables,
)
from hwsync.model.array_model import AntennaModel, ApertureModel, ArrayModel
from hwsync.model.snapshot import Snapshot

_MOST_ORDERS = 4  # of the polynomials across the band
# Prior: how far off the first guess of chains that are not calibrated may be.
_UNKNOWN_DELAY_M, _UNKNOWN_COSINE = 0.6, 0.3
_ANY_PHASE_RAD = 3.0
_OF_CHAINS = (*IN_CHAINS, "aperture phase", "survey clock")  # which do not outlive a restart


def first_model(
    scene: Scene,
    heard: dict[str, set[str]],
    moved: Collection[str],
    frequencies_hz: np.ndarray,
    guesses: dict[str, FirstGuess],
    old: ArrayModel | None,
) -> tuple[ArrayModel, Prior]:
    """The model's mean is where the search starts.

    Args:
        heard: For each aperture with a link, the apertures that it receives.
        moved: The apertures whose poses are given snapshot by snapshot.
        old: A model whose antennas are kept.
    """
    groups = matching.antennas_of(scene, old) if old else antenna_groups(scene)
    band_hz, orders = (
        (frequencies_hz.min(), frequencies_hz.max()),
        min(len(frequencies_hz), _MOST_ORDERS),
    )
    if old:
        matching.check_band(old, frequencies_hz)
        band_hz, orders = old.band_hz, next(iter(old.apertures.values())).chains.shape[1]
    apertures, antennas, starts = {}, {}, {}
    spreads: dict[str, np.ndarray | float] = {}
    for name in heard:
        number = scene.index[name]
        elements_m, group = scene.elements_m[number], groups[number]
        shape, before = (orders, len(elements_m)), old and old.apertures.get(name)
        antennas[group] = (old and old.antennas.get(group)) or AntennaModel(
            matching.boresight_field(scene, number),
            np.zeros((len(RESPONSE_ORDERS), *shape), complex),
        )
        chains, shifts_m = np.zeros((2, *shape), complex), np.zeros(elements_m.shape)
        own = _spreads(scene, number, heard, name in moved)
        if guess := guesses.get(name):
            middle, half = wavenumber(
                np.r_[np.mean(band_hz) - scene.carrier_hz, np.ptp(band_hz) / 2]
            )
            chains[:, 0] = guess.log_gains - 1j * middle * guess.delays_m
            chains[:, 1:2] = -1j * half * guess.delays_m[:, None]
            shifts_m = guess.offsets_m
            if "survey position" in own and shifts_m.any():
                common_m = shifts_m.mean(axis=0)
                starts[f"survey position/{name}"] = scene.given.world_from_array[number] @ common_m
                own["survey position"] = np.hypot(own["survey position"], np.linalg.norm(common_m))
                shifts_m = shifts_m - common_m
        elif before:
            shifts_m = before.shifts_m
        response = before.responses if before else np.zeros((OWN_TERMS, *shape), complex)
        survey = scene.given.values[number]
        apertures[name] = ApertureModel(group, elements_m, shifts_m, survey, chains, response)
        if before:
            apertures[name] = replace(apertures[name], mismatch=before.mismatch)
        spreads |= {f"{cause}/{name}": spread for cause, spread in own.items()}
        causes = [c for c in SIZES if c.startswith("antenna")]
        if len(elements_m) == 1:  # without an orientation, only what holds in all directions
            causes = causes if scene.orientable[number] else ["antenna delay"]
            causes = [c for c in causes if c not in ("antenna bending", "antenna coupling")]
        spreads |= {f"{cause}/{group}": 0.0 for cause in causes}

    variables = Variables(tuple(spreads))
    centre, settled = np.zeros(len(variables)), np.zeros((len(variables),) * 2)
    patterned = np.zeros(len(variables), dtype=bool)
    for ((cause, owner), part), spread in zip(
        variables.blocks.items(), spreads.values(), strict=True
    ):
        settled[part, part] = np.eye(SIZES[cause]) * np.square(spread)
        patterned[part] = cause.startswith("antenna") and antennas[owner].boresight_field.any()
    if old:
        kept = tuple(
            name
            for name in matching.applicable(scene, old, groups)
            if name in spreads and name.partition("/")[0] not in _OF_CHAINS
        )
        then, now = Variables(old.variables).places(kept), variables.places(kept)
        centre[now] = old.mean[then]
        settled[np.ix_(now, now)] = old.covariance[np.ix_(then, then)] + 1e-20 * np.eye(len(now))
    prior = Prior(variables, centre, settled, patterned.copy(), patterned, np.zeros(len(centre)))
    prior.spreads = prior.usual * ~np.isin(variables.causes, list(SURVEYS))
    mean = centre.copy()
    for name, value in starts.items():
        mean[variables.places((name,))] = value
    band_hz = float(band_hz[0]), float(band_hz[1])
    model = ArrayModel(
        scene.carrier_hz, band_hz, apertures, antennas, variables.names, mean, prior.covariance, {}
    )
    return model, prior


def _spreads(
    scene: Scene, aperture: int, heard: dict[str, set[str]], moved: bool
) -> dict[str, np.ndarray | float]:
    """An aperture's causes, each with its standard deviation, or zero if that is to be learnt."""
    name, unknown = scene.names[aperture], not scene.calibrated[aperture]
    spreads: dict[str, np.ndarray | float] = {
        "aperture delay": _UNKNOWN_DELAY_M * unknown,
        "aperture phase": _ANY_PHASE_RAD,
    }
    if len(scene.elements_m[aperture]) > 1:
        spreads["aperture direction"] = _UNKNOWN_COSINE * unknown
        spreads |= {"aperture bending": 0.0, "aperture delay pattern": 0.0}
        sends_to = {peer for peer, senders in heard.items() if name in senders}
        if heard[name] and sends_to and not heard[name] & sends_to:
            spreads["aperture split"] = _UNKNOWN_COSINE * unknown
    for cause, part in SURVEYS.items():
        given = scene.anchors[aperture] and not moved
        if cause == "survey orientation":
            given &= scene.orientable[aperture] and scene.surveyed[aperture, part].all()
        if scene.surveyed[aperture, CLOCK] if cause == "survey clock" else given:
            spreads[cause] = scene.survey_std[aperture, part]
    # Unknown chains hide in a given clock. The first such clock defines zero, if no other does.
    timed = [
        n for n, other in enumerate(scene.names) if other in heard and scene.surveyed[n, CLOCK]
    ]
    if unknown and aperture in timed:
        spreads["survey clock"] = _UNKNOWN_DELAY_M
        if aperture == timed[0] and not scene.calibrated[timed].any():
            del spreads["survey clock"]
    return spreads


def with_common_delays(
    model: ArrayModel, prior: Prior, recording: Iterable[tuple[Scene, Snapshot]]
) -> ArrayModel:
    """Centre the unknown delays on what the links between known places show.

    Radios are alike, so the apertures that have no such link start from the others' delay.
    """
    variables, rows, excesses_m = prior.variables, [], []
    wide = prior.settled.diagonal() == _UNKNOWN_DELAY_M**2
    for scene, snapshot in recording if wide.any() else ():
        links = [
            k for k in observe(scene, snapshot) if scene.anchors[list(k.ends)].all() and k.has_delay
        ]
        found = {}
        for fitted in first_fits(scene, links, np.random.default_rng(0), echoes=False):
            link = fitted.link
            if stands_out(fitted):
                excess_m = fitted.peaks.means[0, DELAY] + link.coarse_m
                excess_m -= LineOfSight.of(link, scene.given).distance_m
                excess_m -= scene.given.clock_m[link.rx] - scene.given.clock_m[link.tx]
                found[link.ends] = excess_m if np.isinf(link.wrap_m) else link.band.folded(excess_m)
        for ends, excess_m in found.items():
            row = np.zeros(len(variables))
            for aperture, sign in zip(ends, (1, -1), strict=True):
                name = scene.names[aperture]
                row[variables.blocks["aperture delay", name]] = 1
                row[variables.blocks.get(("survey clock", name), slice(0))] = sign
            if scene.surveyed[list(ends), CLOCK].all():
                rows.append(row)
                excesses_m.append(excess_m)
            elif ends[::-1] in found:
                rows.append(row * (variables.causes == "aperture delay"))
                excesses_m.append((excess_m + found[ends[::-1]]) / 2)
    if not rows:
        return model
    common = 1.0 * (wide & (variables.causes == "aperture delay"))
    design, covariance = np.array(rows), np.diag(1.0 * wide) + 1e6 * np.outer(common, common)
    spread = design @ covariance @ design.T + 1e-2 * np.eye(len(design))
    step = covariance @ design.T @ np.linalg.solve(spread, excesses_m)
    prior.centre = prior.centre + step
    return replace(model, mean=model.mean + step)
