"""Position, orientation and clock offset of distributed antenna arrays.

The names in `__all__` are the public API, with those of `hwsync.drivers` for driver plug-ins.
Everything else is private. Each name loads on first use, so that the command line starts quickly.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import TYPE_CHECKING

from hwsync._version import __version__ as __version__

if TYPE_CHECKING:
    from hwsync.api.beamform import beamform
    from hwsync.api.bound import bound
    from hwsync.api.calibrate import calibrate, solve_calibration
    from hwsync.api.capture import capture
    from hwsync.api.datasets import open_dataset
    from hwsync.api.doctor import doctor
    from hwsync.api.estimate import estimate
    from hwsync.api.estimates import Estimates, load_results
    from hwsync.api.evaluate import evaluate
    from hwsync.api.export import export
    from hwsync.api.figures import figures
    from hwsync.api.import_ import import_channels, import_sigmf
    from hwsync.api.info import FileInfo, info
    from hwsync.api.init import init
    from hwsync.api.recover import Recovery, recover
    from hwsync.api.report import write_report
    from hwsync.api.run import run
    from hwsync.api.selfcal import selfcal
    from hwsync.api.setups import change_setup, save_setup
    from hwsync.api.streaming import Estimator
    from hwsync.drivers.doctor import Check
    from hwsync.model.array_model import ArrayModel
    from hwsync.model.beam import Beam
    from hwsync.model.chains import Calibration
    from hwsync.model.errors import DeviceError, HwsyncError, InputError, StorageError
    from hwsync.model.planning import Accuracy, Bound
    from hwsync.model.results import (
        Alternative,
        ApertureEstimate,
        Belief,
        Iteration,
        LinkFit,
        SnapshotEstimate,
    )
    from hwsync.model.setup import Setup
    from hwsync.recordings.antenna_files import load_setup

_PARENT = Path(__file__).parents[1]


class _CheckoutFinder:
    """Python started in a checkout must find the folders that pyproject.toml maps into hwsync."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, folder = name.partition(".")
        if package == __name__ and folder in ("calibration", "drivers", "estimator", "recordings"):
            return PathFinder.find_spec(name, [str(_PARENT)])
        return None


if (_PARENT / "pyproject.toml").is_file() and not (Path(__file__).parent / "drivers").is_dir():
    sys.meta_path.insert(0, _CheckoutFinder)

_MODULES = {
    "api.beamform": ("beamform",),
    "api.bound": ("bound",),
    "api.calibrate": ("calibrate", "solve_calibration"),
    "api.capture": ("capture",),
    "api.datasets": ("open_dataset",),
    "api.doctor": ("doctor",),
    "api.estimate": ("estimate",),
    "api.estimates": ("Estimates", "load_results"),
    "api.evaluate": ("evaluate",),
    "api.export": ("export",),
    "api.figures": ("figures",),
    "api.import_": ("import_channels", "import_sigmf"),
    "api.info": ("FileInfo", "info"),
    "api.init": ("init",),
    "api.recover": ("Recovery", "recover"),
    "api.report": ("write_report",),
    "api.run": ("run",),
    "api.selfcal": ("selfcal",),
    "api.setups": ("change_setup", "save_setup"),
    "api.streaming": ("Estimator",),
    "drivers.doctor": ("Check",),
    "model.array_model": ("ArrayModel",),
    "model.beam": ("Beam",),
    "model.chains": ("Calibration",),
    "model.errors": ("DeviceError", "HwsyncError", "InputError", "StorageError"),
    "model.planning": ("Accuracy", "Bound"),
    "model.results": (
        "Alternative",
        "ApertureEstimate",
        "Belief",
        "Iteration",
        "LinkFit",
        "SnapshotEstimate",
    ),
    "model.setup": ("Setup",),
    "recordings.antenna_files": ("load_setup",),
}

__all__ = [
    "Accuracy",
    "Alternative",
    "ApertureEstimate",
    "ArrayModel",
    "Beam",
    "Belief",
    "Bound",
    "Calibration",
    "Check",
    "DeviceError",
    "Estimates",
    "Estimator",
    "FileInfo",
    "HwsyncError",
    "InputError",
    "Iteration",
    "LinkFit",
    "Recovery",
    "Setup",
    "SnapshotEstimate",
    "StorageError",
    "beamform",
    "bound",
    "calibrate",
    "capture",
    "change_setup",
    "doctor",
    "estimate",
    "evaluate",
    "export",
    "figures",
    "import_channels",
    "import_sigmf",
    "info",
    "init",
    "load_results",
    "load_setup",
    "open_dataset",
    "recover",
    "run",
    "save_setup",
    "selfcal",
    "solve_calibration",
    "write_report",
]

if not TYPE_CHECKING:  # to a type checker, __getattr__ would make every misspelt name valid

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                found = getattr(importlib.import_module(f"hwsync.{module}"), name)
                if not isinstance(found, type):
                    from hwsync.api.boundary import for_python

                    found = for_python(found)
                    found.__module__ = __name__  # where pickle looks for it
                return globals().setdefault(name, found)
        raise AttributeError(f"module 'hwsync' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
