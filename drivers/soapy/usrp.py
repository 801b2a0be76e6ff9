"""What holds for USRPs alone, among the devices that SoapySDR opens."""

import re
from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.radio import RadioRequest
from hwsync.drivers.soapy.options import parse_address
from hwsync.model.errors import DeviceError, InputError

LEAST_UHD = (4, 1)  # the first to know the X410
RATE_REMEDY = "A USRP's rates divide its master clock: add master_clock_rate=HZ to `address`."
_B200_MAX_CLOCK_HZ = 61.44e6  # shared by the channels in use


def is_usrp(device: Any) -> bool:
    return "mboard_id" in device.getHardwareInfo().keys()  # noqa: SIM118 - not a dict


def check_version(version: str | None, label: str) -> None:
    """Refuse a UHD that is too old. One that does not tell its version is let through."""
    numbers = re.match(r"\D*(\d+)\.(\d+)", version or "")
    if numbers and tuple(map(int, numbers.groups())) < LEAST_UHD:
        raise DeviceError(
            f"{label} is driven by UHD {version}. Install UHD {LEAST_UHD[0]}.{LEAST_UHD[1]} or "
            "later, and a SoapyUHD that was built on it."
        )


def fix_master_clock(device: Any, request: RadioRequest, label: str) -> None:
    """Give a B2xx the fastest master clock that suits the rate, unless its address names one.

    Left to itself it lists only the rates of its present clock, and picks another when a stream
    opens, which makes its time jump.
    """
    if device.getDriverKey() != "b200":
        return
    if "master_clock_rate" in parse_address(request.options.address):
        return
    most_hz, master_hz = _B200_MAX_CLOCK_HZ / request.channels, request.sample_rate_hz
    if master_hz > most_hz:
        raise InputError(
            f"{label} samples {request.channels} channel(s) at up to "
            f"{readback.megahertz(most_hz)}. {readback.SAMPLE_RATE.remedy}"
        )
    while 2 * master_hz <= most_hz:
        master_hz *= 2
    device.setMasterClockRate(master_hz)


def gpio_bank(device: Any, bank: str) -> str:
    """With several daughterboards, UHD lists the front panel's bank once for each slot."""
    offered = device.listGPIOBanks()
    return f"{bank}A" if bank not in offered and f"{bank}A" in offered else bank
