"""Far-field files: NumPy .npz, HFSS .ffd with its eep.txt, and CST .ffs."""

import glob
import re
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import read_text
from hwsync.model.limits import MAX_SETUP_BYTES, MAX_TEXT_BYTES
from hwsync.recordings.npz import open_npz
from hwsync.recordings.stored_array import Scratch

_NPZ_AXES = ("frequencies_hz", "theta_deg", "phi_deg")
_MAX_NPZ_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class FarField:
    """One element's pattern as its file gives it, for a time dependence exp(+j omega t).

    Attributes:
        frequencies_hz: None if the file names none.
        values: E_theta and E_phi, shape (theta, phi, frequency, 2).
        files_from_grid: The axes to which the angles refer, as columns in the files' frame.
        origin_m: The point of the files' frame to which the phase refers.
        element_m: Where the element stands in the files' frame, if an element map says so.
    """

    path: Path
    frequencies_hz: np.ndarray | None
    theta_deg: np.ndarray
    phi_deg: np.ndarray
    values: np.ndarray
    files_from_grid: np.ndarray = field(default_factory=lambda: np.eye(3))
    origin_m: np.ndarray = field(default_factory=lambda: np.zeros(3))
    element_m: np.ndarray | None = None


def read_patterns(names: Sequence[str]) -> list[FarField]:
    """All patterns in these files. With * or ?, a name stands for its matches in numeric order."""
    readers = {".npz": _read_npz, ".ffd": _read_ffd, ".ffs": _read_ffs, ".txt": _read_element_map}
    patterns = []
    for path in (path for name in names for path in _matches(name)):
        if (reader := readers.get(path.suffix.lower())) is None:
            raise InputError(
                f"{path} is not a pattern file. Give .npz, HFSS .ffd or eep.txt, or CST .ffs."
            )
        patterns += reader(path)
    for each in patterns:
        parts = (each.values, each.theta_deg, each.phi_deg, each.files_from_grid, each.origin_m)
        if not all(np.isfinite(part).all() for part in parts):
            raise InputError(f"{each.path} holds NaN or infinite numbers. Export it again.")
        if not each.values.any():
            raise InputError(
                f"{each.path} has a pattern that is zero everywhere. Excite its port, and export "
                "it again."
            )
    return patterns


def _matches(name: str) -> list[Path]:
    if Path(name).exists() or not re.search(r"[*?]", name):
        return [Path(name)]
    found = glob.glob(name.replace("[", "[[]"))  # noqa: PTH207  (CST puts brackets in names)
    if not found:
        raise InputError(f"No file matches {name}. Check the name and the folder.")
    found.sort(key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), each))
    return [Path(each) for each in found]


def _read_npz(path: Path) -> list[FarField]:
    arrays = {}
    scratch = Scratch(Path(tempfile.gettempdir()))
    with closing(scratch), open_npz(path, scratch) as stored:
        for key in (*_NPZ_AXES, "e_theta", "e_phi"):
            if key not in stored:
                raise InputError(
                    f"{path} lacks {key}. Patterns need {', '.join(_NPZ_AXES)}, e_theta and e_phi."
                )
            each, kinds = stored[key], "iuf" if key in _NPZ_AXES else "iufc"
            if each.dtype.kind not in kinds or not 0 < np.prod(each.shape) <= _MAX_NPZ_VALUES:
                raise InputError(
                    f"{key} in {path} must hold 1 to {_MAX_NPZ_VALUES:,} "
                    f"{'real ' * (key in _NPZ_AXES)}numbers."
                )
            arrays[key] = np.array(each.read(0, slice(0, each.shape[0])))
    frequencies_hz, theta_deg, phi_deg = (arrays[key].astype(float).ravel() for key in _NPZ_AXES)
    e_theta, e_phi = arrays["e_theta"], arrays["e_phi"]
    elements = e_theta.shape[1] if e_theta.ndim == 4 else "element"
    expected = (len(frequencies_hz), elements, len(theta_deg), len(phi_deg))
    if not e_theta.shape == e_phi.shape == expected:
        raise InputError(
            f"In {path}, e_theta has the shape {e_theta.shape} and e_phi {e_phi.shape}. Both need "
            f"the axes (frequency, element, theta, phi), here {expected}."
        )
    values = np.stack([e_theta, e_phi], axis=-1).transpose(1, 2, 3, 0, 4)
    return [FarField(path, frequencies_hz, theta_deg, phi_deg, each) for each in values]


def _read_ffd(path: Path) -> list[FarField]:
    """Start, stop and count of theta and of phi; then rows of 4 numbers, with phi the faster."""
    text = read_text(path, MAX_TEXT_BYTES).lower().replace(",", " ").replace(";", " ")
    try:
        head, *blocks = text.split("frequency")
        head, _, claimed = head.partition("frequencies")
        numbers = _numbers(head)
        if len(numbers) < 6:
            raise ValueError("it does not begin with the ranges of theta and phi")
        thetas, phis = _count(numbers[2]), _count(numbers[5])
        tables = [_numbers(block) for block in blocks] or [np.append(0, numbers[6:])]
        if claimed and _count(float(claimed)) != len(blocks):
            raise ValueError(f"it has {len(blocks)} of its {claimed.strip()} frequencies")
        for table in tables:
            if len(table) != 1 + 4 * thetas * phis:
                raise ValueError(f"it has {len(table) // 4:,} rows for {thetas} x {phis} angles")
    except ValueError as error:
        raise _malformed(path, "an HFSS far field", error) from None
    values = np.stack([each[1:].view(complex).reshape(thetas, phis, 2) for each in tables], axis=2)
    return [
        FarField(
            path,
            np.array([table[0] for table in tables]) if blocks else None,
            np.linspace(numbers[0], numbers[1], thetas),
            np.linspace(numbers[3], numbers[4], phis),
            values.astype(np.complex64),
        )
    ]


def _read_element_map(path: Path) -> list[FarField]:
    """A heading, then for each element its source, its .ffd without the suffix, and x, y, z."""
    rows = [line.split() for line in read_text(path, MAX_SETUP_BYTES).splitlines() if line.strip()]
    try:
        if len(rows) < 2 or min(map(len, rows)) < 5:
            raise ValueError("it lacks the columns source, file name, X, Y and Z")
        places_m = np.array([row[-3:] for row in rows[1:]], float)
        if not np.isfinite(places_m).all():
            raise ValueError("a position is not finite")
    except ValueError as error:
        raise _malformed(path, "an HFSS element map", error) from None
    files = [path.parent / (row[-4].removesuffix(".ffd") + ".ffd") for row in rows[1:]]
    return [replace(_read_ffd(f)[0], element_m=at) for f, at in zip(files, places_m, strict=True)]


def _read_ffs(path: Path) -> list[FarField]:
    """Version 3: a frame, three powers and the frequency of each block, then the blocks."""
    text = re.sub(r"//.*", "", read_text(path, MAX_TEXT_BYTES)).replace(",", " ")
    try:
        start = text.split(maxsplit=2)
        if len(start) < 3 or start[1].lower() != "farfield":
            raise ValueError('its version is not followed by the data type "Farfield"')
        numbers = _numbers(start[2])
        bins = _count(numbers[0])
        if len(numbers) < 12 + 4 * bins:
            raise ValueError("its header is cut short")
        origin_m, z, x = numbers[1:10].reshape(3, 3)
        axes = np.stack([x, np.cross(z, x), z], axis=1)
        if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
            raise ValueError("its zAxis and xAxis are not unit vectors at a right angle")
        header, rest = numbers[10 : 10 + 4 * bins].reshape(bins, 4), numbers[10 + 4 * bins :]
        phis, thetas = _count(rest[0]), _count(rest[1])
        if len(rest) != bins * (2 + 6 * phis * thetas):
            raise ValueError(
                f"it has {len(rest) // 6:,} rows for {bins} x {phis} x {thetas} frequencies and "
                "angles"
            )
        blocks = rest.reshape(bins, -1)[:, 2:].reshape(bins, -1, 6)
        in_order = [block[np.lexsort((block[:, 0], block[:, 1]))] for block in blocks]
        rows = np.array(in_order).reshape(bins, thetas, phis, 6)
        phi_deg, theta_deg = rows[0, 0, :, 0], rows[0, :, 0, 1]
        if not (np.allclose(rows[..., 0], phi_deg) and np.allclose(rows[..., 1].mT, theta_deg)):
            raise ValueError("its angles do not form one grid")
    except ValueError as error:
        raise _malformed(path, "a CST farfield source", error) from None
    values = rows[..., 2:].copy().view(complex).transpose(1, 2, 0, 3).astype(np.complex64)
    return [FarField(path, header[:, 3].copy(), theta_deg, phi_deg, values, axes, origin_m.copy())]


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


def _count(number: float) -> int:
    if not (number >= 1 and float(number).is_integer()):
        raise ValueError(f"it has {number:g} where a count belongs")
    return int(number)


def _malformed(path: Path, kind: str, error: ValueError) -> InputError:
    reason = ascii(str(error))[1:-1].replace("\\'", "'")[:200]
    return InputError(f"{path} is truncated or not {kind} ({reason}). Export it again.")
