"""Position, orientation and clock offset of distributed antenna arrays.

The names in `__all__` are the public API, with those of `hwsync.drivers` for driver plug-ins.
Everything else is private. Each name loads on first use, so that the command line starts quickly.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from hwsync._version import __version__ as __version__

if TYPE_CHECKING:
    from hwsync.api.beamform import beamform
    from hwsync.api.bound import bound
    from hwsync.api.calibrate import calibrate, solve_calibration
    from hwsync.api.capture import capture
    from hwsync.api.doctor import doctor
    from hwsync.api.estimate import estimate
    from hwsync.api.evaluate import evaluate
    from hwsync.api.export import export
    from hwsync.api.import_ import import_channels, import_sigmf
    from hwsync.api.info import FileInfo, info
    from hwsync.api.init import init
    from hwsync.api.report import write_report
    from hwsync.api.run import run
    from hwsync.drivers.doctor import Check
    from hwsync.model.beam import Beam
    from hwsync.model.errors import DeviceError, HwsyncError, InputError, StorageError
    from hwsync.model.planning import Accuracy, Bound
    from hwsync.model.results import ApertureEstimate, SnapshotEstimate
    from hwsync.model.setup import Setup
    from hwsync.model.setup_file import load_setup

# Python started in a checkout finds this folder before any installed copy, and must then find
# drivers/ and the other mapped folders beside it.
_PARENT = Path(__file__).parents[1]
if (_PARENT / "pyproject.toml").is_file() and not (Path(__file__).parent / "drivers").is_dir():
    __path__.append(str(_PARENT))

_MODULES = {
    "api.beamform": ("beamform",),
    "api.bound": ("bound",),
    "api.calibrate": ("calibrate", "solve_calibration"),
    "api.capture": ("capture",),
    "api.doctor": ("doctor",),
    "api.estimate": ("estimate",),
    "api.evaluate": ("evaluate",),
    "api.export": ("export",),
    "api.import_": ("import_channels", "import_sigmf"),
    "api.info": ("FileInfo", "info"),
    "api.init": ("init",),
    "api.report": ("write_report",),
    "api.run": ("run",),
    "drivers.doctor": ("Check",),
    "model.beam": ("Beam",),
    "model.errors": ("DeviceError", "HwsyncError", "InputError", "StorageError"),
    "model.planning": ("Accuracy", "Bound"),
    "model.results": ("ApertureEstimate", "SnapshotEstimate"),
    "model.setup": ("Setup",),
    "model.setup_file": ("load_setup",),
}

__all__ = [
    "Accuracy",
    "ApertureEstimate",
    "Beam",
    "Bound",
    "Check",
    "DeviceError",
    "FileInfo",
    "HwsyncError",
    "InputError",
    "Setup",
    "SnapshotEstimate",
    "StorageError",
    "beamform",
    "bound",
    "calibrate",
    "capture",
    "doctor",
    "estimate",
    "evaluate",
    "export",
    "import_channels",
    "import_sigmf",
    "info",
    "init",
    "load_setup",
    "run",
    "solve_calibration",
    "write_report",
]

if not TYPE_CHECKING:  # to a type checker, __getattr__ would make every misspelt name valid

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"hwsync.{module}"), name)
        raise AttributeError(f"module 'hwsync' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
