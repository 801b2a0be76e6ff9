"""Importing pyadi-iio, and saying which of its three layers is at fault when that fails."""

import contextlib
import ctypes
import ctypes.util
import importlib
import importlib.metadata
from collections.abc import Iterator
from types import ModuleType

from hwsync.model.errors import DeviceError

_INSTALL_BINDINGS = "pip install pyadi-iio pylibiio==0.25"
_INSTALL_LIBRARY = "sudo apt-get install libiio0"
_SERIES_0 = "libiio.so.0"


def load() -> ModuleType:
    """The `adi` package, on libiio 0.x. Series 1 has another buffer API, and is refused."""
    bindings = _bindings_version()
    if bindings[0] in "123456789":
        raise DeviceError(
            f"pylibiio {bindings} does not match the libiio 0.x that hwsync needs, which can be "
            f"installed beside 1.x. Run: {_INSTALL_LIBRARY} && {_INSTALL_BINDINGS}"
        )
    try:
        with _preferring_series_0():
            return importlib.import_module("adi")
    except ModuleNotFoundError as error:
        raise DeviceError(
            f"The iio driver needs pyadi-iio and pylibiio ({error}). Run: {_INSTALL_BINDINGS}"
        ) from error
    # pylibiio loads the C library on import: a mismatch is a missing file or a missing symbol.
    except (OSError, AttributeError, TypeError) as error:
        found = ctypes.util.find_library("iio")
        problem = f"but pylibiio {bindings} does not load on {found} ({error})"
        raise DeviceError(
            f"The iio driver needs the C library libiio 0.x, "
            f"{problem if found else 'which is not installed'}. Run: {_INSTALL_LIBRARY}"
        ) from error


def describe() -> str:
    """The versions of all three layers."""
    adi = load()
    major, minor, _ = importlib.import_module("iio").version
    return f"pyadi-iio {adi.__version__}, pylibiio {_bindings_version()}, libiio {major}.{minor}"


@contextlib.contextmanager
def _preferring_series_0() -> Iterator[None]:
    """pylibiio takes the newest libiio that it finds, even one that it cannot use."""
    find = ctypes.util.find_library

    def find_series_0(name: str) -> str | None:
        if name == "iio":
            with contextlib.suppress(OSError):
                ctypes.CDLL(_SERIES_0)
                return _SERIES_0
        return find(name)

    ctypes.util.find_library = find_series_0
    try:
        yield
    finally:
        ctypes.util.find_library = find


def _bindings_version() -> str:
    try:
        return importlib.metadata.version("pylibiio")
    except importlib.metadata.PackageNotFoundError:
        return "(of unknown version)"
