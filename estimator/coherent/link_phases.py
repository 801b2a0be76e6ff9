"""The carrier phase of each direct path, as one more measurement of the solved graph.

    phase = offset[tx] - offset[rx] - k_carrier distance - (k_mean - k_carrier) delay

The graph leaves every amplitude free, so these phases are independent of its other measurements.
"""

from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.inference import Posterior
from hwsync.estimator.links.manifolds import Band
from hwsync.estimator.links.peaks import CURVATURE, DELAY, LAG


@dataclass(frozen=True, eq=False)
class LinkPhases:
    """One row for each direction of each usable link.

    Attributes:
        ends: The rx and the tx aperture, shape (row, 2).
        links: The number of each row's link in the graph.
        left_rad: The measured phase less what the geometry gives, modulo a cycle.
        slopes: Of the geometry's phase by the graph's unknowns, shape (row, unknown).
        noise: The covariance of the rows' errors, and `echoes`, whether any link has some.
    """

    ends: np.ndarray
    links: np.ndarray
    left_rad: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    echoes: bool

    @classmethod
    def of(cls, posterior: Posterior, placed: np.ndarray) -> "LinkPhases":
        """The timed links with a direct path between two apertures that are True in `placed`."""
        solution, problem = posterior.solution, posterior.solution.problem
        scatter = problem.factor_columns[:, :, None] == np.arange(problem.poses)
        by_pose = solution.at.jacobians[0, ..., :RESIDUAL] @ scatter
        jacobians = np.concatenate([by_pose, problem.nuisance.matrix], axis=2)
        features = solution.at.features[0] + problem.nuisance.bias(solution.values)[0]
        rows, slopes, echoes = [], [], False
        for number, fitted in enumerate(posterior.factors.links):
            link, band = fitted.link, fitted.link.band
            if not (posterior.used[number] and link.timed and placed[list(link.ends)].all()):
                continue
            if not posterior.model.knows_phase(link, solution.at.features[0, number]):
                continue
            peak = solution.at.peaks[0, number] - problem.tables.peaks[number, 0]
            fit, path = fitted.peaks.sources[peak]
            amplitude, phi, jacobian = fit.amplitudes[path], features[number], jacobians[number]
            across = np.array([-amplitude.imag, amplitude.real]) / abs(amplitude) ** 2
            unit = across @ fit.covariances(np.array([path]))[0, -2:, -2:] @ across
            level = fitted.peaks.noise * (1 + tuning.UNRESOLVED_SHARE * fitted.has_echoes)
            thermal = min(fitted.thermal_noise, level)
            # Of all nuisance variables, only a survey's error changes the distance itself.
            distance_m, baseband = 1 / phi[CURVATURE], band.wavenumbers.mean() - band.carrier
            if not posterior.hardware.wavefront.curved:
                distance_m = solution.at.features[0, number, CURVATURE] ** -1
            left = np.angle(amplitude) + band.carrier * distance_m + baseband * phi[DELAY]
            fitted_m = fit.paths[path, 0]
            slope = band.carrier * distance_m**2 * jacobian[CURVATURE] - baseband * jacobian[DELAY]
            shared = unit * (level - thermal) + tuning.MERGED_PHASE_RAD**2 * fitted.has_echoes
            echoes |= fitted.has_echoes
            forward = left + _wrap_phase(band, phi[DELAY] - fitted_m)
            if link.reverse and fitted.reciprocity:
                weight, turn = link.reverse.weight, fitted.reciprocity.phase_rad
                apart = fitted.reciprocity.phase_variance
                shared += max(unit * thermal - apart * weight * (1 - weight), 0.0)
                back = left + link.reverse.phase_rad + (1 - weight) * turn - baseband * phi[LAG]
                back += _wrap_phase(band, phi[DELAY] - phi[LAG] - fitted_m + link.reverse.lag_m)
                rows.append((link.tx, link.rx, number, back, apart * (1 - weight), shared))
                slopes.append(slope + baseband * jacobian[LAG])
                rows.append(
                    (link.rx, link.tx, number, forward - weight * turn, apart * weight, shared)
                )
            else:
                rows.append((link.rx, link.tx, number, forward, unit * thermal, shared))
            slopes.append(slope)

        table = np.reshape(rows, (-1, 6))
        ends, links = table[:, :2].astype(int), table[:, 2].astype(int)
        noise = np.diag(table[:, 4]) + _same_pair(ends) * np.sqrt(
            np.outer(table[:, 5], table[:, 5])
        )
        # The mean of an array's phase errors is hidden. Twice that of separate errors in sending
        # and receiving also covers equal ones.
        scene = posterior.scene
        means = posterior.hardware.elements.phase_rad(len(scene.names)) ** 2
        means /= [len(elements_m) for elements_m in scene.elements_m]
        noise += sum(2 * means[end] * (end[:, None] == end) for end in ends.T)
        return cls(
            ends, links, table[:, 3], np.reshape(slopes, (len(ends), problem.size)), noise, echoes
        )

    def without_pair(self, row: int) -> "LinkPhases":
        """Without both directions of one row's pair."""
        kept = np.flatnonzero(~_same_pair(self.ends)[row])
        return replace(
            self,
            ends=self.ends[kept],
            links=self.links[kept],
            left_rad=self.left_rad[kept],
            slopes=self.slopes[kept],
            noise=self.noise[np.ix_(kept, kept)],
        )

    def covariance(self, own_rad: float = 0.0, paired_rad: float = 0.0) -> np.ndarray:
        """`noise`, with further errors of each row and of each pair."""
        return (
            self.noise + own_rad**2 * np.eye(len(self.ends)) + paired_rad**2 * _same_pair(self.ends)
        )


def _wrap_phase(band: Band, delay_m: float) -> float:
    """What the whole wraps in a delay add to an amplitude at the middle of the band."""
    return float(band.centred[0] * (delay_m - band.folded(np.asarray(delay_m))))


def _same_pair(ends: np.ndarray) -> np.ndarray:
    pairs = np.sort(ends, axis=1)
    return (pairs[:, None] == pairs).all(axis=2)
