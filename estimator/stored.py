"""What is known of the antennas, chains and surveys before a snapshot is seen.

Declared patterns, and a self-calibration's model, enter the graph in four places. The chains are
divided out of the channels, the surveys are corrected, and the elements' responses are divided out
of the direct path. What is left biases the features: its mean is taken off them, and its
covariance joins the graph as nuisance variables.
"""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hwsync.estimator.core.scene import BOUNDED, Scene
from hwsync.estimator.graph import errors
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.solver import Nuisance
from hwsync.estimator.links.echoes import Optics
from hwsync.estimator.links.manifolds import wavenumber
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peaks import CURVATURE, DIRECTIONS, FEATURES
from hwsync.estimator.links.wavefront import LineOfSight
from hwsync.estimator.selfcal import matching
from hwsync.estimator.selfcal.variables import (
    IN_CHAINS,
    OWN_TERMS,
    PHASE,
    Variables,
    matrix_root,
    response_basis,
)
from hwsync.model.array_model import ArrayModel, band_terms
from hwsync.model.snapshot import Link, Snapshot

if TYPE_CHECKING:
    from hwsync.estimator.coherent.link_phases import LinkPhases
    from hwsync.estimator.inference import Posterior

_PINNED = 1e-5  # what is left of a rough survey's spread once the model's variables carry it


class StoredModel:
    """A scene's patterns, and the part of `model` that applies to it.

    Attributes:
        scene: With the model's corrections of the surveys and of the elements' places.
        antennas: Each aperture's design.
        known: Whether there is a model.
        explains_antennas: Whether patterns or the model describe every aperture's antenna.
        uncalibrated: Whether nothing is known of each aperture's chains.
        variables, mean: The shared errors that apply. Their covariance is `root` times its
            transpose.

    Raises:
        InputError: The model was made for other arrays.
    """

    def __init__(self, scene: Scene, model: ArrayModel | None = None) -> None:
        self._patterns = [design.patterns if design else None for design in scene.designs]
        self.model, self.known, self.scene = model, model is not None, scene
        self.antennas = errors.antenna_groups(scene)
        self.variables, self.mean, self.root = Variables(()), np.zeros(0), np.zeros((0, 0))
        self._responses: list[np.ndarray | None] = [None] * len(scene.names)
        self._chains: dict[str, np.ndarray] = {}
        if model is not None:
            self._take(model)
        self.uncalibrated = ~scene.calibrated & [name not in self._chains for name in scene.names]
        self.explains_antennas = all(
            patterns or response is not None
            for patterns, response in zip(self._patterns, self._responses, strict=True)
        )

    @classmethod
    def empty(cls, scene: Scene) -> "StoredModel":
        """With no self-calibration."""
        return cls(scene)

    def without_patterns(self) -> "StoredModel":
        """For as long as orientations are unknown, when a pattern would do only harm."""
        plain = copy.copy(self)
        plain._patterns = [None] * len(self._patterns)
        return plain

    def _take(self, model: ArrayModel) -> None:
        scene = self.scene
        self.antennas = matching.antennas_of(scene, model)
        self.variables = Variables(matching.applicable(scene, model, self.antennas))
        kept = Variables(model.variables).places(self.variables.names)
        self.mean, self.root = model.mean[kept], matrix_root(model.covariance[np.ix_(kept, kept)])
        elements_m = list(scene.elements_m)
        for number, name in enumerate(scene.names):
            if antenna := model.antennas.get(self.antennas[number]):
                self._responses[number] = response = antenna.responses.copy()
                if own := model.apertures.get(name):
                    response[:OWN_TERMS] += own.responses
                    elements_m[number] = elements_m[number] + own.shifts_m
                    self._chains[name] = own.chains
        self.scene = replace(
            resurveyed(scene, self.variables, self.mean), elements_m=tuple(elements_m)
        )

    @property
    def vouches_for_phases(self) -> bool:
        """Whether the model holds every aperture's carrier phase."""
        return all(("aperture phase", name) in self.variables.blocks for name in self.scene.names)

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
        return link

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

    def _log_response(
        self, aperture: int, direction: np.ndarray, frequencies_hz: np.ndarray
    ) -> np.ndarray:
        """Of the elements towards a local direction, shape (frequency, element)."""
        if self.model is None or (response := self._responses[aperture]) is None:
            return np.zeros((len(frequencies_hz), len(self.scene.elements_m[aperture])))
        terms = band_terms(self.model.band_hz, frequencies_hz, response.shape[1])
        return terms @ np.tensordot(response_basis(direction), response, 1)

    def focused(
        self, sight: LineOfSight, channel: np.ndarray, optics: Optics
    ) -> tuple[np.ndarray, Optics]:
        """The channel with its direct path made a plane wave on ideal elements."""
        link = sight.link
        patterns = self._patterns[link.rx], self._patterns[link.tx]
        channel = channel * optics.defocus
        if not (any(patterns) or self.known):
            return channel, optics
        gains = np.ones((1, 1, 1))
        if self.known:
            rx, tx = (
                np.exp(self._log_response(end, direction, link.band.frequencies_hz)[:, live])
                for end, direction, live in zip(
                    link.ends, sight.directions, link.elements, strict=True
                )
            )
            gains = rx[:, :, None] * tx[:, None]
        if any(patterns):
            gains = gains * sight.pattern_gains(patterns, channel)
        common = gains.mean(axis=(1, 2), keepdims=True)
        return channel / gains, optics._replace(defocus=optics.defocus * common / gains)

    def departure_rad(self, link: Observation) -> float:
        """About how much the elements' responses change per unit of a direction cosine."""
        return max(1.0 if self._patterns[end] else 0.3 * self.known for end in link.ends)

    def shapes(self, factors: Factors, features: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """See `Variables.shapes`."""
        return self.variables.shapes(
            self.scene, self.antennas, factors.ends, rx_shares(factors), features, jacobians
        )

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
            features[number] = fitted.peaks.means[fitted.peaks.log_prior.argmax()]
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

    def at(
        self, factors: Factors, features: np.ndarray, jacobians: np.ndarray
    ) -> tuple[Factors, Nuisance]:
        """The factors without the stored errors' mean, and the variables of their uncertainty."""
        if self.model is None or not len(factors):
            return factors, Nuisance.joined(len(factors), [])
        shapes = self.shapes(factors, features, jacobians)[:, :FEATURES]
        own = {c: s for c, s in self.model.link_errors.items() if c in errors.CAUSES}
        factors = factors.shifted(shapes @ self.unapplied)
        factors, _ = errors.with_errors(self.scene, factors, own, features, jacobians)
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
        values = self.mean + self.root @ posterior.solution.values[0, :count]
        left_rad = phases.left_rad - shapes[:, PHASE] @ values
        left_rad -= per_curvature[phases.links] * (shapes[:, CURVATURE] @ self.unapplied)
        slopes = phases.slopes.copy()
        slopes[:, poses : poses + count] += shapes[:, PHASE] @ self.root
        noise = phases.covariance(
            *(self.model.link_errors.get(cause, 0.0) for cause in ("link phase", "pair phase"))
        )
        return replace(phases, left_rad=left_rad, slopes=slopes, noise=noise)

    def sending_rad(
        self, aperture: int, direction: np.ndarray, frequencies_hz: np.ndarray
    ) -> np.ndarray:
        """The phase that chains and antenna add towards a local direction; (frequency, element).

        With patterns, it is that of the polarisation in which the array sends most that way.
        """
        name, antenna = self.scene.names[aperture], self.antennas[aperture]
        phase_rad = self._log_response(aperture, direction, frequencies_hz).imag
        if patterns := self._patterns[aperture]:
            field = patterns.field(direction[None], frequencies_hz)[0]
            phase_rad = phase_rad + np.angle(field @ _polarisation(field))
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


def _polarisation(field: np.ndarray) -> np.ndarray:
    """The real unit vector that takes up most of `field`, shape (frequency, element, 3)."""
    flat = field.reshape(-1, 3)
    axis = np.linalg.eigh((flat.T @ flat.conj()).real)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])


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
