"""The places of a wide array's elements, from sources at known places and with unknown chains.

    h[n, e] = alpha[n] g[e] exp(-j k |source[n] - element[e] - offset[e]|) + echoes and noise

Without its waves this matrix has rank one. An offset of many wavelengths is beyond any
Gauss-Newton step, so it is searched for: the whole array's, and then each element's.
"""

import numpy as np
from scipy.linalg import block_diag

from hwsync.estimator.links.manifolds import phasor

_REACH_M = 0.2  # prior: how far off a survey may be, unless its stated spread allows more
_MOST_POINTS, _CHUNK = 20_000, 64  # budget
_EVIDENT = 8.0  # rate: nats beyond the number of trials for which one element is moved
_SCALES_M = np.r_[0.0, np.geomspace(3e-4, 0.2, 16)]


def element_offsets_m(
    elements_m: np.ndarray,
    sources_m: np.ndarray,
    channels: np.ndarray,
    wavenumber: float,
    survey_std_m: float,
) -> np.ndarray:
    """Shape (element, 3), from `channels` of shape (source, element). All is in one frame."""
    reach_m = max(_REACH_M, 3 * survey_std_m)

    def without_waves(offsets_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And the phase per metre of offset, less what alpha and g take up."""
        apart_m = sources_m[:, None] - elements_m - offsets_m
        lengths_m = np.linalg.norm(apart_m, axis=2)
        slopes = wavenumber * apart_m / lengths_m[..., None]
        return channels * np.exp(1j * wavenumber * lengths_m), slopes - slopes.mean(axis=0)

    offsets_m = np.zeros(elements_m.shape)
    matrix, slopes = without_waves(offsets_m)
    slopes = slopes - slopes.mean(axis=1, keepdims=True)
    trials_m, scores = _grid(slopes.reshape(-1, 3), reach_m), []
    for part_m in np.array_split(trials_m, -(-len(trials_m) // _CHUNK)):
        turned = matrix.astype(np.complex64) * phasor(-np.tensordot(part_m, slopes, (1, 2)))
        scores += np.linalg.norm(turned.conj().swapaxes(1, 2) @ turned, axis=(1, 2)).tolist()
    common_m = trials_m[np.argmax(scores)]
    offsets_m += common_m

    for remaining in reversed(range(12)):
        matrix, slopes = without_waves(offsets_m)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        fitted = values[0] * np.outer(left[:, 0], right[0])
        noise = np.mean(np.abs(matrix - fitted) ** 2) + 1e-12 * np.mean(np.abs(fitted) ** 2)
        if remaining in (10, 8, 6, 4):
            offsets_m += _strays_m(matrix, fitted, slopes, noise, reach_m)
            continue
        offsets_m = _gauss_newton(matrix, fitted, slopes, noise, offsets_m, reach_m)
    return offsets_m


def _gauss_newton(
    matrix: np.ndarray,
    fitted: np.ndarray,
    slopes: np.ndarray,
    noise: float,
    offsets_m: np.ndarray,
    reach_m: float,
) -> np.ndarray:
    """All offsets after one step. They scatter about a common one, by the likeliest scale."""
    weights, count = 2 / noise * np.abs(fitted) ** 2, len(offsets_m)
    weighted = weights[..., None] * slopes
    # Each source's phase is unknown, and takes up what its elements have in common.
    shared = weighted.reshape(len(weights), -1) / np.sqrt(weights.sum(axis=1) + 1e-30)[:, None]
    normal = block_diag(*np.einsum("nei,nej->eij", weighted, slopes)) - shared.T @ shared
    gradient = 2 / noise * np.einsum("ne,nei->ei", (matrix * fitted.conj()).imag, slopes).ravel()
    gradient += normal @ offsets_m.ravel()
    common, fits = np.kron(np.full((count, count), reach_m**2), np.eye(3)), []
    for scale_m in _SCALES_M:
        prior = common + scale_m**2 * np.eye(len(normal))
        widened = np.eye(len(normal)) + normal @ prior
        mean_m = prior @ np.linalg.solve(widened, gradient)
        fits.append((gradient @ mean_m - np.linalg.slogdet(widened)[1], mean_m))
    return max(fits, key=lambda fit: fit[0])[1].reshape(-1, 3)


def _strays_m(
    matrix: np.ndarray, fitted: np.ndarray, slopes: np.ndarray, noise: float, reach_m: float
) -> np.ndarray:
    """The step of each element that clearly agrees better with the others from elsewhere."""
    steps_m = np.zeros(slopes.shape[1:])
    gains = fitted[np.abs(fitted).sum(axis=1).argmax()].conj()
    for element, own in enumerate(matrix.T):
        others = matrix @ gains - own * gains[element]
        products = (own * others.conj() / (np.linalg.norm(others) + 1e-30)).astype(np.complex64)
        trials_m = _grid(slopes[:, element], reach_m)
        phases = trials_m.astype(np.float32) @ slopes[:, element].T.astype(np.float32)
        power = np.abs(phasor(-phases) @ products) ** 2 / noise
        if power.max() > max(2 * abs(products.sum()) ** 2 / noise, np.log(len(power)) + _EVIDENT):
            steps_m[element] = trials_m[power.argmax()]
    return steps_m


def _grid(slopes: np.ndarray, reach_m: float) -> np.ndarray:
    """Offsets within a ball, about a radian of RMS phase apart; shape (point, 3)."""
    variances, axes = np.linalg.eigh(slopes.T @ slopes / len(slopes))
    halves = np.sqrt(np.abs(variances)) * reach_m
    halves = np.round(halves / max(1, (np.prod(2 * halves + 1) / 2 / _MOST_POINTS) ** (1 / 3)))
    points = np.indices((2 * halves + 1).astype(int)).reshape(3, -1).T - halves
    points = points / np.maximum(halves, 1)
    return reach_m * points[np.vecdot(points, points) < 1.2] @ axes.T
