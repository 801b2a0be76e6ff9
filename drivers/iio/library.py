"""Importing pyadi-iio, and saying which of its three layers is at fault when that fails."""

import ctypes
import ctypes.util
import importlib
import importlib.metadata
from types import ModuleType

from hwsync.model.errors import DeviceError

_INSTALL_BINDINGS = "pip install pyadi-iio pylibiio==0.25"


def load() -> ModuleType:
    """The `adi` package, on a pylibiio that matches the system's libiio."""
    try:
        return importlib.import_module("adi")
    except ModuleNotFoundError as error:
        raise DeviceError(
            f"The iio driver needs pyadi-iio and pylibiio ({error}). Run: {_INSTALL_BINDINGS}"
        ) from error
    # pylibiio loads the C library on import: a mismatch is a missing file or a missing symbol.
    except (OSError, AttributeError, TypeError) as error:
        raise DeviceError(_explain(error)) from error


def describe() -> str:
    """The versions of all three layers."""
    adi = load()
    major, minor, _ = importlib.import_module("iio").version
    return f"pyadi-iio {adi.__version__}, pylibiio {_bindings_version()}, libiio {major}.{minor}"


def _explain(error: Exception) -> str:
    path = ctypes.util.find_library("iio")
    if path is None:
        return (
            "The iio driver needs the C library libiio, which is not installed. "
            "Run: sudo apt-get install libiio0"
        )
    try:
        # The 1.x series dropped this function.
        series = "0" if hasattr(ctypes.CDLL(path), "iio_create_context_from_uri") else "1"
    except OSError as load_error:
        return f"The C library {path} does not load ({load_error}). Reinstall libiio."
    bindings = _bindings_version()
    if bindings.partition(".")[0] == series:
        return (
            f"pylibiio {bindings} does not load on {path} ({error}). "
            "Install the pylibiio of the same version as the system's libiio."
        )
    wanted = "pylibiio==0.25" if series == "0" else "'pylibiio>=1'"
    return (
        f"pylibiio {bindings} does not match this system's libiio {series}.x ({path}). "
        f"Run: pip install {wanted}"
    )


def _bindings_version() -> str:
    try:
        return importlib.metadata.version("pylibiio")
    except importlib.metadata.PackageNotFoundError:
        return "(of unknown version)"
