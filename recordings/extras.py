"""The libraries that only some file formats and the notebook forms need."""

import importlib
from types import ModuleType

from hwsync.model.errors import HwsyncError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module of one of hwsync's extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = "sigmf" if extra == "sigmf" else module
        raise HwsyncError(
            f"This needs {package}, which did not load ({error}). "
            f"Install it with `pip install {package}`, or install hwsync with its {extra} extra."
        ) from error
