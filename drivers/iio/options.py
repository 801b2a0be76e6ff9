"""The `options` table of an iio radio."""

import re
from typing import Literal, Self

from pydantic import Field, NonNegativeInt, field_validator, model_validator

from hwsync.model.schema import Table

# libiio searches the network or the USB bus when the part after the colon is empty.
_EXPLICIT_ADDRESS = re.compile(r"ip:[\w\[][!-~]*|usb:\d+\.\d+(\.\d+)?|local:", re.ASCII)


class IioOptions(Table):
    """docs/radios.md describes each key."""

    address: str
    model: Literal["ad9081", "ad9081_mc", "ad9361", "pluto"]
    channels: tuple[NonNegativeInt, ...] | None = None
    rx_gain_db: float | None = None
    tx_gain_db: float | None = None
    triggered: bool | None = None
    reference_hz: float | None = Field(None, ge=5e6, le=320e6)
    buffer_samples: int | None = Field(None, ge=2**13)
    lead_s: float = Field(0.5, gt=0, le=10)
    lead_in_samples: int = Field(1024, ge=0, le=2**22)
    timeout_s: float = Field(5.0, ge=0.01, le=600)

    @property
    def is_mxfe(self) -> bool:
        return self.model.startswith("ad9081")

    @field_validator("address")
    @classmethod
    def _names_one_device(cls, address: str) -> str:
        if not _EXPLICIT_ADDRESS.fullmatch(address):
            raise ValueError('name one device, as "ip:HOST", "usb:BUS.DEVICE.PORT" or "local:"')
        return address

    @model_validator(mode="after")
    def _suits_the_model(self) -> Self:
        if self.is_mxfe and self.rx_gain_db is not None:
            raise ValueError("an AD9081 has no receive gain; remove rx_gain_db")
        if self.is_mxfe and self.reference_hz is not None:
            raise ValueError("the device tree fixes an AD9081's reference; remove reference_hz")
        if self.triggered and not self.is_mxfe:
            raise ValueError(f"model {self.model} has no triggered start; remove triggered")
        return self
