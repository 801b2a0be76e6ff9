"""The `[simulation]` table: the truth that only simulated radios and planning may read."""

from typing import Self

from pydantic import Field, NonNegativeInt, model_validator

from hwsync.model.schema import ClockOffset, Coordinates, Orientation, Table


class Room(Table):
    """A box whose six walls reflect, each scaling the amplitude by `reflection_factor`."""

    min_m: Coordinates
    max_m: Coordinates
    reflection_factor: float = Field(default=0.5, ge=0, le=1)
    reflections: int = Field(default=2, ge=0, le=6)

    @model_validator(mode="after")
    def _has_volume(self) -> Self:
        if any(low >= high for low, high in zip(self.min_m, self.max_m, strict=True)):
            raise ValueError("`min_m` must lie below `max_m` on every axis")
        return self


class Truth(Table):
    """An aperture's true state at time zero, how it changes, and the faults of its radio.

    A part of the state that is left out takes the value that the aperture declares.
    """

    position_m: Coordinates | None = None
    orientation_deg: Orientation | None = None
    clock_offset_s: ClockOffset | None = None
    phase_offset_rad: float | None = None
    velocity_m_per_s: Coordinates = (0.0, 0.0, 0.0)
    clock_drift_ppm: float = Field(default=0.0, ge=-100, le=100)
    cable_delay_s: float = Field(default=0.0, ge=0, le=1e-6)
    dead_elements: tuple[NonNegativeInt, ...] = ()
    mirrored_rx_channels: tuple[NonNegativeInt, ...] = ()
    mirrored_tx: bool = False


class Impairments(Table):
    """The flaws of every simulated radio. Each chain draws its own, uniformly within +-limit."""

    gain_db: float = Field(default=3.0, ge=0, le=20)
    phase_deg: float = Field(default=180.0, ge=0, le=180)
    delay_s: float = Field(default=2e-9, ge=0, le=1e-6)
    ripple_db: float = Field(default=0.0, ge=0, le=3)
    latency_s: float = Field(default=0.0, ge=0, le=1e-4)
    iq_image_db: float | None = Field(default=None, le=-10)
    dc_offset_db: float | None = Field(default=None, le=-10)
    linewidth_hz: float = Field(default=0.0, ge=0, le=1e6)
    adc_bits: int = Field(default=12, ge=4, le=16)


class Simulation(Table):
    """The simulated world. `blocked` lists pairs of apertures with no direct path either way."""

    seed: NonNegativeInt = 0
    snr_db: float = Field(default=10.0, ge=-100, le=200)
    room: Room | None = None
    blocked: tuple[tuple[str, str], ...] = ()
    impairments: Impairments = Impairments()
    truth: dict[str, Truth] = Field(default_factory=dict)
