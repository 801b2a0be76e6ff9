"""Whether a stored model fits a setup, and which of its variables apply there."""

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.graph.errors import SURVEYS, antenna_groups
from hwsync.estimator.selfcal.variables import OWN_TERMS, RESPONSE_ORDERS, SIZES, Variables
from hwsync.model.array_model import ArrayModel
from hwsync.model.errors import InputError

_REMEDY = "Use the setup that it was made with, or make a new model with hwsync selfcal."
_SURVEYED = {
    "survey position": slice(0, 3),
    "survey orientation": slice(3, 12),
    "survey clock": slice(12, 13),
}
_BAND_MARGIN = 0.05  # of the band: how far its polynomials may be extrapolated


def boresight_field(scene: Scene, aperture: int) -> np.ndarray:
    """What tells one set of declared patterns from another, shape (element, 3)."""
    if (design := scene.designs[aperture]) and design.patterns:
        return design.patterns.field([[1.0, 0.0, 0.0]], [scene.carrier_hz])[0, 0]
    return np.zeros(scene.elements_m[aperture].shape, complex)


def antennas_of(scene: Scene, model: ArrayModel) -> list[str]:
    """Each aperture's design in the model. Raises InputError if the model is of other arrays."""
    _check_shapes(model)
    if not np.isclose(model.carrier_hz, scene.carrier_hz, 1e-9):
        raise InputError(
            f"The model is for a carrier of {model.carrier_hz / 1e9:.10g} GHz, and the setup has"
            f" {scene.carrier_hz / 1e9:.10g} GHz. {_REMEDY}"
        )
    antennas = []
    for number, (name, group) in enumerate(zip(scene.names, antenna_groups(scene), strict=True)):
        own = model.apertures.get(name)
        if own is None and not scene.designs[number]:
            group = f"unknown {name}"
        antennas.append(own.antenna if own else group)
        like = own or next((a for a in model.apertures.values() if a.antenna == group), None)
        if like is None:
            continue
        elements_m = scene.elements_m[number]
        if like.elements_m.shape != elements_m.shape or not np.allclose(
            like.elements_m, elements_m, 0, 1e-5
        ):
            raise InputError(f"The model has another array layout for {name}. {_REMEDY}")
        then, now = model.antennas[antennas[-1]].boresight_field, boresight_field(scene, number)
        if not np.allclose(then, now, 0, 1e-3):
            which = "other" if then.any() and now.any() else "its" if then.any() else "no"
            raise InputError(
                f"The model was learnt with {which} antenna patterns for {name}, unlike this"
                f" setup. {_REMEDY}"
            )
    if not set(antennas) & model.antennas.keys():
        raise InputError(
            f"The model is for the apertures {', '.join(model.apertures)}, and the setup has"
            f" none of them. {_REMEDY}"
        )
    return antennas


def applicable(scene: Scene, model: ArrayModel, antennas: list[str]) -> tuple[str, ...]:
    """The model's blocks that hold here. A survey's holds only while the setup gives that value."""

    def holds(cause: str, owner: str) -> bool:
        if cause.startswith("antenna"):
            return owner in antennas
        if owner not in scene.index or cause not in SURVEYS:
            return owner in scene.index
        number, part = scene.index[owner], _SURVEYED[cause]
        same = np.allclose(model.apertures[owner].survey[part], scene.given.values[number, part])
        return bool(same and scene.surveyed[number, SURVEYS[cause]].any())

    return tuple(name for name in model.variables if holds(*name.split("/", 1)))


def check_band(model: ArrayModel, frequencies_hz: np.ndarray) -> None:
    """Raise InputError for frequencies that the model was not learnt on."""
    low, high = model.band_hz
    margin_hz = _BAND_MARGIN * (high - low) + 1e-5 * model.carrier_hz
    if frequencies_hz.min() < low - margin_hz or frequencies_hz.max() > high + margin_hz:
        raise InputError(
            f"The model covers {low / 1e9:.6g} to {high / 1e9:.6g} GHz, and the channels reach from"
            f" {frequencies_hz.min() / 1e9:.6g} to {frequencies_hz.max() / 1e9:.6g} GHz. Make a"
            " model of that band with hwsync selfcal."
        )


def _check_shapes(model: ArrayModel) -> None:
    names = set(model.apertures)
    owners = {"antenna": set(model.antennas), "aperture": names, "survey": names}
    blocks = [name.partition("/") for name in model.variables]
    sound = all(cause in SIZES and owner in owners[cause.split()[0]] for cause, _, owner in blocks)
    size = len(Variables(model.variables)) if sound else -1
    arrays = [(model.mean, (size,)), (model.covariance, (size, size))]
    for own in model.apertures.values():
        sound &= own.antenna in model.antennas and own.chains.ndim == 3
        if sound:
            antenna, shape = model.antennas[own.antenna], (own.chains.shape[1], len(own.elements_m))
            arrays += [
                (own.chains, (2, *shape)),
                (own.responses, (OWN_TERMS, *shape)),
                (antenna.responses, (len(RESPONSE_ORDERS), *shape)),
                (antenna.boresight_field, (shape[1], 3)),
                (own.shifts_m, (shape[1], 3)),
                (own.survey, (13,)),
            ]
            optional = (own.mismatch, shape), (antenna.coupling, (*shape, shape[1]))
            arrays += [each for each in optional if each[0].size]
    if not sound or any(a.shape != shape or not np.isfinite(a).all() for a, shape in arrays):
        raise InputError(
            "The model's parts do not fit each other. Make it again with hwsync selfcal."
        )
