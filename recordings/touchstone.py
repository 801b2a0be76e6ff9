"""Touchstone files of versions 1, 2.0 and 2.1, as single-ended S-parameters."""

import logging
import re
from pathlib import Path

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import read_text
from hwsync.model.limits import MAX_TEXT_BYTES
from hwsync.recordings.output import PathName, expanded
from hwsync.recordings.touchstone_text import Fault, Listing, parse

_log = logging.getLogger(__name__)

_SUFFIX = re.compile(r"\.(?:ts|[sghyz](\d+)p)", re.IGNORECASE)
# For each port, +1 if the parameters give its voltage and -1 if they give its current.
_VOLTAGE_OUT = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}


def is_touchstone(path: PathName) -> bool:
    """Whether the name ends as a Touchstone file's must: it gives version 1 its port count."""
    return _SUFFIX.fullmatch(Path(path).suffix) is not None


def read_touchstone(path: PathName) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies in Hz, shape (frequency,), and S-parameters, (frequency, port, port).

    Entry [:, i, j] is the wave out of port i + 1 for a wave into port j + 1. Y, Z, G, H and
    mixed-mode parameters are converted, at the file's reference resistances.
    """
    suffix = _SUFFIX.fullmatch(Path(path).suffix)
    try:
        listing = parse(read_text(expanded(path), MAX_TEXT_BYTES), suffix[1] if suffix else None)
        with np.errstate(all="ignore"):
            frequencies_hz, s = listing.rows[:, 0] * listing.unit_hz, _scattering(listing)
        kept = _rising(frequencies_hz)
    except Fault as fault:
        raise InputError(f"{path} {fault}") from None
    if repeated := len(frequencies_hz) - len(kept):
        _log.warning("%s repeats %d of its frequencies; using the first of each.", path, repeated)
    return frequencies_hz[kept], s[kept]


def _rising(frequencies_hz: np.ndarray) -> np.ndarray:
    """The rows in rising order. A sweep may fall, and its segments may overlap."""
    if not np.all(np.isfinite(frequencies_hz) & (frequencies_hz >= 0)):
        raise Fault("has a frequency that is negative or not finite. Export it again.")
    kept = np.unique(frequencies_hz, return_index=True)[1]
    if 2 * len(kept) <= len(frequencies_hz):
        raise Fault(
            f"has {len(frequencies_hz):,} points at only {len(kept):,} frequencies, so it holds "
            "several sweeps or a sweep over time. Export each frequency sweep to a file of its own."
        )
    return kept


def _scattering(listing: Listing) -> np.ndarray:
    matrices, ohms = _matrices(listing), np.array(listing.reference_ohms)
    modes = _mode_matrix(listing.mode_order, ohms) if listing.mode_order else None
    if modes is not None:
        # A pair is referred to 2 R in differential mode, and to R / 2 in common mode.
        scale = [{"d": 2, "c": 0.5, "s": 1}[mode[0]] for mode in listing.mode_order]
        ohms = ohms[np.abs(modes).argmax(axis=1)] * scale
    if listing.parameter != "s":
        matrices = _from_immittance(matrices, listing, ohms)
    return matrices if modes is None else modes.T @ matrices @ modes


def _matrices(listing: Listing) -> np.ndarray:
    """The parameters as they are listed, shape (frequency, port, port)."""
    first, second = listing.rows[:, 1::2], listing.rows[:, 2::2]
    if listing.format == "ri":
        values = np.ascontiguousarray(listing.rows[:, 1:]).view(complex)
    else:
        magnitudes = 10 ** (first / 20) if listing.format == "db" else first
        values = magnitudes * np.exp(1j * second * np.pi / 180)
    ports = listing.ports
    if listing.matrix_format != "full":
        triangle = np.tril_indices if listing.matrix_format == "lower" else np.triu_indices
        rows, columns = triangle(ports)
        matrices = np.zeros((len(values), ports, ports), complex)
        matrices[:, rows, columns] = matrices[:, columns, rows] = values
        return matrices
    matrices = values.reshape(-1, ports, ports)
    if ports != 2 or listing.two_port_order == "12_21":
        return matrices
    if listing.two_port_order is None and not np.array_equal(values[:, 1], values[:, 2]):
        raise Fault(
            "does not say whether S21 or S12 comes first. "
            "Add the line [Two-Port Data Order] 21_12, or 12_21."
        )
    return matrices.swapaxes(1, 2)


def _from_immittance(matrices: np.ndarray, listing: Listing, ohms: np.ndarray) -> np.ndarray:
    """S = D (m + 1)^-1 (m - 1), with D = diag(`_VOLTAGE_OUT`).

    m relates voltages over sqrt(R) to currents times sqrt(R). Version 1 lists m itself, and
    version 2 lists ohms and siemens.
    """
    name, signs = listing.parameter.upper(), _VOLTAGE_OUT[listing.parameter]
    if len(signs) == 2 and (listing.ports != 2 or listing.mode_order):
        raise Fault(f"has {name}-parameters, which need two single-ended ports. Export S instead.")
    unequal = listing.normalized and np.any(ohms != ohms[0])
    if unequal or not np.all((ohms.real > 0) & (ohms.imag == 0)):
        raise Fault(
            f"has {name}-parameters without one positive reference resistance. Export S instead."
        )
    sign, unit = np.resize(signs, listing.ports), np.eye(listing.ports)
    if not listing.normalized:
        scale = ohms.real ** (-sign / 2)
        matrices = scale[:, None] * matrices * scale
    try:
        return sign[:, None] * np.linalg.solve(matrices + unit, matrices - unit)
    except np.linalg.LinAlgError:
        raise Fault(f"has {name}-parameters that have no S-parameters. Export S instead.") from None


def _mode_matrix(order: list[str], ohms: np.ndarray) -> np.ndarray:
    """The waves of the modes from those of the ports: (a_p -+ a_q) / sqrt(2) for Dp,q and Cp,q."""
    ports = len(ohms)
    fault = Fault(
        f"has a [Mixed-Mode Order] that does not fit its {ports} ports: each is either single "
        "(S1) or in a pair of equal references with both modes (D1,2 C1,2). Export it single-ended."
    )
    if len(order) != ports:
        raise fault
    matrix = np.zeros((ports, ports))
    for row, mode in zip(matrix, order, strict=True):
        if not re.fullmatch(r"s\d{1,4}|[dc]\d{1,4},\d{1,4}", mode):
            raise fault
        members = [int(number) - 1 for number in mode[1:].split(",")]
        if not 0 <= min(members) <= max(members) < ports or len(set(ohms[members])) > 1:
            raise fault
        row[members] = {"s": [1], "d": [0.5**0.5, -(0.5**0.5)], "c": [0.5**0.5] * 2}[mode[0]]
    if not np.allclose(matrix @ matrix.T, np.eye(ports)):
        raise fault
    return matrix
