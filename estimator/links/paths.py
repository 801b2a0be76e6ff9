"""Least-squares fit of a sum of plane waves to links of one shape, all links at once."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import sposv

from hwsync.estimator.links.manifolds import phasor
from hwsync.estimator.links.observations import Observation

NOISE_FLOOR = 1e-7  # of a link's mean power: below it, single precision limits the fit
_CACHED_ENTRIES = 2**14
_LEAST_CHECKS = 4  # entries for each element, below which its gain could explain any echo


@dataclass
class Paths:
    """The paths of several links, padded to one count.

    Attributes:
        parameters: Shape (link, path, 1 + rx rank + tx rank): the remaining delay (m), then the
            direction cosines at the receiver and at the transmitter.
        amplitudes: Shape (link, path), at the middle of the band and of both antennas. Zero
            marks padding.
    """

    parameters: np.ndarray
    amplitudes: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """Which entries are paths and not padding, shape (link, path)."""
        return self.amplitudes != 0

    def __getitem__(self, index: np.ndarray | tuple[slice | np.ndarray, ...]) -> "Paths":
        return Paths(self.parameters[index], self.amplitudes[index])

    def joined(self, more: "Paths") -> "Paths":
        """These paths, then `more`, without needless padding. The first column stays first."""
        parameters = np.concatenate([self.parameters, more.parameters], axis=1)
        return Paths(parameters, np.hstack([self.amplitudes, more.amplitudes])).compacted()

    def compacted(self) -> "Paths":
        """The same paths with the padding last, and no column of padding alone."""
        present = self.present
        present[:, :1] = True
        order = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max()]
        return self[np.arange(len(order))[:, None], order]


class PathModel:
    """Links that share a band and two antennas, as sums of plane waves.

    Args:
        wideband: Whether the element factors follow each bin's wavelength, as in nature, or the
            carrier's alone, as in the paper.

    Attributes:
        channels: Shape (link, frequency, rx element, tx element). Callers may subtract what the
            plane waves are not meant to explain.
        flatten: The factors by which callers have turned the direct waves in it into plane ones.
        element_gains: Those that `level_elements` has divided out, at the receiver and at the
            transmitter; shape (link, element) each.
    """

    def __init__(self, links: list[Observation], wideband: bool = True) -> None:
        self.links = links
        self.wideband = wideband
        self.band, self.rx, self.tx = links[0].band, links[0].rx_antenna, links[0].tx_antenna
        self.channels = np.stack([link.channel for link in links])
        self.flatten = np.ones((len(links), 1, 1, 1), dtype=np.complex64)
        self.element_gains = [
            np.ones((len(links), count), np.complex64) for count in self.channels.shape[2:]
        ]
        self._equaliser = np.ones(self.channels.shape[:2], dtype=np.float32)
        self.entries = np.array([link.entries for link in links])
        self.measured = None
        if any(link.measured is not None for link in links):
            whole = np.ones(self.channels.shape[1:], dtype=bool)
            self.measured = np.stack([whole if k.measured is None else k.measured for k in links])
        self.rx_part = slice(1, 1 + self.rx.rank)
        self.tx_part = slice(self.rx_part.stop, self.rx_part.stop + self.tx.rank)
        self.spread_rad = np.r_[self.band.spread_rad, self.rx.spread_rad, self.tx.spread_rad]
        self.dimensions = int((self.spread_rad > 0).sum())
        self.everyone = np.arange(len(links))

    @property
    def _wavenumbers(self) -> np.ndarray:
        return self.band.wavenumbers if self.wideband else np.array([self.band.carrier])

    def equalised(self) -> np.ndarray:
        """The links' own channels, less what `level_gain` and `level_elements` have found."""
        rx, tx = self.element_gains
        factors = self._equaliser[..., None, None] / (rx[:, None, :, None] * tx[:, None, None])
        return np.stack([link.channel for link in self.links]) * factors

    def level_gain(self, paths: Paths, which: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Divide out a tilt and bow of the gain across the band, where it holds `least` energy.

        Antennas and path loss shape the gain smoothly. Left in, that passes for a pair of echoes
        next to the direct path, which blur its delay. Returns which links were changed.
        """
        if len(self.band.centred) < 6:
            return np.zeros(len(which), dtype=bool)
        waves = self.waves(paths, which).reshape(len(which), len(self.band.centred), -1)
        power = np.vecdot(waves, waves).real
        excess = np.vecdot(waves, self.channels[which].reshape(waves.shape)).real - power
        shapes = np.vander(self.band.centred / self.band.spread_rad, 3)
        pull = excess @ shapes
        gram = damped((shapes.T * power[:, None]) @ shapes, 1e-9)
        weights = np.linalg.solve(gram, pull[..., None])[..., 0]
        shaped = np.vecdot(weights, pull) > least
        change = 1 / np.maximum(1 + weights[shaped] @ shapes.T, 0.3)
        self._equaliser[which[shaped]] *= change
        self.channels[which[shaped]] *= change[..., None, None]
        return shaped

    def level_elements(self, paths: Paths, which: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Divide out the elements' own gains and phases, where they hold `least` energy.

        Left in, they pass for many faint echoes. The slope of their phases stays, since it is a
        direction. So does a steep one of their gains, which is a close echo.

        Returns which links were changed.
        """
        waves = self.waves(paths, which)
        power = (waves.real**2 + waves.imag**2).sum(axis=1)
        excess = (waves.conj() * self.channels[which]).sum(axis=1) - power
        errors, explained = [], np.zeros(len(which))
        for antenna, other in (self.rx, 2), (self.tx, 1):
            weights = power.sum(axis=other) + 1e-12
            checked = self.channels[0].size >= _LEAST_CHECKS * len(antenna.elements_m)
            whole = excess.sum(axis=other) / weights * checked
            rough = antenna.less_slope(whole)
            explained += (weights * np.abs(rough) ** 2).sum(axis=1)
            taper = (whole - rough - whole.mean(axis=1, keepdims=True)).real
            by_chance = (taper**2).sum(axis=1) < (rough.real**2).sum(axis=1)
            errors.append(rough + taper * by_chance[:, None])
        uneven = explained > least
        rx, tx = (np.exp(0.5 * np.tanh(2 * e[uneven].real) + 1j * e[uneven].imag) for e in errors)
        self.element_gains[0][which[uneven]] *= rx
        self.element_gains[1][which[uneven]] *= tx
        self.channels[which[uneven]] /= rx[:, None, :, None] * tx[:, None, None]
        return uneven

    def _factors(
        self, parameters: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Delay (link, frequency, path) and element factors (link, wavenumber, element, path)."""
        by_path = parameters.transpose(0, 2, 1)
        delay = np.exp(-1j * self.band.centred[:, None] * by_path[:, :1]).astype(np.complex64)
        scale = wavenumbers.astype(np.float32)[:, None, None]
        rx, tx = (
            phasor(scale * (antenna.coordinates_m @ by_path[:, part]).astype(np.float32)[:, None])
            for antenna, part in ((self.rx, self.rx_part), (self.tx, self.tx_part))
        )
        return delay, rx, tx

    def waves(self, paths: Paths, which: np.ndarray) -> np.ndarray:
        """The channels that `paths` give to the links numbered `which`."""
        return self._sum(self._factors(paths.parameters, self._wavenumbers), paths, which)

    def _sum(self, factors: tuple[np.ndarray, ...], paths: Paths, which: np.ndarray) -> np.ndarray:
        delay, rx, tx = factors
        weights = delay * paths.amplitudes.astype(np.complex64)[:, None]
        rx = rx * weights[:, :, None]
        tx = tx.swapaxes(-1, -2)
        waves = rx * tx if rx.shape[-1] == 1 else rx @ tx
        return waves if self.measured is None else waves * self.measured[which]

    def residuals(self, paths: Paths, which: np.ndarray) -> np.ndarray:
        """What `paths` leave of the links numbered `which`."""
        return self.channels[which] - self.waves(paths, which)

    def _correlations(self, paths: Paths, which: np.ndarray) -> tuple[np.ndarray, ...]:
        """Residuals, and their products with each path's conjugate wave summed over one end.

        The products have shape (link, frequency, element, path): by rx, then by tx element.
        """
        delay, rx, tx = factors = self._factors(paths.parameters, self._wavenumbers)
        residuals = self.channels[which] - self._sum(factors, paths, which)
        delay, rx, tx = delay.conj()[:, :, None], rx.conj(), tx.conj()
        by_rx = (residuals @ tx) * rx * delay
        return residuals, by_rx, (residuals.swapaxes(-1, -2) @ rx) * tx * delay

    def best_aliases(self, paths: Paths, which: np.ndarray) -> Paths:
        """The paths moved to the direction aliases that fit best, or that exist at all.

        Aliases are exact at one frequency only, so across a band the wrong one leaves a residual.
        """
        paths = Paths(paths.parameters.copy(), paths.amplitudes.copy())
        for end, (antenna, part) in enumerate(((self.rx, self.rx_part), (self.tx, self.tx_part))):
            sizes = np.linalg.norm(
                paths.parameters[:, None, :, part] + antenna.aliases[:, None], axis=3
            )
            doubtful = ((sizes[:, 1:] < 1.15) & paths.present[:, None]).any(axis=(1, 2))
            if not len(rows := np.flatnonzero(doubtful)):
                continue
            products = self._correlations(paths[rows], which[rows])[1 + end]
            own = products / self.entries[which[rows], None, None, None]
            own += paths.amplitudes[rows, None, None] / products[0, ..., 0].size
            wavenumbers = np.broadcast_to(self._wavenumbers, self.band.centred.shape)
            turns = -wavenumbers[:, None] * (antenna.aliases @ antenna.coordinates_m.T)[:, None]
            amplitudes = phasor(turns).reshape(len(turns), -1) @ own.reshape(
                len(rows), turns[0].size, -1
            )
            merit = np.abs(amplitudes) * (1 - np.maximum(sizes[rows] - 1, 0) ** 2)
            best = merit.argmax(axis=1)
            paths.parameters[rows, :, part] += antenna.aliases[best]
            moved = np.take_along_axis(amplitudes, best[:, None], axis=1)[:, 0]
            paths.amplitudes[rows] = np.where(
                (best > 0) & paths.present[rows], moved, paths.amplitudes[rows]
            )
        return paths

    def linearise(self, paths: Paths, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residual energy (link,), and half its descent gradient (link, path, 2 + parameter).

        A path's unknowns are its amplitude's real and imaginary part, then its parameters.
        """
        residuals, by_rx, by_tx = self._correlations(paths, which)
        by_bin = by_rx.sum(axis=2)
        weights = np.broadcast_to(self._wavenumbers, self.band.centred.shape).astype(np.float32)
        moments = np.concatenate(
            [
                -(self.band.centred @ by_bin)[:, None],
                self.rx.coordinates_m.T @ np.einsum("f,lfep->lep", weights, by_rx),
                self.tx.coordinates_m.T @ np.einsum("f,lfep->lep", weights, by_tx),
            ],
            axis=1,
        ).swapaxes(1, 2)
        total = by_bin.sum(axis=1)[..., None] * paths.present[..., None]
        slopes = (paths.amplitudes.conj()[..., None] * moments).imag
        return energy(residuals), np.concatenate([total.real, total.imag, slopes], axis=2)

    def curvature(self, paths: Paths, which: np.ndarray, precise: bool = False) -> np.ndarray:
        """Half the Gauss-Newton Hessian of the residual energy, shape (link, unknown, unknown).

        It takes every bin at the band's mean wavelength, which makes it an entrywise product of
        three small Gram matrices. The gradient is exact, so the optimum is too. Single precision
        serves for steps; covariances need it `precise`.
        """
        links, count, size = paths.parameters.shape
        middle = self._wavenumbers.mean(keepdims=True)
        delay, rx, tx = self._factors(paths.parameters, middle)
        present = paths.present[..., None]
        slopes = np.repeat(1j * paths.amplitudes[..., None], size, axis=2)
        scale = np.concatenate([present, 1j * present, slopes], axis=2)
        scale *= np.sqrt(self.entries[which] / self.channels[0].size)[:, None, None]
        kind, columns = np.complex128 if precise else np.complex64, []
        for factor, coordinates, part in (
            (delay, -self.band.centred[:, None], slice(0, 1)),
            (rx[:, 0], middle * self.rx.coordinates_m, self.rx_part),
            (tx[:, 0], middle * self.tx.coordinates_m, self.tx_part),
        ):
            levers = np.ones((len(coordinates), 2 + size), dtype=kind)
            levers[:, 2:][:, part] = coordinates
            columns.append(factor[..., None] * levers[:, None])
        columns[0] *= scale[:, None].astype(kind)
        unknowns = count * (2 + size)
        hessians = np.empty((links, unknowns, unknowns), dtype=float if precise else np.float32)
        together = max(1, _CACHED_ENTRIES // unknowns**2)
        for start in range(0, links, together):
            some = slice(start, start + together)
            parts = [part[some].reshape(-1, part.shape[1], unknowns) for part in columns]
            product, *others = (part.conj().swapaxes(1, 2) @ part for part in parts)
            for gram in others:
                product *= gram
            hessians[some] = product.real
        return hessians

    def noise(self, residual_energy: np.ndarray, paths: Paths, which: np.ndarray) -> np.ndarray:
        """Variance per entry of what the paths leave, allowing for the unknowns they used up."""
        used = paths.present.sum(axis=1) * (1 + self.dimensions / 2)
        return residual_energy / np.maximum(self.entries[which] - used, 0.5) + NOISE_FLOOR

    def polish(
        self, paths: Paths, which: np.ndarray, iterations: int, tolerance: float
    ) -> tuple[Paths, np.ndarray]:
        """Levenberg-Marquardt steps until one would gain under `tolerance` in log-likelihood.

        Returns the paths and the residual energy of each link.
        """
        paths = Paths(paths.parameters.copy(), paths.amplitudes.copy())
        left, gradient = self.linearise(paths, which)
        damping = np.full(len(which), 1e-3)
        moving = np.arange(len(which))
        for _ in range(iterations):
            current = paths[moving]
            hessian = damped(self.curvature(current, which[moving]), damping[moving])
            slope = gradient[moving].reshape(len(moving), -1, 1)
            step = _solve(hessian, slope)
            noise = self.noise(left[moving], current, which[moving])
            worthwhile = (step * slope).sum(axis=(1, 2)) > tolerance * noise
            moving, current = moving[worthwhile], current[worthwhile]
            if not len(moving):
                break
            step = step[worthwhile].reshape(len(moving), *gradient.shape[1:])
            current.parameters += step[..., 2:]
            current.amplitudes += step[..., 0] + 1j * step[..., 1]
            new_left, new_gradient = self.linearise(current, which[moving])
            better = new_left < left[moving]
            kept = moving[better]
            paths.parameters[kept] = current.parameters[better]
            paths.amplitudes[kept] = current.amplitudes[better]
            left[kept], gradient[kept] = new_left[better], new_gradient[better]
            damping[moving] = np.maximum(damping[moving] * np.where(better, 0.2, 20.0), 1e-5)
        return paths, left

    def unique_energy(self, paths: Paths, which: np.ndarray) -> np.ndarray:
        """The energy that each path explains and the others' amplitudes cannot, (link, path)."""
        delay, rx, tx = self._factors(paths.parameters, self._wavenumbers.mean(keepdims=True))
        gram = (delay * paths.present[:, None]).astype(complex)
        gram = gram.conj().swapaxes(1, 2) @ gram
        for factor in rx[:, 0], tx[:, 0]:
            gram *= factor.conj().swapaxes(1, 2) @ factor
        variance = np.linalg.inv(damped(gram, 1e-6)).diagonal(axis1=1, axis2=2).real
        share = self.entries[which] / self.channels[0].size
        return np.abs(paths.amplitudes) ** 2 / variance * share[:, None]


def _solve(hessians: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Steps for a stack of damped Hessians; Cholesky pays from a few dozen unknowns on."""
    if hessians.shape[1] < 32:
        return np.linalg.solve(hessians, slopes)
    steps = np.zeros_like(slopes)
    for hessian, slope, step in zip(hessians, slopes, steps, strict=True):
        _, solution, failed = sposv(hessian.T, slope, lower=True)
        step[:] = np.linalg.solve(hessian, slope) if failed else solution
    return steps


def energy(channels: np.ndarray) -> np.ndarray:
    """Sum of squared magnitudes of each link's entries, shape (link,)."""
    flat = channels.reshape(len(channels), -1).view(np.float32)
    return np.einsum("ln,ln->l", flat, flat).astype(float)


def damped(hessian: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """The matrices with their diagonals raised in place; unknowns without effect stay put."""
    diagonal = np.einsum("...ii->...i", hessian)
    diagonal += np.asarray(damping)[..., None] * diagonal + 1e-9
    return hessian
