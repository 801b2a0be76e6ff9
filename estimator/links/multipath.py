"""Least-squares fits of specular paths to one channel.

    H[f, r, t] = sum_p alpha_p exp(j (F[f].theta_p + R[r].theta_p + T[t].theta_p)) + noise

F, R and T are the phase slopes of the three axes, and theta_p holds a path's delay and direction
cosines. Each path is a Kronecker product, so the Fisher matrix is the elementwise product of three
small Gram matrices (Richter, "Estimation of Radio Channel Parameters", 2005: RIMAX).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hwsync.estimator.compiling import EXACT, FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.links.echoes import Optics, subtract_echoes

Slopes = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class PathFit:
    """Paths, and the normal equations at them.

    Attributes:
        channel: What was fitted, shape (frequency, rx element, tx element), and `measured`, None
            if every entry was.
        slopes: F, R and T, each of shape (entry of that axis, parameter of that axis).
        paths: Shape (path, parameter + 2): theta, then the real and imaginary part of alpha.
        energy: Of the residual.
        echo_gradient: Re(J^H residual) for the paths that have `optics`.
        vectors: The paths' `steering`.
        optics: For a channel that is focused on its first path: the shape of the others. The
            derivatives stay those of plane waves.
    """

    channel: np.ndarray
    measured: np.ndarray | None
    slopes: Slopes
    paths: np.ndarray
    residual: np.ndarray
    energy: float
    echo_gradient: np.ndarray
    vectors: Slopes
    optics: Optics | None = None

    @classmethod
    def at(
        cls,
        channel: np.ndarray,
        measured: np.ndarray | None,
        slopes: Slopes,
        paths: np.ndarray,
        optics: Optics | None = None,
    ) -> "PathFit":
        """The fit at given paths."""
        vectors, plane = steering(slopes, paths), len(paths) if optics is None else 1
        residual, gradient = _residual(channel, *vectors, paths[:plane]), paths[:0]
        if optics is not None and len(paths) > 1:
            weights = np.zeros(0) if measured is None else measured.ravel().astype(float)
            gradient = subtract_echoes(
                residual, weights, optics, vectors[0][1:], *slopes[1:], paths[1:]
            )
        elif measured is not None:
            residual *= measured
        energy = np.vdot(residual, residual).real
        return cls(channel, measured, slopes, paths, residual, energy, gradient, vectors, optics)

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Re(J^H J) and Re(J^H residual), over the flattened `paths`.

        With missing entries, the matrix is that of their mean density.
        """
        plane = len(self) - len(self.echo_gradient)
        gram, gradient = _normal_equations(self.residual, *self.vectors, self.paths, plane)
        if self.measured is not None:
            gram *= self.measured.mean()
        return gram, np.concatenate([gradient, self.echo_gradient.ravel()])

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def parameters(self) -> np.ndarray:
        """Theta, shape (path, parameter)."""
        return self.paths[:, :-2]

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """Alpha, shape (path,)."""
        return self.paths[:, -2] + 1j * self.paths[:, -1]

    @cached_property
    def entries(self) -> int:
        """How many were measured."""
        return self.channel.size if self.measured is None else int(self.measured.sum())

    @property
    def degrees_of_freedom(self) -> float:
        """Of the residual, in complex numbers."""
        return max(self.entries - self.paths.size / 2, 0.25)

    @property
    def noise(self) -> float:
        """The residual's variance per entry."""
        return max(self.energy / self.degrees_of_freedom, tuning.LEAST_NOISE)

    @cached_property
    def spreads(self) -> np.ndarray:
        """RMS phase (rad) over the channel per unit of each parameter."""
        return np.concatenate([np.sqrt(np.vecdot(s.T, s.T) / len(s)) for s in self.slopes])

    def with_paths(self, paths: np.ndarray) -> "PathFit":
        """The same channel at other paths."""
        fit = PathFit.at(self.channel, self.measured, self.slopes, paths, self.optics)
        fit.__dict__["spreads"] = self.spreads
        return fit

    def grown(self, parameters: np.ndarray) -> "PathFit":
        """With further paths and the best amplitudes, less the echoes that then add too little."""
        paths = np.zeros((len(self) + len(parameters), self.paths.shape[1]))
        paths[: len(self)], paths[len(self) :, :-2] = self.paths, parameters
        return self.with_paths(_amplitudes(self.residual, self.entries, self.slopes, paths, 1))

    def prior_information(self) -> np.ndarray:
        """Diagonal, like the Gram matrix. It keeps two close paths from cancelling each other."""
        each = np.empty(self.paths.shape[1])
        each[:-2] = (self.spreads / tuning.PATH_PRIOR_RAD) ** 2 / 2
        each[-2:] = 1 / tuning.PATH_PRIOR_POWER
        return (each * self.noise)[None].repeat(len(self), axis=0).ravel()

    def optimised(self, iterations: int, tolerance: float = 0.02) -> "PathFit":
        """After Levenberg-Marquardt steps, until one would gain under `tolerance` nats."""
        fit, damping = self, 1e-4
        if not len(fit):
            return fit
        prior = fit.prior_information()
        ridge = prior * (np.arange(len(prior)) % fit.paths.shape[1] >= fit.paths.shape[1] - 2)
        ridge[: fit.paths.shape[1]] = 0
        for _ in range(iterations):
            values = fit.paths.ravel()
            gram, gradient = fit.normal_equations
            gradient, damped = gradient - ridge * values, gram.copy()
            damped.ravel()[:: len(values) + 1] += prior + damping * gram.diagonal()
            _, step, failed = lapack.dposv(damped.T, gradient, lower=True, overwrite_a=True)
            if not failed and step @ gradient < tolerance * fit.noise:
                break
            trial = fit if failed else fit.with_paths(fit.paths + step.reshape(fit.paths.shape))
            cost = trial.energy + ridge @ trial.paths.ravel() ** 2
            if cost < fit.energy + ridge @ values**2:
                fit, damping = trial, damping / 5
            else:
                damping = max(10 * damping, 1e-3)
        return fit

    def covariances(self, which: np.ndarray) -> np.ndarray:
        """Of some paths' rows per unit of noise, with all other paths unknown; (which, n, n)."""
        size = self.paths.shape[1]
        gram = self.normal_equations[0]
        information = gram + np.diag(self.prior_information() + 1e-12 * gram.diagonal())
        rows = which[:, None] * size + np.arange(size)
        unit = 1.0 * (np.arange(len(gram))[:, None] == rows.ravel())
        _, columns, failed = lapack.dposv(information, unit, lower=True)
        if failed:
            columns = np.linalg.pinv(information, hermitian=True) @ unit
        own = np.arange(rows.size).reshape(rows.shape)
        return columns[rows[:, :, None], own[:, None]] / 2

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
            known[path] = _relative_means(self.residual, *self.slopes, self.paths[path : path + 1])
        return known[path]


def fit_amplitudes(
    channel: np.ndarray,
    measured: np.ndarray | None,
    slopes: Slopes,
    parameters: np.ndarray,
    kept: int = 0,
    optics: Optics | None = None,
) -> PathFit:
    """Linear least squares for the amplitudes, with backward elimination after the first `kept`."""
    paths = np.zeros((len(parameters), parameters.shape[1] + 2))
    paths[:, :-2] = parameters
    entries = channel.size if measured is None else int(measured.sum())
    if optics is None or len(paths) == 1:
        paths = _amplitudes(channel, entries, slopes, paths, kept)
        return PathFit.at(channel, measured, slopes, paths, optics)
    # Plane waves give a start, and what real waves leave of that gives the rest.
    paths = _amplitudes(channel, entries, slopes, paths, len(paths))
    residual = PathFit.at(channel, measured, slopes, paths, optics).residual
    return PathFit.at(
        channel, measured, slopes, _amplitudes(residual, entries, slopes, paths, kept), optics
    )


def _amplitudes(
    residual: np.ndarray, entries: int, slopes: Slopes, paths: np.ndarray, kept: int
) -> np.ndarray:
    """The paths, with the amplitudes that also take up `residual`."""
    bins, rx, tx = (vectors[:, 0].conj() for vectors in steering(slopes, paths))
    products = (residual.reshape(-1, residual.shape[2]) @ tx.T).reshape(*residual.shape[:2], -1)
    correlations = ((products * rx.T).sum(axis=1) * bins.T).sum(axis=0)
    amplitudes = paths[:, -2] + 1j * paths[:, -1]
    if len(paths) == 1:
        amplitudes += correlations / entries
    else:
        gram = (bins @ bins.T.conj()) * (rx @ rx.T.conj()) * (tx @ tx.T.conj())
        inverse = np.linalg.inv((gram / residual.size + 1e-6 * np.eye(len(paths))) * entries)
        change = inverse @ correlations
        left = np.vdot(residual, residual).real - np.vdot(correlations, change).real
        noise, amplitudes = left / max(entries - paths.size / 2, 1), amplitudes + change
        least = max(tuning.PATH_KEPT_SNR * noise, tuning.FAINTEST_ECHO * entries / 10)
        while len(paths) > max(kept, 1):
            losses = np.abs(amplitudes) ** 2 / inverse.diagonal().real
            if losses[weakest := kept + losses[kept:].argmin()] > least:
                break
            column, rest = inverse[:, weakest], np.arange(len(paths)) != weakest
            amplitudes = (amplitudes - column * amplitudes[weakest] / column[weakest])[rest]
            inverse = (inverse - np.outer(column, column.conj()) / column[weakest])[rest][:, rest]
            paths = paths[rest]
    return np.concatenate([paths[:, :-2], amplitudes.view(float).reshape(-1, 2)], axis=1)


def steering(slopes: Slopes, paths: np.ndarray) -> Slopes:
    """For each axis, shape (path, 1 + parameter, entry): the factors, then times each slope."""
    return _steering(*slopes, paths)


@jit(**EXACT)
def _axis_steering(slopes: np.ndarray, paths: np.ndarray, first: int) -> np.ndarray:
    entries, count = slopes.shape
    vectors = np.empty((len(paths), 1 + count, entries), np.complex128)
    for path in range(len(paths)):
        for entry in range(entries):
            phase = 0.0
            for i in range(count):
                phase += slopes[entry, i] * paths[path, first + i]
            factor = complex(math.cos(phase), math.sin(phase))
            vectors[path, 0, entry] = factor
            for i in range(count):
                vectors[path, 1 + i, entry] = factor * slopes[entry, i]
    return vectors


@jit(**EXACT)
def _steering(bins: np.ndarray, rx: np.ndarray, tx: np.ndarray, paths: np.ndarray) -> Slopes:
    return (
        _axis_steering(bins, paths, bins.shape[1] * 0),
        _axis_steering(rx, paths, bins.shape[1]),
        _axis_steering(tx, paths, bins.shape[1] + rx.shape[1]),
    )


@jit(**FAST)
def _residual(
    channel: np.ndarray, bins: np.ndarray, rx: np.ndarray, tx: np.ndarray, paths: np.ndarray
) -> np.ndarray:
    frequencies, rows, columns = channel.shape
    left = np.empty((frequencies * rows, len(paths)), np.complex128)
    right = np.empty((len(paths), columns), np.complex128)
    for path in range(len(paths)):
        amplitude = complex(paths[path, -2], paths[path, -1])
        for column in range(columns):
            right[path, column] = tx[path, 0, column] * amplitude
        for f in range(frequencies):
            for row in range(rows):
                left[f * rows + row, path] = bins[path, 0, f] * rx[path, 0, row]
    residual = np.dot(left, right)
    flat, given = residual.reshape(-1), channel.reshape(-1)
    for entry in range(len(flat)):
        flat[entry] = given[entry] - flat[entry]
    return residual.reshape(channel.shape)


@jit(**FAST)
def _relative_means(
    residual: np.ndarray,
    f_slopes: np.ndarray,
    r_slopes: np.ndarray,
    t_slopes: np.ndarray,
    path: np.ndarray,
) -> Slopes:
    bins, rx, tx = _steering(f_slopes, r_slopes, t_slopes, path)
    frequencies, rows, columns = residual.shape
    by_rx = np.zeros((frequencies, rows), np.complex128)
    by_tx = np.zeros((frequencies, columns), np.complex128)
    by_pair = np.zeros((rows, columns), np.complex128)
    scale = complex(path[0, -2], path[0, -1]) * (1 / (path[0, -2] ** 2 + path[0, -1] ** 2 + 1e-60))
    for f in range(frequencies):
        for r in range(rows):
            factor = scale * bins[0, 0, f] * rx[0, 0, r]
            for t in range(columns):
                value = residual[f, r, t] * (factor * tx[0, 0, t]).conjugate()
                by_rx[f, r] += value * (1 / columns)
                by_tx[f, t] += value * (1 / rows)
                by_pair[r, t] += value * (1 / frequencies)
    return by_rx, by_tx, by_pair


@jit(**EXACT)
def _adjoint(vectors: np.ndarray) -> np.ndarray:
    """Shape (entry, path x derivative), conjugated."""
    flat = vectors.reshape(-1, vectors.shape[2])
    adjoint = np.empty((flat.shape[1], flat.shape[0]), np.complex128)
    for row in range(flat.shape[0]):
        for entry in range(flat.shape[1]):
            adjoint[entry, row] = flat[row, entry].conjugate()
    return adjoint


@jit(**FAST)
def _normal_equations(
    residual: np.ndarray,
    bins: np.ndarray,
    rx: np.ndarray,
    tx: np.ndarray,
    paths: np.ndarray,
    plane: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix, and the gradient of the first `plane` paths."""
    count, size = paths.shape
    frequencies, rows, columns = residual.shape
    nf, nr, nt = bins.shape[1], rx.shape[1], tx.shape[1]
    # The derivative by each unknown is a coefficient times one vector of each axis.
    picks = np.empty((3, count * size), np.int64)
    coefficients = np.empty(count * size, np.complex128)
    for path in range(count):
        for i in range(size):
            a, j, k = path * size + i, i - (nf - 1), i - (nf + nr - 2)
            picks[0, a] = path * nf + (1 + i if i < nf - 1 else 0)
            picks[1, a] = path * nr + (1 + j if 0 <= j < nr - 1 else 0)
            picks[2, a] = path * nt + (1 + k if 0 <= k < nt - 1 else 0)
            coefficients[a] = 1j * complex(paths[path, -2], paths[path, -1])
        coefficients[path * size + size - 2], coefficients[path * size + size - 1] = 1.0, 1j
    bins_h, rx_h, tx_h = _adjoint(bins), _adjoint(rx), _adjoint(tx)
    gram_f = np.dot(bins.reshape(-1, frequencies), bins_h)
    gram_r = np.dot(rx.reshape(-1, rows), rx_h)
    gram_t = np.dot(tx.reshape(-1, columns), tx_h)
    gram = np.empty((count * size, count * size))
    for a in range(count * size):
        f, r, t = gram_f[picks[0, a]], gram_r[picks[1, a]], gram_t[picks[2, a]]
        for b in range(a + 1):
            product = f[picks[0, b]] * r[picks[1, b]] * t[picks[2, b]]
            gram[a, b] = (coefficients[a] * coefficients[b].conjugate() * product).real
            gram[b, a] = gram[a, b]

    beams = np.dot(_adjoint(tx[:plane]).T, residual.reshape(-1, columns).T)
    gradient = np.empty(plane * size)
    flat_rx = rx.reshape(-1, rows)
    for a in range(plane * size):
        beam, weights, total = beams[picks[2, a]], flat_rx[picks[1, a]], 0j
        for f in range(frequencies):
            partial = 0j
            for row in range(rows):
                partial += beam[f * rows + row] * weights[row].conjugate()
            total += partial * bins_h[f, picks[0, a]]
        gradient[a] = (coefficients[a].conjugate() * total).real
    return gram, gradient
