"""Each link's direct path, measured once the geometry says which path that is."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator.links.element_errors import SCATTER_SHAPE, scatter_of
from hwsync.estimator.links.evidence import path_information
from hwsync.estimator.links.grazing import MERGING_RAD, flatten_direct, merging_variances
from hwsync.estimator.links.paths import Paths, energy
from hwsync.estimator.links.peak_factors import SIZE, padded_columns
from hwsync.estimator.links.peaks import (
    DYNAMIC_RANGE,
    MOST_PATHS,
    LinkPaths,
    add_paths,
    detection_threshold,
    drop_paths,
    path_covariances,
    separation_rad,
)
from hwsync.estimator.links.sight_lines import NEAR_RAD, flattening, nearest_paths, sight_lines
from hwsync.estimator.links.wavefronts import Wavefront

_SPLIT_SHARE = 0.02  # of a direct wave that no plane wave holds, from which the search splits it
_SPLIT_RAD = 2.5  # how far from the line of sight its parts lie
_IN_LINE_RAD = 0.5  # within this, two paths share their delay and one end's direction


@dataclass
class DirectPaths:
    """The direct path of every link. The leading axis is the link.

    Attributes:
        parameters, information: Padded, as in `PeakFactors`; shapes (link, 7), (link, 7, 7).
        found: Whether the link has a path on the line of sight.
        amplitude: Complex, at the middle of the band and of both antennas.
        phase_variance: Of the amplitude, in rad^2.
        noise: Variance per entry of what no path explains.
        log_likelihood: What the direct path adds to that of the other paths.
        paths: How many paths were fitted.
        scatter: What `scatter_of` gives.
        merged: Whether an echo is taken to merge with the path.
    """

    parameters: np.ndarray
    information: np.ndarray
    found: np.ndarray
    amplitude: np.ndarray
    phase_variance: np.ndarray
    noise: np.ndarray
    log_likelihood: np.ndarray
    paths: np.ndarray
    scatter: np.ndarray
    merged: np.ndarray

    @classmethod
    def none(cls, count: int) -> "DirectPaths":
        """For `count` links on which nothing is found yet."""
        return cls(
            np.zeros((count, SIZE)),
            np.zeros((count, SIZE, SIZE)),
            np.zeros(count, dtype=bool),
            np.zeros(count, dtype=complex),
            np.full(count, np.inf),
            np.ones(count),
            np.zeros(count),
            np.zeros(count, dtype=int),
            np.zeros((count, *SCATTER_SHAPE)),
            np.zeros(count, dtype=bool),
        )

    def widen(self, variances: np.ndarray) -> None:
        """Add variances to those of the parameters, shape (link, 7)."""
        if variances.any():
            system = np.eye(SIZE) + self.information * variances[:, None]
            widened = np.linalg.solve(system, self.information)
            self.information = (widened + widened.swapaxes(1, 2)) / 2

    def measure(self, fit: LinkPaths, states: np.ndarray, wavefront: Wavefront) -> None:
        """Refit a batch of links around `states`, shape (aperture, 13), and enter the result.

        The first path of `fit` becomes the direct one. Alone on its link, it is held on the line
        of sight and the result is one Gauss-Newton step from there, so that measuring and
        adjusting in turn maximises the joint concentrated likelihood. Among echoes it is fitted
        with them, and its information has theirs marginalised.
        """
        model, everyone = fit.model, fit.model.everyone
        sight = sight_lines(fit, states, wavefront)
        flatten = flattening(fit, states, sight, wavefront)
        _put_direct_first(fit, sight)
        _drop_false_echoes(fit, sight, flatten)
        _merge_split_direct(fit, sight, flatten)

        flatten_direct(fit, flatten, states, wavefront.curved)
        if len(unsettled := np.flatnonzero(fit.has_echoes | ~fit.exhausted)):
            fit.replace(unsettled, *model.polish(fit.paths[unsettled], unsettled, 3, tolerance=2.0))
            drop_paths(fit, unsettled, DYNAMIC_RANGE)
            add_paths(fit, unsettled, MOST_PATHS, DYNAMIC_RANGE, flattened=True)
        if len(echoing := np.flatnonzero(fit.has_echoes)):
            flatten_direct(fit, flatten, states, wavefront.curved)
            fit.replace(echoing, *model.polish(fit.paths[echoing], echoing, 6, tolerance=0.3))
        if len(alone := np.flatnonzero(~fit.has_echoes)):
            fit.replace(alone, *_on_sight_line(fit, alone, sight))

        step, covariance = path_covariances(fit)
        parameters = fit.paths.parameters[:, 0] + step[:, 0, 2:] * ~fit.has_echoes[:, None]
        amplitude, noise = fit.paths.amplitudes[:, 0], fit.noise
        threshold = detection_threshold(model.entries, model.dimensions)
        # A residual with a peak of its own is not white: take the level that would explain it.
        roughness = np.maximum(fit.next_energy / (0.7 * threshold * noise), 1.0)
        covariance = covariance[:, :1] * roughness[:, None, None, None]
        cosines, pulls = np.arange(3, covariance.shape[-1]), merging_variances(fit)
        covariance[:, 0, cosines, cosines] += pulls
        unique = model.unique_energy(fit.paths, everyone)[:, 0]
        gain = model.entries * np.log1p(unique / (noise * model.entries))
        near = separation_rad(model, parameters, sight) < NEAR_RAD
        across = (
            np.stack([-amplitude.imag, amplitude.real], axis=1) / np.abs(amplitude[:, None]) ** 2
        )

        numbers = fit.numbers
        self.parameters[np.ix_(numbers, padded_columns(model.links[0]))] = parameters
        self.information[numbers] = path_information(fit, covariance)[:, 0]
        self.found[numbers] = near & (gain > np.where(fit.has_echoes, threshold, threshold / 3))
        self.amplitude[numbers], self.noise[numbers] = amplitude, noise
        self.phase_variance[numbers] = np.einsum(
            "li,lij,lj->l", across, covariance[:, 0, :2, :2], across
        )
        self.log_likelihood[numbers] = gain
        self.paths[numbers] = fit.paths.present.sum(axis=1)
        self.scatter[numbers], self.merged[numbers] = scatter_of(fit), pulls.any(axis=1)


def _put_direct_first(fit: LinkPaths, sight: np.ndarray) -> None:
    """Move the path on the line of sight to the front, or start a faint one there."""
    model, paths = fit.model, fit.paths
    rows, (best, present) = model.everyone, nearest_paths(fit, sight)
    direct = Paths(sight[:, None], np.full((len(rows), 1), 1e-3 + 0j))
    echoes = Paths(paths.parameters, paths.amplitudes.copy())
    echoes.amplitudes[rows[present], best[present]] = 0
    if present.any():
        # The line of sight may be another alias or wrap of the same path, with another phase.
        held = model.waves(paths[rows[:, None], best[:, None]], rows).reshape(len(rows), -1)
        unit = model.waves(Paths(direct.parameters, np.ones((len(rows), 1))), rows)
        moved = np.vecdot(unit.reshape(len(rows), -1), held) / model.entries
        direct.amplitudes[present, 0] = moved[present]
    fit.paths = direct.joined(echoes)


def _on_sight_line(
    fit: LinkPaths, which: np.ndarray, sight: np.ndarray
) -> tuple[Paths, np.ndarray]:
    """One path with the geometry's parameters and the best amplitude, and the energy it leaves."""
    model = fit.model
    waves = model.waves(Paths(sight[which, None], np.ones((len(which), 1))), which)
    channels = model.channels[which]
    sums = np.vecdot(waves.reshape(len(which), -1), channels.reshape(len(which), -1))
    amplitudes = sums / model.entries[which].astype(np.float32)
    left = energy(channels - amplitudes[:, None, None, None] * waves)
    return Paths(sight[which, None], amplitudes[:, None] + np.complex128(1e-12)), left


def _drop_false_echoes(fit: LinkPaths, sight: np.ndarray, flatten: np.ndarray) -> None:
    """Remove echoes that only stood in for the direct wave's curvature, as at short range."""
    model = fit.model
    if not len(which := np.flatnonzero(fit.has_echoes)):
        return
    model.channels = model.equalised() * flatten
    alone, _ = _on_sight_line(fit, which, sight)
    alone, left = model.polish(alone, which, iterations=2, tolerance=2.0)
    echoes = fit.paths.present[which, 1:].sum(axis=1)
    threshold = detection_threshold(model.entries[which], model.dimensions)
    enough = left - fit.left[which] < echoes * threshold * fit.noise[which] / 2
    if enough.any():
        fit.replace(which[enough], alone[enough], left[enough])


def _merge_split_direct(fit: LinkPaths, sight: np.ndarray, flatten: np.ndarray) -> None:
    """Among real echoes, remove those that may be parts of the direct wave.

    They lie next to it if it is strongly bent. Errors of one end's elements split it into paths
    that differ only in that end's direction. A real echo among them is found again afterwards.
    """
    model = fit.model
    if not fit.has_echoes.any():
        return
    bent = 1 - np.abs(flatten.mean(axis=(1, 2, 3))) ** 2 > _SPLIT_SHARE
    apart_rad = separation_rad(model, fit.paths.parameters, sight[:, None])
    parts = (apart_rad < _SPLIT_RAD) & bent[:, None]
    for end in model.rx_part, model.tx_part:
        turned = fit.paths.parameters.copy()
        turned[..., end] = sight[:, None, end]
        in_line = separation_rad(model, turned, sight[:, None]) < _IN_LINE_RAD
        parts |= in_line & (apart_rad > MERGING_RAD)
    parts[:, 0] = True
    parts &= fit.paths.present
    if not len(which := np.flatnonzero(parts[:, 1:].any(axis=1))):
        return
    fit.paths.amplitudes[which] *= ~parts[which]
    echoes = model.waves(fit.paths[which], which)
    model.channels[which] = (model.equalised()[which] - echoes) * flatten[which]
    direct, left = _on_sight_line(fit, which, sight)
    fit.replace(which, direct.joined(fit.paths[which]), left)
    fit.exhausted[which] = False
