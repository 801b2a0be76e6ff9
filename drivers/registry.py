"""Finding drivers, and users' functions, by name."""

from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from hwsync.drivers.radio import Radio
from hwsync.model.errors import DeviceError, InputError

GROUP = "hwsync.drivers"
_BUILT_IN = {
    "sim": "hwsync.drivers.sim.radio:SimRadio",
    "iio": "hwsync.drivers.iio:IioRadio",
    "soapy": "hwsync.drivers.soapy:SoapyRadio",
}


def driver_class(name: str) -> type[Radio]:
    """A built-in driver, or one that a package offers in the entry-point group `GROUP`."""
    if name in _BUILT_IN:
        entry = EntryPoint(name, _BUILT_IN[name], GROUP)
    else:
        offered = entry_points(group=GROUP)
        if name not in offered.names:
            known = ", ".join([*_BUILT_IN, *sorted(offered.names)])
            raise InputError(f'There is no driver "{name}". The installed drivers are: {known}.')
        entry = offered[name]
    try:
        driver = entry.load()
    except (ImportError, AttributeError) as error:
        raise DeviceError(f'The driver "{name}" does not load: {error}. Reinstall it.') from error
    if not (isinstance(driver, type) and issubclass(driver, Radio)):
        raise DeviceError(f'The driver "{name}" is not a subclass of hwsync.drivers.Radio.')
    return driver


def load_function(target: str, key: str) -> Callable[..., None]:
    """The user's "module:function" from the setup's `key`. Its failures become `DeviceError`."""
    try:
        function = EntryPoint(key, target, GROUP).load()
    except Exception as error:
        raise InputError(
            f'{key}: cannot import "{target}" ({error}). '
            "Install its module, or put its folder on PYTHONPATH."
        ) from error

    def guarded(*arguments: Any) -> None:
        try:
            function(*arguments)
        except Exception as error:
            raise DeviceError(f'{key}: "{target}" failed: {error!r}') from error

    return guarded
