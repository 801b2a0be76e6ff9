"""The mutual coupling of a design, from what the direct paths leave in the residual.

The K of `array_response` is an impedance matrix. Equal elements that lie alike to each other have
the same mutual impedance, in both directions, so a design has one unknown for each displacement.
A built element's own impedance differs a little, which is the diagonal. With v = K^-1 a,

    deviation = (K (chains v) - (mutual + diagonal) v) / a + noise

to first order in each step. The deviation's mean and slopes are taken up by the path. But the few
unknowns that explain the rest also say how far each direction was bent.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hwsync.estimator.array_response import WORST_CONDITION, ArrayResponse
from hwsync.estimator.core import tuning
from hwsync.estimator.links.manifolds import ArrayManifold, manifold_of, wavenumber
from hwsync.model.array_model import ArrayModel, band_terms

_MOST_DISPLACEMENTS = 128  # budget: the shortest
_ALIKE_WAVELENGTHS = 0.02  # prior: displacements that differ by less couple alike
_FIRST_SCALE = 0.1  # prior: where the search for each scale starts
_REWEIGHINGS, _ROUNDS = 3, 6  # budget


class Deviation(NamedTuple):
    """One end of one direct path.

    Attributes:
        direction: Local, shape (3,).
        values: With the responses' corrections put back; shape (order, element).
        variance: Of one value, from noise and echoes.
        repeats: The factor on the variance of whatever earlier snapshots also had.
    """

    aperture: str
    direction: np.ndarray
    values: np.ndarray
    variance: float
    repeats: float


def learn_coupling(
    model: ArrayModel,
    responses: dict[str, ArrayResponse],
    chains: dict[str, np.ndarray],
    antenna: str,
    seen: list[Deviation],
) -> ArrayModel:
    """With one Gauss-Newton step of a design's coupling and of its arrays' diagonals.

    Args:
        responses: By aperture, as in `model`.
        chains: The log gains that were divided out beyond their prior's; shape (order, element).
    """
    names = sorted({each.aperture for each in seen})
    elements_m = model.apertures[names[0]].elements_m
    size, array = len(elements_m), manifold_of(elements_m, model.carrier_hz)
    classes, spreads = _displacements(elements_m * array.wavenumber / (2 * np.pi))
    if not len(spreads) or size <= 1 + array.rank:
        return model
    design, orders = model.antennas[antenna], len(seen[0].values)
    mutual = np.zeros((orders, len(spreads) + 1), complex)
    if design.coupling.size:
        mutual[:, classes] = design.coupling

    middle_hz, everyone, arrays = np.mean(model.band_hz, keepdims=True), np.arange(size), []
    for name in names:
        own, response = [each for each in seen if each.aperture == name], responses[name]
        matrix = response.decoupled(np.eye(size)[None], middle_hz, everyone)[0]
        ideal = np.array([response.ideal(each.direction, middle_hz)[0] for each in own])
        ports = np.linalg.solve(matrix, ideal)[..., 0]
        by_mutual = np.array([ports @ (classes == n) for n in range(len(spreads))])
        by_mutual = -by_mutual.transpose(1, 2, 0) / ideal
        by_diagonal, by_chain = (m * ports[:, None] / ideal for m in (-np.eye(size), matrix))
        values = np.array([each.values.T for each in own]) + by_mutual @ mutual[:, :-1].T
        values += by_chain @ chains[name].T
        if (diagonal := model.apertures[name].mismatch).size:
            values += by_diagonal @ diagonal.T
        variances, repeats = np.array([(each.variance, each.repeats) for each in own]).T
        regressors = np.concatenate([by_mutual * spreads, by_diagonal, by_chain], axis=2)
        arrays.append(_Array(regressors, values, variances, repeats))

    solved = [_solved(arrays, order, array) for order in range(orders)]
    shared, diagonals = (np.array(each) for each in zip(*solved, strict=True))
    coupling = np.pad(shared * spreads, ((0, 0), (0, 1)))[:, classes]
    apertures = {
        name: replace(model.apertures[name], mismatch=diagonals[:, number])
        for number, name in enumerate(names)
    }
    learnt = replace(
        model,
        antennas=model.antennas | {antenna: replace(design, coupling=coupling)},
        apertures=model.apertures | apertures,
    )
    first = responses[names[0]].with_model(learnt, antenna, names[0])
    matrix = first.decoupled(np.eye(size)[None], middle_hz, everyone)[0]
    return learnt if np.linalg.cond(matrix) < WORST_CONDITION else model


def log_change(
    before: ArrayResponse, after: ArrayResponse, direction: np.ndarray, model: ArrayModel
) -> np.ndarray:
    """What another K does to a direct path's log response, shape (order, element)."""
    band_hz, orders = model.band_hz, next(iter(model.apertures.values())).chains.shape[1]
    nodes_hz = np.mean(band_hz) + np.polynomial.legendre.leggauss(orders)[0] * np.ptp(band_hz) / 2
    ideal = before.ideal(direction, nodes_hz)
    ports = before.coupled(ideal, nodes_hz)
    ratios = after.decoupled(ports, nodes_hz, np.arange(ideal.shape[1])) / ideal
    return np.linalg.solve(band_terms(band_hz, nodes_hz, orders), np.log(ratios[..., 0]))


def feigned(logs: np.ndarray, elements_m: np.ndarray, model: ArrayModel) -> np.ndarray:
    """The delay (m), the three cosines and the phase that a `log_change` adds to a path."""
    array, half = manifold_of(elements_m, model.carrier_hz), wavenumber(np.ptp(model.band_hz) / 2)
    delay_m = -logs[1].imag.mean() / half if len(logs) > 1 else 0.0
    return np.r_[delay_m, array.axes.T @ array.slope_fit @ logs[0].imag, logs[0].imag.mean()]


@dataclass(frozen=True, eq=False)
class _Array:
    """One aperture's deviations. The regressors are the design's, the diagonal's and the chains'.

    Attributes:
        regressors: Shape (deviation, element, unknown), and `values`, (deviation, element, order).
    """

    regressors: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    repeats: np.ndarray


def _solved(
    arrays: list[_Array], order: int, layout: ArrayManifold
) -> tuple[np.ndarray, np.ndarray]:
    """The design's unknowns and each array's diagonal, with scales by MacKay's update.

    A deviation's own misfit joins its variance, since the model is rough far off the boresight.
    """
    size, unknowns = arrays[0].regressors.shape[1:]
    count = 2 * (unknowns - 2 * size)  # each unknown is its real, then its imaginary part
    kinds = np.repeat(np.arange(3), [count, 2 * size, 2 * size])
    tilt = layout.slopes @ layout.slope_fit * (order == 0)

    def visible(values: np.ndarray) -> np.ndarray:
        values = values - values.mean(axis=1, keepdims=True)
        return np.concatenate([values.real, values.imag - tilt @ values.imag], axis=1)

    regressors = [visible(np.kron(each.regressors, [1, 1j])) for each in arrays]
    values = [visible(each.values[..., order, None])[..., 0] for each in arrays]
    means, scales = np.zeros((len(arrays), len(kinds))), np.full(3, _FIRST_SCALE)
    for _ in range(_REWEIGHINGS):
        grams, moments = [], []
        for array, design, seen, mean in zip(arrays, regressors, values, means, strict=True):
            misfit = np.sum((seen - design @ mean) ** 2, axis=1) / (2 * size - 2 - tilt.trace())
            roots = np.maximum(array.variances / 2, array.repeats * misfit) ** -0.5
            rows = (design * roots[:, None, None]).reshape(-1, len(kinds))
            grams.append(rows.T @ rows)
            moments.append((seen * roots[:, None]).ravel() @ rows)
        for _ in range(_ROUNDS):
            prior = scales[kinds]
            white, shared, own = _arrow(
                np.array(grams) * np.outer(prior, prior), np.array(moments) * prior, count
            )
            means = white * prior
            squares = np.bincount(kinds, (means**2).sum(axis=0)) / [len(arrays), 1, 1]
            spent = np.r_[1 - shared.diagonal(), (1 - own.diagonal(0, 1, 2)).sum(axis=0)]
            scales = np.sqrt(squares / np.maximum(np.bincount(kinds, spent), 1e-9))

    def evident(mean: np.ndarray, covariance: np.ndarray) -> bool:
        """By the Savage-Dickey ratio against a scale of zero."""
        pull = np.vdot(mean, np.linalg.solve(covariance, mean[..., None]))
        return bool(pull + np.linalg.slogdet(covariance)[1].sum() > 2 * tuning.EVIDENT)

    mutual = means[0, :count] * evident(white[0, :count], shared)
    diagonals = means[:, kinds == 1] * evident(white[:, kinds == 1], own[:, : 2 * size, : 2 * size])
    return mutual[::2] + 1j * mutual[1::2], diagonals[:, ::2] + 1j * diagonals[:, 1::2]


def _arrow(
    grams: np.ndarray, moments: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With standard normal priors, for arrays that share their first `count` unknowns.

    Returns each array's mean of all unknowns, the shared ones' covariance, and each array's of its
    own.
    """
    cross = grams[:, count:, :count]
    own = np.linalg.inv(grams[:, count:, count:] + np.eye(cross.shape[1]))
    gain = own @ cross
    back = gain.swapaxes(1, 2)
    shared = np.linalg.inv((grams[:, :count, :count] - back @ cross).sum(axis=0) + np.eye(count))
    mean = shared @ (moments[:, :count] - np.matvec(back, moments[:, count:])).sum(axis=0)
    rest = np.matvec(own, moments[:, count:]) - gain @ mean
    return np.c_[np.tile(mean, (len(grams), 1)), rest], shared, own + gain @ shared @ back


def _displacements(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's class, or -1, shape (element, element); and each class's relative spread.

    `places` are in wavelengths. A mutual impedance falls as the distance.
    """
    steps = np.rint((places[:, None] - places) / _ALIKE_WAVELENGTHS)
    first = np.take_along_axis(steps, (steps != 0).argmax(axis=2)[..., None], 2)
    kinds, classes = np.unique((steps * np.sign(first)).reshape(-1, 3), axis=0, return_inverse=True)
    distances = np.linalg.norm(kinds, axis=1) * _ALIKE_WAVELENGTHS
    near = np.flatnonzero((distances > 0) & (distances < tuning.COUPLING_WAVELENGTHS))
    near = near[np.argsort(distances[near], kind="stable")][:_MOST_DISPLACEMENTS]
    numbers = np.full(len(kinds), -1)
    numbers[near] = np.arange(len(near))
    return numbers[classes].reshape(steps.shape[:2]), 1 / np.maximum(2 * distances[near], 0.5)
