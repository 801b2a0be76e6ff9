"""Touchstone files, parsed by scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import read_text
from hwsync.model.limits import MAX_BINS, MAX_ELEMENTS, MAX_TEXT_BYTES
from hwsync.recordings.extras import import_extra
from hwsync.recordings.output import PathName

_SUFFIX = re.compile(r"\.(?:ts|[sghyz](\d+)p)", re.IGNORECASE)


def is_touchstone(path: PathName) -> bool:
    """Whether the name ends as a Touchstone file's must: it gives version 1 its port count."""
    return _SUFFIX.fullmatch(Path(path).suffix) is not None


def read_touchstone(path: PathName) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, shape (frequency,), and S-parameters, shape (frequency, port, port).

    Entry [:, i, j] is the wave out of port i + 1 for a wave into port j + 1.
    """
    # Not skrf.Network, which first tries to unpickle the file.
    parser = import_extra("skrf.io.touchstone", "touchstone").Touchstone
    text = read_text(path, MAX_TEXT_BYTES)
    _check_port_count(path, text)
    stream = io.StringIO(text)
    stream.name = Path(path).name
    try:
        with warnings.catch_warnings(action="ignore"):
            sweep = parser(stream)
        if not 1 <= len(sweep.f) <= MAX_BINS:
            raise ValueError(f"it has {len(sweep.f):,} frequencies; the limit is 1 to {MAX_BINS:,}")
        if sweep.frequency_nb not in (None, len(sweep.f)):
            raise ValueError(f"it has {len(sweep.f)} of its {sweep.frequency_nb} frequencies")
        if sweep.s_flat.shape[1] < sweep.rank * (sweep.rank + 1) // 2:
            raise ValueError("its lines have too few numbers for its ports")
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        remedy = "Export it again, and keep the port count in its name, as in .s4p."
        if re.search(r"float: '[-+]?\d+,\d", str(error)):
            remedy = "Export it with decimal points, not commas."
        raise InputError(
            f"{path} is truncated or not a Touchstone file ({ascii(str(error))[1:-1][:200]}). "
            + remedy
        ) from error
    return sweep.f, sweep.s


def _check_port_count(path: PathName, text: str) -> None:
    """The parser allocates by the count that the file claims."""
    suffix = _SUFFIX.fullmatch(Path(path).suffix)
    claims = re.findall(r"\[number of ports\]\s*([\d_+]+)", text, re.IGNORECASE)
    for count in filter(None, [*claims, suffix and suffix[1]]):
        if not (count.isdecimal() and len(count) < 9 and 1 <= int(count) <= MAX_ELEMENTS):
            raise InputError(f"{path} claims {count[:20]} ports; the limit is 1 to {MAX_ELEMENTS}.")
        if int(count) ** 2 > len(text):
            raise InputError(f"{path} is too short for {count} ports. Export it again.")
