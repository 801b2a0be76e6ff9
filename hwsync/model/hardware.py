"""The setup's tables for radios and pilots. `import` and `estimate` need none of them."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from hwsync.model.schema import Coordinates, Orientation, SetupPath, Table

FunctionName = Annotated[str, Field(pattern=r"^[\w.]+:\w+$")]
"""A user's function, as "package.module:function"."""


class Pilots(Table):
    """What the apertures send, and the bins on which the channel is kept."""

    bandwidth_hz: float = Field(default=500e6, ge=1e3, le=1e11)
    bins: int = Field(default=10, ge=1, le=4096)
    sample_rate_hz: float | None = Field(default=None, ge=1e3, le=1e12)
    sub_bands: int = Field(default=1, ge=1, le=256)
    delay_spread_s: float = Field(default=50e-9, ge=0, le=1e-3)
    repeats: int = Field(default=1, ge=1, le=4096)

    def frequencies_hz(self, carrier_hz: float) -> np.ndarray:
        """Absolute radio frequencies of the bins, from band edge to band edge, shape (bin,)."""
        if self.bins == 1:
            return np.array([carrier_hz])
        return carrier_hz + np.linspace(-0.5, 0.5, self.bins) * self.bandwidth_hz


class CaptureSetup(Table):
    """How the exchange of pilots is run."""

    interval_s: float = Field(default=0.05, gt=0, le=86_400)
    common_frequency_reference: bool = False
    search_s: float = Field(default=2e-3, gt=0, le=1)
    guard_s: float = Field(default=0.5e-6, ge=0, le=1)
    retries: int = Field(default=2, ge=0, le=100)
    reconnect_s: float = Field(default=600.0, ge=0)


class SurveyedPose(Table):
    """Where an aperture stands while an over-the-air reference is measured."""

    position_m: Coordinates
    orientation_deg: Orientation


class ReferenceSetup(Table):
    """The known channel through which the radios' chains are measured.

    `kind` defaults to "cable" on simulated radios and to "none" on hardware.
    """

    kind: Literal["cable", "air", "none"] | None = None
    shared_clock: bool = True
    repeats: int = Field(default=1, ge=1, le=4096)
    connect: FunctionName | None = None
    cables: dict[str, SetupPath] = Field(default_factory=dict)
    poses: dict[str, SurveyedPose] = Field(default_factory=dict)
    max_age_s: PositiveFloat = 3600.0


class Switch(Table):
    """RF switches between a radio's channels and more elements.

    `elements[state][channel]` is the element that a channel reaches in a state.
    """

    elements: tuple[tuple[NonNegativeInt, ...], ...] = Field(min_length=1)
    gpio: tuple[NonNegativeInt, ...] | None = None
    function: FunctionName | None = None
    settle_s: float = Field(default=10e-6, ge=0, le=10)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if len({len(state) for state in self.elements}) != 1 or not self.elements[0]:
            raise ValueError("every state in `elements` must list one element for each channel")
        if self.gpio is not None and self.function is not None:
            raise ValueError("give `gpio` or `function`, not both")
        if self.gpio is not None and len(self.gpio) != len(self.elements):
            raise ValueError(f"`gpio` needs one value for each of the {len(self.elements)} states")
        return self


class Mixer(Table):
    """A frequency converter between radio and antennas. "lower" mirrors the spectrum."""

    lo_hz: PositiveFloat
    sideband: Literal["upper", "lower"] = "upper"

    @property
    def sign(self) -> int:
        """The antennas see `lo_hz + sign * radio frequency`."""
        return 1 if self.sideband == "upper" else -1


class RadioSetup(Table):
    """The radio behind one aperture. Its driver checks `options`."""

    driver: str
    options: dict[str, Any] = Field(default_factory=dict)
    switch: Switch | None = None
    mixer: Mixer | None = None
    reference_channel: bool = False
    fires_trigger: bool = False
