"""Least-squares fits of specular paths to one channel, by the model of `path_model`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.lanes import DOUBLE_LANES
from hwsync.estimator.links import path_solver
from hwsync.estimator.links.echoes import NO_ECHOES, Optics
from hwsync.estimator.links.path_model import Slopes, Target, evaluate, factors, fill_fisher

_ALL_MEASURED = np.zeros((0, 0, 0), bool)


@dataclass(frozen=True, eq=False)
class PathFit:
    """Paths, and what they leave of a channel.

    Attributes:
        paths: Shape (path, parameter + 2): theta, then the real and imaginary part of alpha.
        energy: Of the residual.
        gradient: Re(J^H residual), of the shape of `paths`.
    """

    target: Target
    paths: np.ndarray
    residual: np.ndarray
    energy: float
    gradient: np.ndarray

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def channel(self) -> np.ndarray:
        """What was fitted, shape (frequency, rx element, tx element)."""
        return self.target.channel

    @property
    def slopes(self) -> Slopes:
        """As in `Target`."""
        return self.target.slopes

    @property
    def spreads(self) -> np.ndarray:
        """RMS phase (rad) over the channel per unit of each parameter."""
        return self.target.spreads

    @property
    def entries(self) -> int:
        """How many were measured."""
        return self.target.entries

    @property
    def focused(self) -> bool:
        """Whether the channel is focused on its first path."""
        return len(self.target.optics.defocus) > 0

    @property
    def parameters(self) -> np.ndarray:
        """Theta, shape (path, parameter)."""
        return self.paths[:, :-2]

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """Alpha, shape (path,)."""
        return self.paths[:, -2:].view(complex)[:, 0]

    @property
    def degrees_of_freedom(self) -> float:
        """Of the residual, in complex numbers."""
        return max(self.target.entries - self.paths.size / 2, 0.25)

    @cached_property
    def noise(self) -> float:
        """The residual's variance per entry."""
        return max(self.energy / self.degrees_of_freedom, tuning.LEAST_NOISE)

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
        paths = _appended(self.paths, parameters)
        return PathFit(self.target, *path_solver.with_amplitudes(self.target, paths, 1))

    def optimised(self, iterations: int, tolerance: float = 0.02) -> "PathFit":
        """After Levenberg-Marquardt steps, until one would gain under `tolerance` nats."""
        start = self.paths, self.residual, self.energy, self.gradient
        found = path_solver.optimise(self.target, start, iterations, tolerance)
        return self if found[2] == self.energy else PathFit(self.target, *found)

    def covariances(self, which: np.ndarray) -> np.ndarray:
        """Of some paths' rows per unit of noise, with all other paths unknown; (which, n, n)."""
        return path_solver.covariances(self.target, self.paths, self.noise, which)

    def deviations(self, path: int) -> tuple[np.ndarray, np.ndarray]:
        """The residual relative to one path, averaged over either end's elements.

        Returns shapes (frequency, rx element) and (frequency, tx element). An error of the array
        response shows here as it is, while noise is down by the other end's element count.
        """
        return self._relative(path)[:2]

    def interaction(self, path: int) -> np.ndarray:
        """The residual relative to one path, averaged over the band; shape (rx, tx)."""
        return self._relative(path)[2]

    def _relative(self, path: int) -> Slopes:
        known = self.__dict__.setdefault("_relatives", {})
        if path not in known:
            known[path] = _relative_means(self.residual, self.slopes, self.paths[path])
        return known[path]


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
    paths = _appended(np.zeros((0, parameters.shape[1] + 2)), parameters)
    if len(paths) > 1 and len(target.optics.defocus):
        # The Gram matrix is that of plane waves, so real waves need a second step.
        paths = path_solver.with_amplitudes(target, paths, len(paths))[0]
    return PathFit(target, *path_solver.with_amplitudes(target, paths, kept))


def _appended(paths: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """With further paths of no amplitude."""
    joined = np.zeros((len(paths) + len(parameters), paths.shape[1]))
    joined[: len(paths)], joined[len(paths) :, :-2] = paths, parameters
    return joined


@jit(**FAST)
def _spreads(slopes: Slopes) -> np.ndarray:
    out, first = np.zeros(slopes[0].shape[1] + slopes[1].shape[1] + slopes[2].shape[1]), 0
    for axis in slopes:
        for i in range(axis.shape[1]):
            for entry in range(len(axis)):
                out[first] += axis[entry, i] ** 2 / len(axis)
            out[first], first = out[first] ** 0.5, first + 1
    return out


@jit(**FAST)
def _relative_means(residual: np.ndarray, slopes: Slopes, path: np.ndarray) -> Slopes:
    own, (frequencies, rows, columns) = factors(slopes, path), residual.shape
    by_rx = np.zeros((frequencies, rows), np.complex128)
    by_tx = np.zeros((frequencies, columns), np.complex128)
    by_pair = np.zeros((rows, columns), np.complex128)
    scale = complex(path[-2], path[-1]) * (1 / (path[-2] ** 2 + path[-1] ** 2 + 1e-60))
    tx = own[frequencies + rows :]
    for f in range(frequencies):
        for r in range(rows):
            factor, line = scale * own[f] * own[frequencies + r], 0j
            for t in range(columns):
                value = residual[f, r, t] * (factor * tx[t]).conjugate()
                line += value
                by_tx[f, t] += value * (1 / rows)
                by_pair[r, t] += value * (1 / frequencies)
            by_rx[f, r] = line * (1 / columns)
    return by_rx, by_tx, by_pair
