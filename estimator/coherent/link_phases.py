"""The carrier phase of each link's direct path, against the geometry."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.default import Analysis
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import energy
from hwsync.estimator.links.wavefronts import Wavefront

_FAINTEST = 40.0  # log-likelihood of echoes that are more than a peak of the noise
_MERGED_RAD = np.radians(1.0)  # from echoes too near the direct path to show in any residual


@dataclass(frozen=True, eq=False)
class LinkPhases:
    """The links whose phase can be used.

    Attributes:
        links: With the fitted echoes taken out of their channels.
        own_variance: Of each link's phase, from noise; rad^2, shape (link,).
        echo_variance: On top, and common to the two directions of a pair. Zero without echoes.
        mean_variance: Of the mean of each aperture's element errors, shape (aperture,).
    """

    links: list[Observation]
    wavefront: Wavefront
    own_variance: np.ndarray
    echo_variance: np.ndarray
    mean_variance: np.ndarray

    @classmethod
    def of(cls, analyses: list[Analysis], placed: np.ndarray) -> "LinkPhases":
        """The timed links with a direct path between two apertures that are True in `placed`."""
        found = [entry for analysis in analyses for entry in _direct_parts(analysis, placed)]
        variances = np.reshape([entry[1:] for entry in found], (-1, 2))
        largest = max(analyses, key=lambda a: len(a.evidence.links))
        errors_rad = np.max([analysis.solution.elements.rms_rad for analysis in analyses], axis=0)
        means = errors_rad**2 / [len(elements_m) for elements_m in largest.scene.elements_m]
        links = [entry[0] for entry in found]
        return cls(links, largest.solution.wavefront, variances[:, 0], variances[:, 1], means)

    @property
    def ends(self) -> np.ndarray:
        """Receiving and transmitting aperture of each link, shape (link, 2)."""
        return np.array([(link.rx, link.tx) for link in self.links], dtype=int).reshape(-1, 2)

    def covariance(self, own_rad: float = 0.0, paired_rad: float = 0.0) -> np.ndarray:
        """Of the phases' errors, with further ones of each link and of each pair; (link, link)."""
        pairs = np.sort(self.ends, axis=1)
        paired = np.sqrt(self.echo_variance + paired_rad**2)
        same = (pairs[:, None] == pairs).all(axis=2)
        # Twice that of separate errors in sending and receiving also covers equal ones.
        means = sum(2 * self.mean_variance[end] * (end[:, None] == end) for end in self.ends.T)
        return np.diag(self.own_variance + own_rad**2) + same * np.outer(paired, paired) + means

    def linearise(self, states: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the geometry at `states` leaves of each phase (rad), and the phase's slopes.

        The first, shape (link,), is the phase offset of tx less that of rx, plus the second,
        shape (link, unknown), times the step from `states` to the truth, modulo a cycle.
        """
        left, slopes = np.empty(len(self.links)), np.zeros((len(self.links), *free.shape))
        for row, link in enumerate(self.links):
            rx, tx = states[link.rx], states[link.tx]
            amplitude = np.vdot(self.wavefront.wave(link, rx, tx), link.channel.astype(complex))
            distance_m = np.linalg.norm(tx[st.POSITION] - rx[st.POSITION])
            left[row] = np.angle(amplitude * np.exp(1j * link.band.carrier * distance_m))
            slopes[row, [link.rx, link.tx]] = -self._mean_fall(link, rx, tx).reshape(2, -1)
        return left, slopes[:, free]

    def _mean_fall(self, link: Observation, rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
        by_element, by_link = self.wavefront.phase_jacobian(link, rx, tx)
        shape = (len(link.channel), len(by_element))
        share = np.ones(shape) if link.measured is None else link.measured.reshape(shape)
        share = share / link.entries
        baseband = (link.band.wavenumbers - link.band.carrier) @ share.sum(axis=1)
        return self.wavefront.wavenumbers(link) @ share @ by_element + baseband * by_link


def _direct_parts(
    analysis: Analysis, placed: np.ndarray
) -> Iterator[tuple[Observation, float, float]]:
    solution = analysis.solution
    for fit in analysis.evidence.fits:
        echoes = fit.model.waves(fit.paths[:, 1:], fit.model.everyone)
        direct = (fit.model.channels - echoes) * fit.model.flatten.conj()
        echoing = energy(echoes) > _FAINTEST * fit.noise
        for row, number in enumerate(fit.numbers):
            link = analysis.evidence.links[number]
            if not (solution.used[number] and link.timed and placed[[link.rx, link.tx]].all()):
                continue
            if solution.direct.paths[number] > 1:
                link = replace(link, channel=direct[row])
            variance = solution.direct.phase_variance[number]
            # Paths too weak to be fitted act like the noise, but on both directions alike.
            yield link, variance, (variance * solution.inflation + _MERGED_RAD**2) * echoing[row]
