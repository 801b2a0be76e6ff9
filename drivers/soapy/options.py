"""The `options` table of a soapy radio."""

from typing import Self

from pydantic import Field, NonNegativeInt, field_validator, model_validator

from hwsync.model.schema import Table

# These say what kind of radio is meant and how to run it, but not which one.
_NOT_IDENTIFYING = {"driver", "type", "product", "master_clock_rate", "clock_source", "time_source"}
_NOT_IDENTIFYING |= {"num_recv_frames", "num_send_frames", "recv_buff_size", "send_buff_size"}
_NOT_IDENTIFYING |= {"recv_frame_size", "send_frame_size", "second_addr", "use_dpdk"}


def parse_address(address: str) -> dict[str, str]:
    """SoapySDR's device or stream arguments, from "key=value,key=value"."""
    pairs = (pair.partition("=") for pair in address.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if value.strip()}


class SoapyOptions(Table):
    """docs/radios.md describes each key."""

    address: str
    channels: tuple[NonNegativeInt, ...] | None = None
    rx_gain_db: float | None = None
    tx_gain_db: float | None = None
    rx_antenna: str | None = None
    tx_antenna: str | None = None
    clock_source: str | None = None
    time_source: str | None = None
    gpio_bank: str | None = None
    switch_mask: int = Field(0, ge=0, lt=2**32)
    trigger_mask: int = Field(0, ge=0, lt=2**32)
    timestamps: bool | None = None
    stream_args: str = ""
    buffer_samples: int | None = Field(None, ge=2**13)
    lead_s: float = Field(0.05, gt=0, le=10)
    lead_in_samples: int = Field(64, ge=0, le=2**22)
    timeout_s: float = Field(1.0, ge=0.01, le=600)

    @field_validator("address")
    @classmethod
    def _names_one_device(cls, address: str) -> str:
        arguments = parse_address(address)
        if "driver" not in arguments or not arguments.keys() - _NOT_IDENTIFYING:
            raise ValueError(
                'name the module and one device, as "driver=uhd,addr=HOST" or '
                '"driver=lime,serial=NUMBER"'
            )
        return address

    @model_validator(mode="after")
    def _pins_are_complete(self) -> Self:
        if (self.gpio_bank is None) == bool(self.switch_mask | self.trigger_mask):
            raise ValueError("give gpio_bank together with switch_mask or trigger_mask")
        if self.switch_mask & self.trigger_mask:
            raise ValueError("switch_mask and trigger_mask must not share a pin")
        return self
