"""Self-calibration in passes over a recording, in constant memory.

Each pass estimates the snapshots with the model so far, and then improves the model. All but the
last use an even sample of the recording. The last first judges the model on snapshots that it has
not seen, and then learns from all of them.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.core.scene import BOUNDED, Scene
from hwsync.estimator.core.states import CLOCK, POSITION, ROTATION, States
from hwsync.estimator.inference import Inference
from hwsync.estimator.links.fitting import stands_out
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.selfcal import assessment, cycles
from hwsync.estimator.selfcal.boresight import cosine_offset, strongest_directions
from hwsync.estimator.selfcal.bundle import Bundle, Reduced
from hwsync.estimator.selfcal.first_model import first_model, with_common_delays
from hwsync.estimator.selfcal.measurements import Measurements, Repeats
from hwsync.estimator.selfcal.responses import ResponseSums
from hwsync.estimator.selfcal.start import first_guesses
from hwsync.estimator.selfcal.tolerances import built_scales
from hwsync.estimator.selfcal.variables import Variables
from hwsync.estimator.stored import StoredModel
from hwsync.model.array_model import ArrayModel
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT, rotation_from_degrees
from hwsync.model.known_pose import KnownPose
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_SAMPLE, _SAMPLE_OF_KNOWN = 48, 256  # budget: snapshots of the early passes, and of the first guess
_HELD_OUT_EVERY = 5
_MOST_PASSES = 7  # budget: before the last
_SETTLED = 0.012  # policy: RMS change of the elements' log gains at which the passes end
_REAL_RESPONSE = 0.02  # prior: the RMS response from which an antenna is plainly not ideal
_LEAST_FIXED = 0.7  # policy: the share of snapshots whose cycles must be clear to keep the phases
_BLIND_COSINE, _SEARCHED_COSINE = 0.7, 0.15  # prior: of a boresight, before and after its search
_FIRST_PHASE_RAD = 0.15  # prior: how far off `cycles.own_phases_rad` is


@dataclass(frozen=True)
class Recording:
    """Snapshots that can be read again and again.

    Attributes:
        read: A snapshot by its number, or None if it is damaged.
        known: By number and aperture, the poses that are known.
    """

    indices: Sequence[int]
    read: Callable[[int], Snapshot | None]
    known: Mapping[int, Mapping[str, KnownPose]]


def self_calibrate(
    setup: Setup,
    recording: Recording,
    seed: int = 0,
    old: ArrayModel | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> ArrayModel:
    """The model of the setup's arrays. Raises InputError if the recording cannot give one.

    Args:
        old: A model whose antennas stay, so that only the chains are learnt.
        progress: Called with the snapshots done over all passes, and the most that there may be.
    """
    return _Passes(Scene.of(setup), recording, seed, old, progress).run()


class _Passes:
    def __init__(
        self,
        scene: Scene,
        recording: Recording,
        seed: int,
        old: ArrayModel | None,
        progress: Callable[[int, int], object],
    ) -> None:
        self._scene, self._recording, self._seed, self._progress = scene, recording, seed, progress
        indices = list(recording.indices)
        self._held_out = _evenly(indices[_HELD_OUT_EVERY // 2 :: _HELD_OUT_EVERY], _SAMPLE)
        if len(indices) < _HELD_OUT_EVERY:
            self._held_out = []
        rest = sorted(set(indices) - set(self._held_out))
        self._sample, self._done = _evenly(rest, _SAMPLE), 0
        self._total = (_MOST_PASSES + 1) * len(self._sample) + len(indices)

        heard: dict[str, set[str]] = {}
        first = _evenly(rest, _SAMPLE_OF_KNOWN) if recording.known else self._sample
        for _, _, snapshot in self._read(first, scene):
            frequencies_hz = snapshot.frequencies_hz
            for link in snapshot.links:
                if link.valid and link.rx != link.tx and np.isfinite(link.channel).any():
                    heard.setdefault(link.rx, set()).add(link.tx)
                    heard.setdefault(link.tx, set())
        if not heard:
            raise InputError("The snapshots hold no valid link. `hwsync info` says why.")
        heard = {name: heard[name] for name in scene.names if name in heard}
        guesses = first_guesses(each[1:] for each in self._read(first, scene))
        moved = {name for poses in recording.known.values() for name in poses}
        self._start, prior = first_model(scene, heard, moved, frequencies_hz, guesses, old)
        stored = StoredModel(scene, self._start)
        few = self._read(_evenly(self._sample, 4), stored.scene)
        self._model = with_common_delays(
            self._start, prior, ((scene, stored.without_chains(s)) for _, scene, s in few)
        )
        self._blind = [name for name, guess in guesses.items() if guess.blind]
        self._bundle = Bundle(prior, self._model.mean)
        self._kept = frozenset(old.antennas if old else ())

    def run(self) -> ArrayModel:
        """All passes."""
        bundle = self._bundle
        self._find_boresights()
        for number in range(_MOST_PASSES):
            before, repeats = self._model, Repeats()
            sums = ResponseSums(before, self._start, self._kept, arrays := self._arrays(before))
            sample = repeats.share([each for each, _ in self._measure(self._sample, sums, repeats)])
            after = self._arrays(sums.model())
            for each in sample:
                each.recouple([*arrays.values()], [*after.values()], before)
            self._learn(sums, sample)
            if number and _change(self._scene, before, self._model) < _SETTLED:
                break
        self._try_phases(sample)

        self._total = self._done + len(self._recording.indices)
        sums, repeats = ResponseSums(self._model, self._start, self._kept), Repeats()
        unseen = list(self._measure(self._held_out, sums, repeats))
        held_out = assessment.validation(bundle, unseen)
        rest = sorted(set(self._recording.indices) - set(self._held_out))
        everything = itertools.chain(unseen, self._measure(rest, sums, repeats))
        coverage = assessment.Coverage(self._model)
        if len(self._recording.indices) <= _SAMPLE + len(unseen):
            sample = repeats.share([coverage.counted(each) for each, _ in everything])
            self._learn(sums, sample)
        else:
            counted = (coverage.counted(each) for each, _ in everything)
            bundle.solve(*bundle.sums(self._settled(counted, repeats)), learn=True)
            self._model = self._with_bundle(sums.model())
        model = replace(self._model, snapshots=coverage.snapshots, held_out=held_out)
        return assessment.described(self._scene, _pruned(model, bundle), bundle, coverage, sample)

    def _arrays(self, model: ArrayModel) -> dict[str, ArrayResponse]:
        return dict(zip(self._scene.names, StoredModel(self._scene, model).arrays, strict=True))

    def _find_boresights(self) -> None:
        """One pass that trusts no bearing of an array whose first guess had no known wave."""
        bundle, model = self._bundle, self._model
        blocks = {name: bundle.variables.blocks["aperture direction", name] for name in self._blind}
        if not blocks:
            return

        def with_spread(cosine: float) -> ArrayModel:
            for part in blocks.values():
                bundle.covariance[part, part] = cosine**2 * np.eye(3)
            return replace(model, mean=bundle.mean.copy(), covariance=bundle.covariance.copy())

        self._model = with_spread(_BLIND_COSINE)
        stored, sightings = StoredModel(self._scene, self._model).without_patterns(), []
        for _, inference, links, rng in self._observed(_evenly(self._sample, 16), stored):
            positions_m = inference.search(links, rng).states.position_m
            sightings.append((positions_m, strongest_directions(inference.scene, links, rng)))
        for name, part in blocks.items():
            offset = cosine_offset(self._scene, self._scene.index[name], sightings)
            bundle.mean[part] = bundle.prior.centre[part] = offset
        self._model = with_spread(_SEARCHED_COSINE)

    def _settled(self, snapshots: Iterator[Measurements], repeats: Repeats) -> Iterator[Reduced]:
        while batch := repeats.share(list(itertools.islice(snapshots, _SAMPLE))):
            self._bundle.settle(batch)
            yield from map(self._bundle.reduced, batch)

    def _read(self, indices: Sequence[int], scene: Scene) -> Iterator[tuple[int, Scene, Snapshot]]:
        for index in indices:
            if (snapshot := self._recording.read(index)) is not None:
                pinned = _pinned(scene, self._recording.known.get(index, {}))
                yield index, pinned.with_clock_origins(snapshot), snapshot

    def _observed(
        self, indices: Sequence[int], stored: StoredModel
    ) -> Iterator[tuple[Snapshot, Inference, list[Observation], np.random.Generator]]:
        for index, scene, snapshot in self._read(indices, stored.scene):
            inference = Inference(scene, stored, learns_hardware=False)
            if links := inference.observe(snapshot):
                yield snapshot, inference, links, np.random.default_rng([self._seed, index])
            self._done += 1
            self._progress(self._done, self._total)

    def _measure(
        self, indices: Sequence[int], sums: ResponseSums, repeats: Repeats
    ) -> Iterator[tuple[Measurements, float]]:
        """Each snapshot that has a direct path, and a typical link's mean square deviation."""
        stored = StoredModel(self._scene, self._model)
        for snapshot, inference, links, rng in self._observed(indices, stored):
            scene = inference.scene
            posterior = inference.search(links, rng)
            signal = np.array([stands_out(each) for each in posterior.factors.links])
            if not (posterior.used & signal).any() and scene.free[:, POSITION].any():
                continue
            if not posterior.used.any():
                continue
            found = Measurements.of(posterior, repeats, not snapshot.phase_fault)
            at, squares = posterior.solution.at, []
            for place, number in enumerate(np.flatnonzero(posterior.used).tolist()):
                fitted = posterior.factors.links[number]
                fit, path = fitted.peaks.sources[
                    at.peaks[0, number] - posterior.factors.layout.peaks[number, 0]
                ]
                if fit is fitted.fit and not path:
                    names = scene.names[fitted.link.rx], scene.names[fitted.link.tx]
                    directions = at.features[0, number, 2:8].reshape(2, 3)
                    squares.append(
                        sums.add(fitted, names, directions, found.sightings[place] ** 2.0)
                    )
            squares = [each for each in squares if np.isfinite(each)]
            yield found, float(np.median(squares)) if squares else np.nan

    def _learn(self, sums: ResponseSums, sample: list[Measurements]) -> None:
        if not sample:
            raise InputError(
                "No snapshot has a link with a direct path that fits the setup. Check the anchors'"
                " poses, the element order and any known poses. If the chains were not calibrated,"
                " set calibrated = false."
            )
        model, prior = sums.model(), self._bundle.prior
        for (cause, owner), part in prior.variables.blocks.items():
            if cause.startswith("antenna"):
                antenna = model.antennas[owner]
                size = np.linalg.norm(response := antenna.responses[:, 0])
                prior.real[part] = size > _REAL_RESPONSE * np.sqrt(response.shape[1])
                prior.real[part] |= antenna.boresight_field.any() or antenna.coupling.any()
        calibrated = set(itertools.compress(self._scene.names, self._scene.calibrated))
        prior.built = built_scales(model, self._arrays(model), calibrated, sums.own_variances())
        self._bundle.adjust(sample)
        if self._bundle.coherent and not _mostly_fixed(sample):
            self._without_phases(sample)
        self._model = self._with_bundle(model)

    def _try_phases(self, sample: list[Measurements]) -> None:
        """Bring the carrier phases in, if they follow the ranges."""
        bundle, phased = self._bundle, [each for each in sample if len(each.phases_rad)]
        lefts_rad = [bundle.float_phases(each)[1] for each in phased]
        if not phased or (own_rad := cycles.own_phases_rad(phased, lefts_rad)) is None:
            return
        for (cause, owner), part in bundle.variables.blocks.items():
            if cause == "aperture phase":
                bundle.mean[part] = bundle.prior.centre[part] = own_rad[self._scene.index[owner]]
                bundle.covariance[part, part] = _FIRST_PHASE_RAD**2
        bundle.coherent = True
        bundle.bootstrap(phased)
        bundle.adjust(sample)
        if not _mostly_fixed(sample):
            self._without_phases(sample)
        self._model = self._with_bundle(self._model)

    def _without_phases(self, sample: list[Measurements]) -> None:
        self._bundle.coherent = False
        for each in sample:
            each.fixed = False
        self._bundle.adjust(sample)

    def _with_bundle(self, model: ArrayModel) -> ArrayModel:
        bundle = self._bundle
        return replace(
            model,
            mean=bundle.mean.copy(),
            covariance=bundle.covariance.copy(),
            link_errors={cause: float(scale) for cause, scale in bundle.link_errors.items()},
        )


def _mostly_fixed(sample: list[Measurements]) -> bool:
    fixed = [each.fixed for each in sample if len(each.phases_rad)]
    return bool(fixed) and sum(fixed) >= _LEAST_FIXED * len(fixed)


def _evenly(indices: Sequence[int], most: int) -> list[int]:
    places = np.linspace(0, len(indices) - 1, min(most, len(indices))).round().astype(int)
    return [indices[place] for place in places]


def _pinned(scene: Scene, poses: Mapping[str, KnownPose]) -> Scene:
    """The scene with some apertures' poses given exactly."""
    if not poses:
        return scene
    free, spread, low, high = (
        a.copy() for a in (scene.free, scene.survey_std, scene.low, scene.high)
    )
    given = scene.given
    for name, pose in poses.items():
        number, exact = scene.index[name], np.zeros(free.shape[1], dtype=bool)
        rotation, clock_m = given.world_from_array[number], given.clock_m[number]
        exact[POSITION] = True
        if pose.orientation_deg is not None:
            rotation, exact[ROTATION] = rotation_from_degrees(pose.orientation_deg), True
        if pose.clock_offset_s is not None and scene.calibrated.all():
            clock_m = (pose.clock_offset_s - scene.clock_origin_s[number]) * SPEED_OF_LIGHT
            exact[CLOCK] = True
        given = given.replacing(number, States.of(pose.position_m, rotation, clock_m))
        free[number, exact], spread[number, exact] = False, 0.0
        for bound in low, high:
            bound[number, exact[BOUNDED]] = np.r_[pose.position_m, clock_m][exact[BOUNDED]]
    return replace(scene, given=given, free=free, survey_std=spread, low=low, high=high)


def _change(scene: Scene, before: ArrayModel, after: ArrayModel) -> float:
    """The largest RMS change of an array's log gains, from its chains, response and direction."""
    variables, changes = Variables(after.variables), [0.0]
    for name, now in after.apertures.items():
        then, size = before.apertures[name], len(now.elements_m)
        shared = after.antennas[now.antenna].responses - before.antennas[now.antenna].responses
        turn = variables.value(after.mean - before.mean, "aperture direction", name)
        squares = (
            np.sum(np.abs(now.chains - then.chains) ** 2) / 2 + np.sum(np.abs(shared) ** 2) / 8
        )
        old, new = (m.antennas[now.antenna].coupling for m in (before, after))
        squares += np.sum(np.abs(new - old if old.size else new) ** 2) / 8
        changes.append(np.sqrt(squares / size + turn @ turn))
    return max(changes)


def _pruned(model: ArrayModel, bundle: Bundle) -> ArrayModel:
    """Without the phases, if they were not learnt."""
    if bundle.coherent:
        return model
    names = tuple(name for name in model.variables if "phase" not in name.partition("/")[0])
    kept = bundle.variables.places(names)
    return replace(
        model,
        variables=names,
        mean=model.mean[kept],
        covariance=model.covariance[np.ix_(kept, kept)],
        link_errors={c: scale for c, scale in model.link_errors.items() if "phase" not in c},
    )
