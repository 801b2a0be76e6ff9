"""How good a model is, what the recording left open, and which snapshot would add most."""

from dataclasses import replace

import numpy as np

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import POSITION, ROTATION, States
from hwsync.estimator.links.manifolds import manifold_of, wavenumber
from hwsync.estimator.links.peaks import DELAY, DIRECTIONS
from hwsync.estimator.selfcal.bundle import Bundle, Reduced
from hwsync.estimator.selfcal.coupling import feigned, log_change
from hwsync.estimator.selfcal.measurements import Measurements
from hwsync.estimator.selfcal.variables import matrix_root
from hwsync.model.array_model import AZIMUTHS_DEG, ELEVATIONS_DEG, ArrayModel, Validation
from hwsync.model.geometry import rotation_from_degrees

_OPEN_M, _OPEN_DEG = 0.01, 0.5  # policy: spreads from which something is called undetermined
_USABLE_COSINE = 0.5  # policy: peers within 60 deg of the boresight
_CANDIDATES = 100  # budget


class Coverage:
    """Counts the links of each design by direction."""

    def __init__(self, model: ArrayModel) -> None:
        shape = len(ELEVATIONS_DEG), len(AZIMUTHS_DEG)
        self.snapshots, self.links = 0, {antenna: np.zeros(shape) for antenna in model.antennas}

    def counted(self, snapshot: Measurements) -> Measurements:
        """The snapshot, once its links from new places are counted."""
        self.snapshots += 1
        features = snapshot.problem.linearise(snapshot.states[None]).features[0]
        factors = np.unique(
            snapshot.factor_of[: len(snapshot.picks)][snapshot.picks[:, 2:8].any(1)]
        )
        for factor in factors[snapshot.sightings[factors] == 1]:
            for aperture, part in zip(
                snapshot.problem.tables.ends[factor], DIRECTIONS, strict=True
            ):
                x, y, z = features[factor, part]
                azimuth, elevation = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
                cell = (
                    np.abs(ELEVATIONS_DEG - elevation).argmin(),
                    np.abs(AZIMUTHS_DEG - azimuth).argmin(),
                )
                self.links[snapshot.antennas[aperture]][cell] += x > 0
        return snapshot


def validation(bundle: Bundle, unseen: list[tuple[Measurements, float]]) -> Validation | None:
    """The residuals of snapshots that the bundle has not seen, each with that of its elements."""
    if not unseen:
        return None
    snapshots = [each for each, _ in unseen]
    bundle.settle(snapshots)
    delays, directions, phases, squares, spare = [], [], [], 0.0, 0
    for snapshot in snapshots:
        each = bundle.reduced(replace(snapshot, weights=np.ones(len(snapshot.weights))), False)
        residual, picks = each.residual(bundle.mean), snapshot.picks
        left = each.noise @ each.weight @ residual
        delays += left[: len(picks)][picks[:, DELAY] != 0].tolist()
        directions += left[: len(picks)][picks[:, 2:8].any(axis=1)].tolist()
        phases += left[len(picks) :].tolist()
        # The model's own uncertainty counts as noise.
        root = each.by_shared @ matrix_root(bundle.covariance)
        pull, spread = root.T @ each.weight @ residual, root.T @ each.weight @ root
        squares += residual @ each.weight @ residual
        squares -= pull @ np.linalg.solve(spread + np.eye(len(spread)), pull)
        spare += np.vdot(each.weight, each.noise)
    elements = [level for _, level in unseen if np.isfinite(level)]
    return Validation(
        len(unseen),
        _rms(delays),
        float(np.degrees(_rms(directions))),
        float(10 * np.log10(np.median(elements) + 1e-30)) if elements else np.nan,
        float(squares / spare) if spare > 0.5 else np.nan,
        float(np.degrees(_rms(phases))),
    )


def described(
    scene: Scene, model: ArrayModel, bundle: Bundle, coverage: Coverage, sample: list[Measurements]
) -> ArrayModel:
    """The model with its maps, and with what is undetermined and what to do about it."""
    antennas = {
        name: replace(
            each, maps=_maps(scene, bundle, model, name) | {"links": coverage.links[name]}
        )
        for name, each in model.antennas.items()
    }
    model = replace(model, antennas=antennas)
    return replace(
        model, undetermined=_undetermined(scene, model, bundle), advice=_advice(bundle, sample)
    )


def _grid() -> np.ndarray:
    """The maps' directions, shape (elevation, azimuth, 3)."""
    azimuth, elevation = np.meshgrid(np.radians(AZIMUTHS_DEG), np.radians(ELEVATIONS_DEG))
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)


def _maps(scene: Scene, bundle: Bundle, model: ArrayModel, antenna: str) -> dict[str, np.ndarray]:
    """Delay and phase count from the boresight's, since chains hide what all directions share."""
    variables = bundle.variables
    shapes, ahead = (variables.of_antenna(antenna, u) for u in (_grid(), np.eye(3)[0]))
    shapes -= ahead
    if centre := variables.blocks.get(("antenna centre", antenna)):
        shapes[..., 3, centre] = -wavenumber(scene.carrier_hz) * shapes[..., 0, centre]
    mean, variance = shapes @ bundle.mean, np.vecdot(shapes @ bundle.covariance, shapes).clip(0)
    mean += _of_coupling(scene, model, antenna)
    maps = {
        "delay_m": mean[..., 0],
        "delay_std_m": np.sqrt(variance[..., 0]),
        "bending_deg": np.degrees(np.hypot(mean[..., 1], mean[..., 2])),
        "bending_std_deg": np.degrees(np.sqrt(variance[..., 1] + variance[..., 2])),
    }
    if bundle.coherent:
        maps["phase_deg"] = np.degrees(mean[..., 3])
        maps["phase_std_deg"] = np.degrees(np.sqrt(variance[..., 3]))
    return maps


def _of_coupling(scene: Scene, model: ArrayModel, antenna: str) -> np.ndarray | float:
    """What a design's learnt coupling adds to the four rows of `Variables.of_antenna`."""
    names = [name for name, own in model.apertures.items() if own.antenna == antenna]
    if not model.antennas[antenna].coupling.any():
        return 0.0
    design = scene.designs[scene.index[names[0]]]
    plain = ArrayResponse(model.apertures[names[0]].elements_m, design.patterns if design else None)
    learnt = plain.with_model(replace(model, apertures={}), antenna, "")
    plain = replace(plain, band_hz=model.band_hz)
    ahead, *others = (
        feigned(log_change(learnt, plain, u, model), plain.elements_m, model)[[0, 2, 3, 4]]
        for u in [np.eye(3)[0], *_grid().reshape(-1, 3)]
    )
    return (np.array(others) - ahead).reshape(*_grid().shape[:2], 4)


def _undetermined(scene: Scene, model: ArrayModel, bundle: Bundle) -> tuple[str, ...]:
    variables, found, ahead = bundle.variables, [], np.eye(3)[0]

    def spread(shape: np.ndarray) -> float:
        return float(np.sqrt(max(np.vdot(shape @ bundle.covariance, shape), 0)))

    def block(cause: str, owner: str) -> np.ndarray:
        return np.array([variables.value(row, cause, owner) for row in np.eye(len(variables))]).T

    for name in scene.names:
        if (own := model.apertures.get(name)) is None:
            found.append(f"{name} has no link in the recording, and so no model.")
            continue
        shared, parts = variables.of_antenna(own.antenna, ahead), []
        delay_m = spread(shared[:1] + block("aperture delay", name))
        if delay_m > _OPEN_M and model.band_hz[0] < model.band_hz[1]:
            parts.append(f"its delay to {1e3 * delay_m:.0f} mm")
        turns = block("aperture direction", name) + np.r_[0 * shared[:1], shared[1:3]]
        axes = manifold_of(own.elements_m, scene.carrier_hz).axes
        if (turn_deg := np.degrees(spread(axes @ turns))) > _OPEN_DEG:
            parts.append(f"its boresight to {turn_deg:.1f} deg")
        if (survey_m := spread(block("survey position", name))) > _OPEN_M:
            parts.append(f"its position to {1e3 * survey_m:.0f} mm")
        if parts:
            found.append(f"Of {name}, the recording fixes only {' and '.join(parts)}.")
    usable = _grid()[..., 0] > _USABLE_COSINE
    for name, antenna in model.antennas.items():
        maps = antenna.maps
        vague = (maps["delay_std_m"] > _OPEN_M) | (maps["bending_std_deg"] > _OPEN_DEG)
        if (share := vague[usable].mean()) > 0.05:
            found.append(
                f"The antenna {name} is uncertain by over {_OPEN_DEG} deg or {1e3 * _OPEN_M:.0f} mm"
                f" in {share:.0%} of the directions within 60 deg of its boresight."
            )
    if not scene.calibrated.all():
        found.append(
            "Without a reference, a clock offset includes half of its aperture's mean receive less"
            " transmit delay. It counts from the first aperture whose clock is given."
        )
    if not bundle.coherent:
        found.append(
            "The carrier phases do not clearly follow the ranges, so the model has none. For"
            " --coherent, record links both ways, at more places, with locked oscillators."
        )
    return tuple(found)


def _advice(bundle: Bundle, sample: list[Measurements]) -> tuple[str, ...]:
    """For each agent, the pose among random ones with the most information on the variables."""
    last = max(reversed(sample), key=lambda each: len(each.picks))
    last = replace(last, weights=np.ones(len(last.weights)))
    scene, ends, rng = last.problem.scene, last.problem.tables.ends, np.random.default_rng(0)
    root, noise = matrix_root(bundle.covariance), last.noise(bundle.link_errors, repeated=False)
    visited_m = np.array([each.states.position_m for each in sample])
    moving = last.problem.free[:, POSITION].any(axis=1) | (np.ptp(visited_m, axis=0) > 0.05).any(1)
    low, high = np.min(visited_m, axis=(0, 1)) - 0.5, np.max(visited_m, axis=(0, 1)) + 0.5
    advice = []
    for aperture in np.intersect1d(np.flatnonzero(moving), ends)[:4].tolist():
        own, best = (ends == aperture).any(axis=1), (0.0, "")
        peers_m = last.states.position_m[ends[own].sum(axis=1) - aperture]
        for _ in range(_CANDIDATES):
            place_m = rng.uniform(low, high)
            if last.problem.free[aperture, POSITION].any():
                place_m = place_m.clip(scene.low[aperture, :3], scene.high[aperture, :3])
            x, y, z = peers_m.mean(axis=0) - place_m
            angles = np.degrees([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y)), 0])
            angles += rng.uniform(-40, 40, 3)
            if not scene.free[aperture, ROTATION][:2].any():
                angles[1:] = 0
            state = States.of(place_m, rotation_from_degrees(angles), last.states.clock_m[aperture])
            rows = last.rows(bundle.variables, last.states.replacing(aperture, state))
            facing = (rows.features[:, [2, 5]] > _USABLE_COSINE / 2) | ~scene.directional[ends]
            if not facing[own].all() or np.linalg.norm(peers_m - place_m, axis=1).min() < 1:
                continue
            each = Reduced.of(last, rows, noise, False)
            shape = each.by_shared @ root
            gain = np.linalg.slogdet(np.eye(root.shape[1]) + shape.T @ each.weight @ shape)[1]
            text = "Put {} near [{:z.1f}, {:z.1f}, {:z.1f}] m".format(
                scene.names[aperture], *place_m
            )
            if scene.orientable[aperture]:
                text += ", at yaw, pitch and roll [{:z.0f}, {:z.0f}, {:z.0f}] deg".format(*angles)
            best = max(best, (gain, f"{text}."))
        advice += [best[1]] * bool(best[1])
    return tuple(advice)


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values else np.nan
