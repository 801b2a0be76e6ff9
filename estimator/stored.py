"""What is known of the antennas, chains and surveys before a snapshot is seen.

Declared patterns, and a self-calibration's model, enter the graph in four places. The chains and
the mutual coupling are taken out of the channels, the surveys are corrected, and the elements'
remaining responses are divided out of the direct path. What is left biases the features: its mean
is taken off them, and its covariance joins the graph as nuisance variables.
"""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.core.scene import BOUNDED, Scene
from hwsync.estimator.graph import errors
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.solver import Nuisance
from hwsync.estimator.link_response import LinkResponse, build_errors
from hwsync.estimator.links.echoes import Optics
from hwsync.estimator.links.manifolds import wavenumber
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peaks import CURVATURE, DELAY, DIRECTIONS, FEATURES
from hwsync.estimator.links.wavefront import LineOfSight
from hwsync.estimator.selfcal import matching
from hwsync.estimator.selfcal.variables import (
    IN_CHAINS,
    PHASE,
    Variables,
    matrix_root,
)
from hwsync.model.array_model import ArrayModel, band_terms
from hwsync.model.snapshot import Link, Snapshot

if TYPE_CHECKING:
    from hwsync.estimator.coherent.link_phases import LinkPhases
    from hwsync.estimator.inference import Posterior

_SMOOTH_COSINE = 0.26  # prior: within 75 deg of its boresight, an antenna has no null
_PINNED = 1e-5  # what is left of a rough survey's spread once the model's variables carry it


class StoredModel:
    """A scene's patterns, and the part of `model` that applies to it.

    Attributes:
        scene: With the model's corrections of the surveys and of the elements' places.
        antennas: Each aperture's design.
        arrays: Each aperture's, by its patterns and the model.
        known: Whether there is a model.
        explains_antennas: Whether patterns or the model describe every aperture's antenna.
        uncalibrated: Whether nothing is known of each aperture's chains.
        variables, mean: The shared errors that apply. Their covariance is `root` times its
            transpose.

    Raises:
        InputError: The model was made for other arrays.
    """

    def __init__(self, scene: Scene, model: ArrayModel | None = None) -> None:
        self.arrays = [
            ArrayResponse(elements_m, design.patterns if design else None)
            for elements_m, design in zip(scene.elements_m, scene.designs, strict=True)
        ]
        self.model, self.known, self.scene = model, model is not None, scene
        self.antennas = errors.antenna_groups(scene)
        self.variables, self.mean, self.root = Variables(()), np.zeros(0), np.zeros((0, 0))
        self._chains: dict[str, np.ndarray] = {}
        if model is not None:
            self._take(model)
        self.uncalibrated = ~scene.calibrated & [name not in self._chains for name in scene.names]
        self.explains_antennas = all(a.patterns or a.responses is not None for a in self.arrays)

    @classmethod
    def empty(cls, scene: Scene) -> "StoredModel":
        """With no self-calibration."""
        return cls(scene)

    def without_patterns(self) -> "StoredModel":
        """For as long as orientations are unknown, when a pattern would do only harm."""
        plain = copy.copy(self)
        plain.arrays = [replace(array, patterns=None) for array in self.arrays]
        return plain

    def _take(self, model: ArrayModel) -> None:
        scene = self.scene
        self.antennas = matching.antennas_of(scene, model)
        self.variables = Variables(matching.applicable(scene, model, self.antennas))
        kept = Variables(model.variables).places(self.variables.names)
        self.mean, self.root = model.mean[kept], matrix_root(model.covariance[np.ix_(kept, kept)])
        elements_m = list(scene.elements_m)
        for number, name in enumerate(scene.names):
            if (antenna := self.antennas[number]) in model.antennas:
                self.arrays[number] = self.arrays[number].with_model(model, antenna, name)
                if own := model.apertures.get(name):
                    elements_m[number] = elements_m[number] + own.shifts_m
                    self._chains[name] = own.chains
        self.scene = replace(
            resurveyed(scene, self.variables, self.mean), elements_m=tuple(elements_m)
        )

    @property
    def vouches_for_phases(self) -> bool:
        """Whether the model holds every aperture's carrier phase."""
        return all(("aperture phase", name) in self.variables.blocks for name in self.scene.names)

    def knows_phase(self, link: Observation, features: np.ndarray) -> bool:
        """Whether a link's carrier phase can be told at both ends.

        Towards its sides and back a real antenna has nulls, where its phase jumps. Only patterns
        hold those.
        """
        return all(
            self.arrays[end].patterns
            or self.arrays[end].coupling is None
            or not self.scene.directional[end]
            or features[part.start] > _SMOOTH_COSINE
            for end, part in zip(link.ends, DIRECTIONS, strict=True)
        )

    def survey_covariances(self) -> np.ndarray:
        """Of the corrected surveys that the setup calls rough, shape (aperture, 7, 7)."""
        roots = (self.variables.survey_steps(self.scene) * self.scene.free[..., None]) @ self.root
        return roots @ roots.swapaxes(1, 2)

    def without_chains(self, snapshot: Snapshot) -> Snapshot:
        """With the stored chains divided out, and without what unknown chains would falsify."""
        if not (self._chains or self.uncalibrated.any()):
            return snapshot
        if self.model is not None:
            matching.check_band(self.model, snapshot.frequencies_hz)
        gains = {
            name: np.exp(-self._log_chains(name, snapshot.frequencies_hz)) for name in self._chains
        }

        def corrected(link: Link) -> Link:
            channel = link.channel
            if link.rx in gains:
                channel = channel * gains[link.rx][0, :, :, None]
            if link.tx in gains:
                channel = channel * gains[link.tx][1, :, None]
            # A single element's chain spoils only the delay.
            unknown = self.uncalibrated[[self.scene.index[link.rx], self.scene.index[link.tx]]]
            several = np.array(channel.shape[1:]) > 1
            valid, timed = link.valid and not (unknown & several).any(), not unknown.any()
            return replace(link, channel=channel, valid=valid, timed=link.timed and timed)

        return replace(snapshot, links=tuple(map(corrected, snapshot.links)))

    def decoupled(self, link: Observation) -> Observation:
        """Without what is known of the mutual coupling at both ends."""
        return self._response(link).decoupled()

    def _response(self, link: Observation) -> LinkResponse:
        return LinkResponse(link, (self.arrays[link.rx], self.arrays[link.tx]))

    def _log_chains(self, name: str, frequencies_hz: np.ndarray) -> np.ndarray:
        """Shape (rx or tx, frequency, element)."""
        assert self.model is not None
        chains, carrier_hz = self._chains[name], self.scene.carrier_hz
        delay_m, offset, split = (self.variables.value(self.mean, c, name) for c in IN_CHAINS)
        elements_m = self.scene.elements_m[self.scene.index[name]]
        slopes = wavenumber(carrier_hz) * (elements_m - elements_m.mean(axis=0))
        phases = (offset + np.outer([0.5, -0.5], split)) @ slopes.T
        ramp = wavenumber(frequencies_hz - np.mean(self.model.band_hz))[:, None] * delay_m
        terms = band_terms(self.model.band_hz, frequencies_hz, chains.shape[1])
        return terms @ chains + 1j * (phases[:, None] - ramp)

    def focused(
        self, sight: LineOfSight, channel: np.ndarray, optics: Optics
    ) -> tuple[np.ndarray, Optics]:
        """The channel with its direct path made a plane wave on ideal elements."""
        link, channel = sight.link, channel * optics.defocus
        if not (self.known or self.arrays[link.rx].patterns or self.arrays[link.tx].patterns):
            return channel, optics
        gains = self._response(link).direct_gains(sight, channel, optics.defocus)
        common = gains.mean(axis=(1, 2), keepdims=True)
        return channel / gains, optics._replace(defocus=optics.defocus * common / gains)

    def departure_rad(self, link: Observation) -> float:
        """About how much the elements' responses change per unit of a direction cosine."""
        return max(1.0 if self.arrays[end].patterns else 0.3 * self.known for end in link.ends)

    def shapes(self, factors: Factors, features: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """See `Variables.shapes`."""
        return self.variables.shapes(
            self.scene, self.antennas, factors.ends, rx_shares(factors), features, jacobians
        )

    def steering_shapes(self, factors: Factors, features: np.ndarray) -> np.ndarray:
        """What coupling adds to `shapes`. It acts on the variables' departure from `mean` alone."""
        shapes = np.zeros((len(factors), FEATURES + 1, len(self.variables)))
        for shape, fitted, at in zip(shapes, factors.links, features, strict=False):
            link = fitted.link
            for end, part in enumerate(DIRECTIONS if link.measured is None else ()):
                array, name = self.arrays[link.ends[end]], self.scene.names[link.ends[end]]
                block = self.variables.blocks.get(("aperture direction", name))
                if block and array.is_coupled:
                    rows = np.r_[DELAY, part, PHASE]
                    shape[rows, block] += array.steering_effects(link, end, at[part])
        return shapes

    @property
    def unapplied(self) -> np.ndarray:
        """`mean`, without what the chains and the scene already hold."""
        return self.mean * ~np.isin(self.variables.causes, [*IN_CHAINS, *errors.SURVEYS])

    def roughly(self, factors: Factors) -> Factors:
        """For the search: at the measured directions, and with each link's errors as its own."""
        if not (self.known and len(factors)):
            return factors
        first = factors.layout.peaks[:, 0]
        features = factors.layout.means[first[factors.link_of]].copy()
        for number, fitted in enumerate(factors.links):
            features[number] = fitted.peaks.means[fitted.peaks.likeliest]
        for part in DIRECTIONS:
            unit = features[:, part]
            unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1)
            unit[:, 0] = np.sqrt(np.maximum(1 - np.vecdot(unit[:, 1:], unit[:, 1:]), 0))
        features[:, CURVATURE] = 1.0
        # Of the surveys, only the clocks' effect is known without the poses.
        jacobians = np.zeros((len(factors), FEATURES, RESIDUAL))
        jacobians[:, :2, 6], jacobians[:, :2, 13] = [1, 2], [-1, -2]
        shapes = self.shapes(factors, features, jacobians)[:, :FEATURES]
        roots = shapes @ self.root
        return factors.shifted(shapes @ self.unapplied).widened(roots @ roots.swapaxes(1, 2))

    def coloured(self, factors: Factors, features: np.ndarray) -> Factors:
        """With the thermal noise that each direct path has after `decoupled`."""
        if not (len(factors) and any(array.is_coupled for array in self.arrays)):
            return factors
        links = zip(factors.links, features, strict=False)
        gains = np.array([self._response(each.link).noise_gains(at) for each, at in links])
        shares = factors.rows**2
        excess = np.matvec(shares, gains[factors.link_of] - 1) / (shares.sum(axis=2) + 1e-30)
        roots = np.sqrt(1 + excess)[factors.factor_of]
        thermal = factors.thermal * roots[:, :, None] * roots[:, None]
        covariances = factors.covariances - factors.thermal + thermal
        return replace(factors, thermal=thermal, covariances=covariances)

    def coloured_errors(
        self, nuisance: Nuisance, factors: Factors, features: np.ndarray
    ) -> Nuisance:
        """The variables of the elements' errors, whose size was measured after `decoupled`."""
        if not (nuisance.count and any(array.is_coupled for array in self.arrays)):
            return nuisance
        return replace(nuisance, blocks=nuisance.blocks * self._error_roots(factors, features))

    def _error_roots(self, factors: Factors, features: np.ndarray) -> np.ndarray:
        """Shape (factor, 9, 1)."""
        links = zip(factors.links, features, strict=False)
        gains = [self._response(each.link).error_gains(at) for each, at in links]
        return np.sqrt(np.reshape(gains, (-1, FEATURES, 1)))[factors.link_of]

    def at(
        self, factors: Factors, features: np.ndarray, jacobians: np.ndarray
    ) -> tuple[Factors, Nuisance]:
        """The factors without the stored errors' mean, and the variables of their uncertainty."""
        factors = self.coloured(factors, features)
        if any(patterned := [bool(a.patterns) and a.responses is None for a in self.arrays]):
            extra = build_errors(factors.links, patterned)[factors.link_of]
            roots = self._error_roots(factors, features)
            factors = factors.widened(extra * roots * roots.swapaxes(1, 2))
        if self.model is None or not len(factors):
            return factors, Nuisance.joined(len(factors), [])
        shapes = self.shapes(factors, features, jacobians)[:, :FEATURES]
        own = {c: s for c, s in self.model.link_errors.items() if c in errors.CAUSES}
        factors = factors.shifted(shapes @ self.unapplied)
        factors, _ = errors.with_errors(self.scene, factors, own, features, jacobians)
        shapes += self.steering_shapes(factors, features)[:, :FEATURES]
        count = self.root.shape[1]
        columns = np.broadcast_to(np.arange(count), (len(factors), count))
        return factors, Nuisance(shapes @ self.root, columns, count)

    def phases(self, posterior: "Posterior", phases: "LinkPhases") -> "LinkPhases":
        """The links' carrier phases without the antennas' and the chains'."""
        if self.model is None or not self.model.coherent or not len(phases.ends):
            return phases
        at, poses = posterior.solution.at, posterior.solution.problem.poses
        shapes = self.shapes(posterior.factors, at.features[0], at.jacobians[0])[phases.links]
        per_curvature = wavenumber(self.scene.carrier_hz) / at.features[0, :, CURVATURE] ** 2
        count = self.root.shape[1]  # the stored variables are the graph's first nuisances
        steering = self.steering_shapes(posterior.factors, at.features[0])[phases.links, PHASE]
        roots = (shapes[:, PHASE] + steering) @ self.root
        left_rad = phases.left_rad - shapes[:, PHASE] @ self.mean
        left_rad -= roots @ posterior.solution.values[0, :count]
        left_rad -= per_curvature[phases.links] * (shapes[:, CURVATURE] @ self.unapplied)
        slopes = phases.slopes.copy()
        slopes[:, poses : poses + count] += roots
        noise = phases.covariance(
            *(self.model.link_errors.get(cause, 0.0) for cause in ("link phase", "pair phase"))
        )
        return replace(phases, left_rad=left_rad, slopes=slopes, noise=noise)

    def sending_rad(
        self,
        aperture: int,
        direction: np.ndarray,
        polarisation: np.ndarray,
        frequencies_hz: np.ndarray,
    ) -> np.ndarray:
        """The phase that chains and antenna add towards a local direction; (frequency, element).

        With patterns, it is that of the field along `polarisation`, a local unit vector.
        """
        name, antenna = self.scene.names[aperture], self.antennas[aperture]
        field = self.arrays[aperture].departure(direction, frequencies_hz, None)
        phase_rad = np.angle(
            field @ polarisation if self.arrays[aperture].patterns else field[..., 0]
        )
        if self.model is None:
            return phase_rad
        if name in self._chains:
            phase_rad = phase_rad + self._log_chains(name, frequencies_hz)[1].imag
        delay_m, *bend, turn_rad = self.variables.of_antenna(antenna, direction) @ self.mean
        elements_m, carrier = self.scene.elements_m[aperture], wavenumber(self.scene.carrier_hz)
        turn_rad += self.variables.value(self.mean, "aperture phase", name)
        turn_rad += carrier * direction @ self.variables.centre_m(self.mean, antenna)
        across = carrier * (elements_m - elements_m.mean(axis=0))[:, 1:] @ bend
        baseband = wavenumber(frequencies_hz - np.mean(self.model.band_hz))
        return phase_rad + turn_rad + across - baseband[:, None] * delay_m


def rx_shares(factors: Factors) -> np.ndarray:
    """Of each factor's forward direction in its channel."""
    backs = [each.link.reverse for each in factors.links]
    return np.array([1 - back.weight if back else 1.0 for back in backs])[factors.link_of]


def resurveyed(scene: Scene, variables: Variables, values: np.ndarray) -> Scene:
    """The scene with the surveys' errors at `values`."""
    by_variable = variables.survey_steps(scene)
    steps, carried = by_variable @ values, by_variable.any(axis=2) & scene.free
    return replace(
        scene,
        given=scene.given.retract(steps),
        low=scene.low + steps[:, BOUNDED],
        high=scene.high + steps[:, BOUNDED],
        survey_std=np.where(carried, _PINNED, scene.survey_std),
    )
