"""Loading a setup together with the antenna files that it names."""

import logging
from collections.abc import Collection
from os import PathLike

import numpy as np

from hwsync.model import setup_file
from hwsync.model.antenna_table import MAX_PACKED_NUMBERS, Antenna, AntennaData, Packed
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.setup import Setup
from hwsync.model.sphere import truncated, unit_vectors
from hwsync.recordings.pattern_files import FarField, read_patterns
from hwsync.recordings.pattern_grid import PatternGrid
from hwsync.recordings.touchstone import read_touchstone

log = logging.getLogger(__name__)

_LOST_POWER = 1e-7  # in the harmonics that are dropped
_CARRIER_REACH = 1.2  # how far beyond a file's frequencies the carrier may lie, as a factor


def load_setup(path: str | PathLike[str]) -> Setup:
    """Read and check a setup file. Raises InputError, naming the key and the remedy."""
    return load_setup_among(path, ())


def load_setup_among(path: str | PathLike[str], link_names: Collection[str]) -> Setup:
    """`load_setup`, where `link_names` from another file settle a legacy code page."""
    return with_antenna_data(setup_file.load_setup_among(path, link_names), str(path))


def with_antenna_data(setup: Setup, source: str = "The setup") -> Setup:
    """The setup with the contents of its antennas' files, where it does not hold them yet."""

    def filled(key: str, antenna: Antenna, apertures: list[str]) -> Antenna:
        if antenna.data or not antenna.names_files or not apertures:
            return antenna
        try:
            data = read_antenna(antenna, setup.elements_m(apertures[0]), setup.carrier_hz)
        except InputError as error:
            raise InputError(f"{source}: {key}: {error}") from None
        return antenna.model_copy(update={"data": data})

    return setup.with_antennas(filled)


def read_antenna(antenna: Antenna, elements_m: np.ndarray, carrier_hz: float) -> AntennaData:
    """What an antenna's files hold, for an array with these elements, shape (element, 3)."""
    count, data = len(elements_m), {}
    if antenna.ports and len(antenna.ports) != count:
        raise InputError(f"ports has {len(antenna.ports)} entries for {count} elements.")
    order = np.array(antenna.ports) - 1 if antenna.ports else np.arange(count)
    if antenna.patterns:
        patterns = read_patterns(antenna.patterns)
        if len(patterns) > 1:
            _check_count("There are {} patterns", len(patterns), antenna, count)
            if not antenna.ports and all(each.element_m is not None for each in patterns):
                order = _order_by_place(patterns, elements_m @ antenna.files_from_local.T)
            patterns = [patterns[index] for index in order]
        data = _harmonics(antenna, patterns, elements_m, carrier_hz)
    if antenna.s_parameters:
        frequencies_hz, matrices = read_touchstone(antenna.s_parameters)
        if not np.isfinite(matrices).all():
            raise InputError(f"{antenna.s_parameters} holds NaN or infinity. Export it again.")
        _check_count("s_parameters has {} ports", matrices.shape[1], antenna, count)
        rising = _rising(antenna.s_parameters, frequencies_hz, carrier_hz)
        matrices = matrices[np.ix_(rising, order, order)]
        data["s_parameters"] = _packed(antenna.s_parameters, frequencies_hz[rising], matrices)
    return AntennaData(**data)


def _harmonics(
    antenna: Antenna, patterns: list[FarField], elements_m: np.ndarray, carrier_hz: float
) -> dict:
    first = patterns[0]
    grid = PatternGrid(patterns)
    frequencies_hz = (
        np.array([carrier_hz]) if first.frequencies_hz is None else first.frequencies_hz
    )
    rising = _rising(first.path, frequencies_hz, carrier_hz)
    wavenumbers = 2 * np.pi * frequencies_hz[rising] / SPEED_OF_LIGHT
    local_from_grid = antenna.files_from_local.T @ first.files_from_grid
    directions = unit_vectors(grid.theta_rad, grid.phi_rad)[0] @ local_from_grid.T

    # Where each element lies, seen from the point to which its phase refers.
    alone = len(patterns) < len(elements_m)
    origins_m = np.array([each.origin_m for each in patterns]) - (antenna.origin_m or np.zeros(3))
    from_origin_m = (0 if alone else elements_m) - origins_m @ antenna.files_from_local
    offsets_m = {"origin": from_origin_m, "element": np.zeros_like(from_origin_m)}
    reference = antenna.phase_reference or ("origin" if first.element_m is None else "element")

    harmonics, sampled = [], []
    middle = np.abs(frequencies_hz[rising] - carrier_hz).argmin()
    some = np.s_[:: len(grid.theta_rad) // 36 + 1, :: len(grid.phi_rad) // 72 + 1]
    for each, offset_m in zip(patterns, offsets_m[reference], strict=True):
        fields = grid.cartesian(each)[:, :, rising] @ local_from_grid.T
        sampled.append(fields[some][:, :, middle] * np.sqrt(grid.areas[some])[..., None])
        geometric = np.exp(1j * (directions @ offset_m)[..., None] * wavenumbers)
        harmonics.append(grid.fit(fields / geometric[..., None]))
    if not antenna.boresight and first.path.suffix.lower() != ".npz":
        _check_boresight(np.array(sampled), directions[some])
    if len(patterns) > 1:
        steering = wavenumbers[middle] * directions[some]
        likeness = {k: _likeness(np.array(sampled), steering, at) for k, at in offsets_m.items()}
        _check_phases(antenna, first, reference, likeness)

    kept = truncated(np.stack(harmonics, axis=2), _LOST_POWER)
    kept /= np.sqrt(np.sum(np.abs(kept) ** 2) / (len(patterns) * len(rising)))
    return {
        "harmonics": _packed(first.path, frequencies_hz[rising], kept),
        "grid_from_local": local_from_grid.T.tolist(),
    }


def _check_count(subject: str, given: int, antenna: Antenna, elements: int) -> None:
    if antenna.ports and max(antenna.ports) > given:
        raise InputError(f"{subject.format(given)}, and ports names number {max(antenna.ports)}.")
    if not antenna.ports and given != elements:
        raise InputError(
            f"{subject.format(given)} for {elements} elements. Give one for each element, or "
            "choose among them with ports."
        )


def _rising(path: object, frequencies_hz: np.ndarray, carrier_hz: float) -> np.ndarray:
    """The order of a file's frequencies, which must suit the carrier."""
    order = np.argsort(frequencies_hz)
    low, high = frequencies_hz[order[[0, -1]]]
    if not (low > 0 and np.isfinite(high) and (np.diff(frequencies_hz[order]) > 0).all()):
        raise InputError(f"The frequencies in {path} must be positive, finite and all different.")
    if not low / _CARRIER_REACH <= carrier_hz <= high * _CARRIER_REACH:
        raise InputError(
            f"{path} covers {low:.6g} to {high:.6g} Hz, far from the carrier of {carrier_hz:.6g} "
            "Hz. Export it for the band in use, with frequencies in Hz."
        )
    return order


def _packed(path: object, frequencies_hz: np.ndarray, values: np.ndarray) -> Packed:
    if values.size > MAX_PACKED_NUMBERS:
        raise InputError(
            f"{path} needs {values.size:,} numbers, and the limit is {MAX_PACKED_NUMBERS:,}. "
            "Export fewer frequencies."
        )
    return Packed.of(frequencies_hz, values)


def _order_by_place(patterns: list[FarField], elements_m: np.ndarray) -> np.ndarray:
    """For each element, the pattern that an element map puts in its place, up to a shift."""
    places_m = np.array([each.element_m for each in patterns])
    places_m += elements_m.mean(axis=0) - places_m.mean(axis=0)
    apart_m = np.linalg.norm(elements_m[:, None] - places_m, axis=-1)
    in_order = np.arange(len(patterns))
    # Two polarisations share a place, so the map's own order wins a tie.
    order = np.where(apart_m.diagonal() <= apart_m.min(axis=1), in_order, apart_m.argmin(axis=1))
    misfit_m = apart_m[in_order, order].max()
    if len(set(order)) < len(order) or misfit_m > 0.02 * np.ptp(elements_m, axis=0).max():
        raise InputError(
            f"The positions in the element map miss the array's by up to {1e3 * misfit_m:.3g} mm. "
            'Set boresight and up to the files\' axes, such as "+z" and "+y", or give ports.'
        )
    return order


def _check_boresight(fields: np.ndarray, directions: np.ndarray) -> None:
    power = (np.abs(fields) ** 2).sum(axis=(0, 3))
    centroid = np.tensordot(power, directions, 2) / power.sum()
    axis = np.abs(centroid).argmax()
    seen = f"{'+' if centroid[axis] > 0 else '-'}{'xyz'[axis]}"
    if abs(centroid[axis]) > 0.15 and seen != "+x":
        raise InputError(
            f"The patterns radiate along {seen}, and an array looks along its +x. Set "
            f'boresight = "{seen}" and up to the files\' axes, or boresight = "+x" if it is meant.'
        )


def _likeness(fields: np.ndarray, steering: np.ndarray, offsets_m: np.ndarray) -> float:
    """The mean correlation of different elements' patterns, once geometry is taken out."""
    bare = fields * np.exp(-1j * np.moveaxis(steering @ offsets_m.T, -1, 0))[..., None]
    bare = bare.reshape(len(fields), -1)
    bare /= np.linalg.norm(bare, axis=1, keepdims=True) + 1e-300
    return float(np.abs(bare @ bare.conj().T)[np.triu_indices(len(fields), 1)].mean())


def _check_phases(
    antenna: Antenna, first: FarField, reference: str, likeness: dict[str, float]
) -> None:
    other = "origin" if reference == "element" else "element"
    if likeness[other] > max(1.5 * likeness[reference], 0.4):
        doubt = (
            f"The phases in {first.path} seem to refer to "
            f"{'one origin' if other == 'origin' else 'each element'}. "
            f'Set phase_reference = "{other}"'
        )
        if antenna.phase_reference is None:
            raise InputError(f'{doubt}, or "{reference}" if that is meant.')
        log.warning("%s.", doubt)
    elif likeness[reference] < 0.4:
        log.warning(
            "The phases in %s do not follow the elements' positions. Unless the elements differ, "
            "check boresight, up, ports, and that the fields go as exp(+j omega t).",
            first.path,
        )
