"""Least-squares fits of specular paths to one channel, by the model of `path_model`."""

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.lanes import DOUBLE_LANES
from hwsync.estimator.links import path_solver
from hwsync.estimator.links.deviations import Deviations, deviations_of
from hwsync.estimator.links.echoes import NO_ECHOES, Optics
from hwsync.estimator.links.path_model import (
    Slopes,
    Target,
    evaluate,
    fill_fisher,
    lone_path,
)

_SETTLED = 0.02  # nats that a further step would gain
_ALL_MEASURED = np.zeros((0, 0, 0), bool)


class PathFit:
    """Paths, and what they leave of a channel.

    Attributes:
        paths: Shape (path, parameter + 2): theta, then the real and imaginary part of alpha.
        energy: Of the residual.
        gradient: Re(J^H residual), of the shape of `paths`.
        channel, slopes, spreads, entries: The target's.
        focused: Whether the channel is focused on its first path.
        degrees_of_freedom: Of the residual, in complex numbers.
        noise: The residual's variance per entry.
    """

    def __init__(
        self,
        target: Target,
        paths: np.ndarray,
        residual: np.ndarray,
        energy: float,
        gradient: np.ndarray,
    ) -> None:
        self.target, self.paths = target, paths
        self.residual, self.energy, self.gradient = residual, energy, gradient
        self.channel, _, self.entries, self.slopes, self.spreads, optics = target
        self.focused = len(optics.defocus) > 0
        self.degrees_of_freedom = max(self.entries - paths.size / 2, 0.25)
        self.noise = max(energy / self.degrees_of_freedom, tuning.LEAST_NOISE)
        self._deviations: dict[int, Deviations] = {}

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def parameters(self) -> np.ndarray:
        """Theta, shape (path, parameter)."""
        return self.paths[:, :-2]

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """Alpha, shape (path,)."""
        return self.paths[:, -2:].view(complex)[:, 0]

    @cached_property
    def powers(self) -> list[float]:
        """|alpha|^2 of each path."""
        return [a * a + b * b for a, b in self.paths[:, -2:].tolist()]

    def fisher(self) -> np.ndarray:
        """Re(J^H J), by parameter and then by path; with missing entries, at their mean density."""
        size = self.paths.size
        matrix = np.zeros((size, size + DOUBLE_LANES))
        fill_fisher(self.target, self.paths, matrix.ravel(), matrix.shape[1])
        return np.triu(matrix[:, :size]) + np.triu(matrix[:, :size], 1).T

    def with_paths(self, paths: np.ndarray) -> "PathFit":
        """The same channel at other paths."""
        return PathFit(self.target, paths, *evaluate(self.target, paths))

    def grown(self, parameters: np.ndarray) -> "PathFit":
        """With further paths and the best amplitudes, less the echoes that then add too little."""
        paths = np.zeros((len(self.paths) + len(parameters), self.paths.shape[1]))
        paths[: len(self.paths)], paths[len(self.paths) :, :-2] = self.paths, parameters
        return self.with_paths(_amplitudes(self.target, self.residual, paths, 1))

    def optimised(
        self, iterations: int, tolerance: float = _SETTLED, first: float = np.inf
    ) -> "PathFit":
        """After the steps of `path_solver.optimise`; `first` is the first path's tolerance."""
        start = self.paths, self.residual, self.energy, self.gradient
        found = path_solver.optimise(self.target, start, iterations, float(tolerance), float(first))
        return self if found[2] == self.energy else PathFit(self.target, *found)

    def covariances(self, which: np.ndarray) -> np.ndarray:
        """Of some paths' rows per unit of noise, with all other paths unknown; (which, n, n)."""
        return path_solver.covariances(self.target, self.paths, self.noise, which)

    def lone_covariance(self) -> np.ndarray:
        """`covariances` of a fit's only path, where the slopes are orthogonal."""
        return path_solver.lone_covariance(self.spreads, self.entries, self.powers[0], self.noise)

    def deviations(self, path: int) -> Deviations:
        """The residual relative to one path."""
        if path not in self._deviations:
            found = deviations_of(self.residual, self.slopes, self.spreads, self.paths[path])
            self._deviations[path] = Deviations(*found)
        return self._deviations[path]


def target_of(
    channel: np.ndarray, measured: np.ndarray | None, slopes: Slopes, optics: Optics = NO_ECHOES
) -> Target:
    """With `measured` None if every entry was."""
    return Target(
        np.ascontiguousarray(channel, complex),
        _ALL_MEASURED if measured is None else np.ascontiguousarray(measured),
        channel.size if measured is None else int(measured.sum()),
        slopes,
        _spreads(slopes),
        optics,
    )


def fit_amplitudes(target: Target, parameters: np.ndarray, kept: int = 0) -> PathFit:
    """Linear least squares for the amplitudes, with backward elimination after the first `kept`."""
    paths, residual = _silent(parameters), target.channel
    if len(paths) == 1:
        paths[0, -2:] = evaluate(target, paths)[2][0, -2:] / target.entries
        return PathFit(target, paths, *evaluate(target, paths))
    if len(target.optics.defocus):
        # Plane waves give a start, and what real waves leave of that gives the rest.
        paths = _amplitudes(target, residual, paths, len(paths))
        residual = evaluate(target, paths)[0]
    paths = _amplitudes(target, residual, paths, kept)
    return PathFit(target, paths, *evaluate(target, paths))


def fit_alone(target: Target, parameters: np.ndarray, iterations: int) -> PathFit:
    """One plane wave, optimised from these parameters. The slopes must be orthogonal."""
    if target.measured.size:
        return fit_amplitudes(target, parameters[None]).optimised(iterations)
    found = lone_path(target.slopes, target.spreads, target.channel, parameters, _SETTLED)
    fit = PathFit(target, *found[:4])
    return fit if found[4] else fit.optimised(iterations)


def _amplitudes(target: Target, residual: np.ndarray, paths: np.ndarray, kept: int) -> np.ndarray:
    return path_solver.with_amplitudes(target.slopes, residual, target.entries, paths, kept)


def _silent(parameters: np.ndarray) -> np.ndarray:
    """Paths of no amplitude."""
    paths = np.zeros((len(parameters), parameters.shape[1] + 2))
    paths[:, :-2] = parameters
    return paths


@jit(**FAST)
def _spreads(slopes: Slopes) -> np.ndarray:
    out, first = np.zeros(slopes[0].shape[1] + slopes[1].shape[1] + slopes[2].shape[1]), 0
    for axis in slopes:
        for i in range(axis.shape[1]):
            for entry in range(len(axis)):
                out[first] += axis[entry, i] ** 2 / len(axis)
            out[first], first = out[first] ** 0.5, first + 1
    return out
