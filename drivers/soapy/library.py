"""Importing SoapySDR, which is not on PyPI, from the system into any virtual environment."""

import contextlib
import ctypes
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from hwsync.model.errors import DeviceError

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

# Where a build from source and Debian's python3-soapysdr put the bindings.
SYSTEM_FOLDERS = (
    Path(f"/usr/local/lib/python{_PYTHON}/site-packages"),
    Path(f"/usr/local/lib/python{_PYTHON}/dist-packages"),
    Path("/usr/lib/python3/dist-packages"),
)


def load() -> ModuleType:
    """The `SoapySDR` module: the environment's own if it has one, else the system's."""
    try:
        if importlib.util.find_spec("SoapySDR") is not None:
            return importlib.import_module("SoapySDR")
        folder = _system_folder()
        # Only these two are loaded: with the folder on sys.path, every other system package
        # would leak into the environment too.
        _import_from(folder, "_SoapySDR")
        return _import_from(folder, "SoapySDR")
    except ImportError as error:
        raise DeviceError(
            f"SoapySDR is installed but does not load ({error}). "
            "Run: sudo apt-get install --reinstall python3-soapysdr"
        ) from error


def describe() -> str:
    """The library's version and where its bindings came from."""
    soapy = load()
    return f"SoapySDR {soapy.getLibVersion()} from {Path(str(soapy.__file__)).parent}"


def uhd_version(driver: str) -> str | None:
    """The version of the UHD that the loaded module for `driver` is linked to, if it is."""
    soapy = load()
    for path in soapy.listModules():
        if driver in soapy.getLoaderResult(path).keys():  # noqa: SIM118 - not a dict
            # Through the module, since the system may hold several copies of UHD.
            with contextlib.suppress(OSError, AttributeError):
                text = ctypes.create_string_buffer(256)
                ctypes.CDLL(path).uhd_get_version_string(text, ctypes.c_size_t(len(text) - 1))
                return text.value.decode(errors="replace")
    return None


def _system_folder() -> Path:
    folders = [folder for folder in SYSTEM_FOLDERS if (folder / "SoapySDR.py").is_file()]
    for folder in folders:
        if importlib.machinery.PathFinder.find_spec("_SoapySDR", [str(folder)]):
            return folder
    if folders:
        raise DeviceError(
            f"SoapySDR in {folders[0]} was built for another Python than this one ({_PYTHON}). "
            "Install hwsync into an environment made with: /usr/bin/python3 -m venv"
        )
    raise DeviceError(
        "The soapy driver needs SoapySDR, which is not on PyPI. Run: sudo apt-get install "
        "--no-install-recommends python3-soapysdr, and add the module for your radio, "
        "such as soapysdr-module-uhd."
    )


def _import_from(folder: Path, name: str) -> ModuleType:
    spec = importlib.machinery.PathFinder.find_spec(name, [str(folder)])
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules[name] = module
    return module
