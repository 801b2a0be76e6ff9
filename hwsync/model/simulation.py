"""The `[simulation]` table: the truth that only simulated radios and planning may read."""

from typing import Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from hwsync.model.antenna_table import Antenna
from hwsync.model.schema import ClockOffset, Coordinates, Orientation, Table


class Room(Table):
    """A box whose six walls reflect, each scaling the amplitude by `reflection_factor`."""

    min_m: Coordinates
    max_m: Coordinates
    reflection_factor: float = Field(default=0.5, ge=0, le=1)
    reflections: int = Field(default=2, ge=0, le=6)

    @property
    def centre_m(self) -> Coordinates:
        x, y, z = ((low + high) / 2 for low, high in zip(self.min_m, self.max_m, strict=True))
        return x, y, z

    @model_validator(mode="after")
    def _has_volume(self) -> Self:
        if any(low >= high for low, high in zip(self.min_m, self.max_m, strict=True)):
            raise ValueError("`min_m` must lie below `max_m` on every axis")
        return self


class TrueAntenna(Antenna):
    """A design, by default the aperture's own, and by how much each built element differs from it.

    Attributes:
        coupling_std: Of a stray coupling between neighbours, which falls with distance.
    """

    gain_std_db: float = Field(default=0.1, ge=0, le=6)
    phase_std_deg: float = Field(default=1.0, ge=0, le=180)
    place_std_wavelengths: float = Field(default=0.002, ge=0, le=1)
    coupling_std: float = Field(default=0.002, ge=0, le=0.3)


class Walk(Table):
    """Agents stand elsewhere in each of the first `snapshots`, or in all.

    Attributes:
        apertures: Those that walk; by default all without a position_m.
        turn_deg: Limits of the yaw, pitch and roll away from facing the others.
    """

    snapshots: PositiveInt | None = None
    apertures: tuple[str, ...] | None = None
    turn_deg: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (30.0, 20.0, 20.0)
    min_distance_m: float = Field(default=1.2, gt=0)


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
    antenna: TrueAntenna | None = None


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
    """The simulated world.

    Attributes:
        blocked: Pairs of apertures with no direct path either way.
        neighbours: For planning a sparse network: each aperture is linked, both ways, with this
            many nearest ones. By default every pair is, as it always is between simulated radios.
    """

    seed: NonNegativeInt = 0
    snr_db: float = Field(default=10.0, ge=-100, le=200)
    room: Room | None = None
    blocked: tuple[tuple[str, str], ...] = ()
    neighbours: PositiveInt | None = None
    impairments: Impairments = Impairments()
    antenna: TrueAntenna | None = None
    walk: Walk | None = None
    truth: dict[str, Truth] = Field(default_factory=dict)

    def antenna_of(self, name: str) -> TrueAntenna | None:
        """An aperture's own true antenna, or else that of all."""
        return (self.truth[name].antenna if name in self.truth else None) or self.antenna
