"""What `doctor` found, as one JSON file from which someone without the radios can work."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np

from hwsync._version import __version__
from hwsync.drivers.doctor import Checkup
from hwsync.model.raw import FULL_SCALE
from hwsync.recordings.output import PathName, safe_output

_PACKAGES = ("numpy", "scipy", "h5py", "numba", "pyadi-iio", "pylibiio")
_SAMPLES = 1024


def write_bug_report(
    path: PathName, checkup: Checkup, force: bool, inputs: Sequence[PathName]
) -> None:
    """Samples are [channel][sample][I, Q], in counts of which 32768 are full scale."""
    versions = {
        "hwsync": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
    }
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    report = {
        "versions": versions,
        "checks": [dataclasses.asdict(check) for check in checkup.checks],
        "setup": checkup.setup.model_dump(mode="json", exclude_none=True),
        "devices": checkup.devices,
    }
    with safe_output(path, force=force, inputs=inputs) as temporary:
        temporary.write_text(json.dumps(report, default=_plain) + "\n", encoding="ascii")


def _plain(value: Any) -> Any:
    if not (isinstance(value, np.ndarray) and value.ndim == 2):
        return str(value)
    short = np.nan_to_num(value[:, :_SAMPLES])
    return np.rint(FULL_SCALE * np.stack([short.real, short.imag], axis=-1)).astype(int).tolist()
