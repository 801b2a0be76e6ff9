"""The setup: the apertures, what is known of each, and bounds on the rest."""

import itertools
import unicodedata
from collections.abc import Callable, Iterable
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from hwsync.model import limits
from hwsync.model.antenna import AntennaDesign
from hwsync.model.antenna_table import Antenna
from hwsync.model.geometry import SPEED_OF_LIGHT, rectangular_elements
from hwsync.model.hardware import CaptureSetup, Pilots, RadioSetup, ReferenceSetup
from hwsync.model.schema import ClockOffset, Coordinates, Orientation, Table, closest, suggest
from hwsync.model.simulation import Simulation

Count = Annotated[int, Field(ge=1)]
Offset = Annotated[float, Field(ge=-limits.MAX_ELEMENT_OFFSET_M, le=limits.MAX_ELEMENT_OFFSET_M)]
# Each standard deviation of a survey, and the value that it belongs to.
SURVEY_KEYS = {
    "position_std_m": "position_m",
    "orientation_std_deg": "orientation_deg",
    "clock_offset_std_s": "clock_offset_s",
}


class ArrayLayout(Table):
    """A rectangular grid, or element positions in the array's local frame."""

    columns: Count | None = None
    rows: Count | None = None
    spacing_wavelengths: Annotated[float, Field(ge=1e-3, le=1e4)] | None = None
    elements_m: tuple[tuple[Offset, Offset, Offset], ...] | None = None

    @property
    def element_count(self) -> int:
        """How many antennas the array has."""
        if self.elements_m is not None:
            return len(self.elements_m)
        return (self.columns or 0) * (self.rows or 0)

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        grid = ("columns", "rows", "spacing_wavelengths")
        missing = [key for key in grid if getattr(self, key) is None]
        forms = "Give columns, rows and spacing_wavelengths, or elements_m alone."
        if self.elements_m is not None and len(missing) < len(grid):
            raise ValueError(f"mixes the two forms of an array. {forms}")
        if self.elements_m is None and missing:
            raise ValueError(f"lacks {missing[0]}. {forms}")
        if not 1 <= self.element_count <= limits.MAX_ELEMENTS:
            raise ValueError(
                f"has {self.element_count:,} elements; the limit is 1 to {limits.MAX_ELEMENTS:,}."
            )
        return self


class Prior(Table):
    """Bounds on the unknowns. Equal bounds fix a coordinate; a missing bound is open."""

    position_min_m: Coordinates | None = None
    position_max_m: Coordinates | None = None
    clock_offset_min_s: ClockOffset | None = None
    clock_offset_max_s: ClockOffset | None = None

    def crossed(self) -> str | None:
        """Which lower bound lies above its upper one, if any does."""
        if self.position_min_m and self.position_max_m:
            for axis, low, high in zip(
                "xyz", self.position_min_m, self.position_max_m, strict=True
            ):
                if low > high:
                    return f"position_min_m lies above position_max_m in {axis} ({low} > {high})"
        earliest, latest = self.clock_offset_min_s, self.clock_offset_max_s
        if earliest is not None and latest is not None and earliest > latest:
            return f"clock_offset_min_s lies above clock_offset_max_s ({earliest} > {latest})"
        return None


class Aperture(Table):
    """One antenna array. Each quantity is known if given and estimated if not.

    Attributes:
        position_std_m, orientation_std_deg, clock_offset_std_s: How good the given value is, as a
            standard deviation on each axis.
        level: Pitch and roll are zero.
        calibrated: False if each transmit and receive chain may have any gain, phase and delay.
        antenna: The name of its design among the setup's `antennas`.
    """

    array: ArrayLayout
    pattern: Literal["front", "isotropic"] = "front"
    position_m: Coordinates | None = None
    orientation_deg: Orientation | None = None
    clock_offset_s: ClockOffset | None = None
    phase_offset_rad: float | None = None
    position_std_m: Annotated[float, Field(ge=0, le=limits.MAX_DISTANCE_M)] | None = None
    orientation_std_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    clock_offset_std_s: Annotated[float, Field(ge=0, le=limits.MAX_CLOCK_OFFSET_S)] | None = None
    level: bool = False
    calibrated: bool = True
    antenna: str | None = None
    prior: Prior = Prior()
    radio: RadioSetup | None = None

    @model_validator(mode="after")
    def _check_survey(self) -> Self:
        for spread, value in SURVEY_KEYS.items():
            if getattr(self, spread) is not None and getattr(self, value) is None:
                raise ValueError(
                    f"has {spread} without {value}. Give {value} too, or leave {spread} out."
                )
        if self.level and self.orientation_deg and any(self.orientation_deg[1:]):
            raise ValueError(
                "is level, yet its orientation_deg has a pitch or a roll. "
                "Set both to 0, or leave level out."
            )
        return self


class Setup(Table):
    """A whole setup file."""

    carrier_hz: float
    apertures: dict[str, Aperture]
    antennas: dict[str, Antenna] = Field(default_factory=dict)
    prior: Prior = Prior()
    pilots: Pilots = Pilots()
    capture: CaptureSetup = CaptureSetup()
    reference: ReferenceSetup = ReferenceSetup()
    simulation: Simulation | None = None

    def element_count(self, name: str) -> int:
        """How many antennas an aperture has."""
        return self.apertures[name].array.element_count

    def elements_m(self, name: str) -> np.ndarray:
        """Local positions of an aperture's elements, shape (element, 3)."""
        array = self.apertures[name].array
        if array.elements_m is not None:
            return np.array(array.elements_m, dtype=float)
        assert array.columns and array.rows and array.spacing_wavelengths  # noqa: PT018
        spacing_m = array.spacing_wavelengths * SPEED_OF_LIGHT / self.carrier_hz
        return rectangular_elements(array.columns, array.rows, spacing_m)

    def prior_of(self, name: str) -> Prior:
        """The shared prior, overridden key by key by the aperture's own."""
        own = {key: value for key, value in self.apertures[name].prior if value is not None}
        return self.prior.model_copy(update=own) if own else self.prior

    def antenna_design(self, name: str) -> AntennaDesign | None:
        """An aperture's design, or None if it names none. It reads no file, and is cached."""
        design = self.apertures[name].antenna
        if design is None:
            return None
        return self.antennas[design].design(design, self.elements_m(name), self.carrier_hz)

    def with_antennas(self, change: Callable[[str, Antenna, list[str]], Antenna]) -> Self:
        """A copy with `change`(key, table, apertures that use it) for each antenna table."""
        antennas = {
            design: change(f"antennas.{design}", table, self._apertures_of(design))
            for design, table in self.antennas.items()
        }
        simulation = self.simulation
        if simulation:
            truth = dict(simulation.truth)
            for name, each in truth.items():
                if each.antenna:
                    own = change(f"simulation.truth.{name}.antenna", each.antenna, [name])
                    truth[name] = each.model_copy(update={"antenna": own})
            shared = simulation.antenna and change(
                "simulation.antenna", simulation.antenna, self._sharing_true_antenna()
            )
            simulation = simulation.model_copy(update={"antenna": shared, "truth": truth})
        return self.model_copy(update={"antennas": antennas, "simulation": simulation})

    def _sharing_true_antenna(self) -> list[str]:
        truth = self.simulation.truth if self.simulation else {}
        return [name for name in self.apertures if not (name in truth and truth[name].antenna)]

    def _apertures_of(self, design: str) -> list[str]:
        return [name for name, each in self.apertures.items() if each.antenna == design]

    @field_validator("carrier_hz")
    @classmethod
    def _check_carrier(cls, carrier_hz: float) -> float:
        if 0 < carrier_hz < limits.MIN_FREQUENCY_HZ:
            unit, power = ("GHz", 9) if carrier_hz < 400 else ("MHz", 6)
            raise ValueError(
                f"is {carrier_hz:.10g}, which looks like {unit}. "
                f"Give it in Hz: {carrier_hz:.10g}e{power}."
            )
        if not limits.MIN_FREQUENCY_HZ <= carrier_hz <= limits.MAX_FREQUENCY_HZ:
            raise ValueError(f"is {carrier_hz:g}. Give it in Hz, from 1 MHz to 10 THz.")
        return carrier_hz

    @field_validator("apertures")
    @classmethod
    def _check_names(cls, apertures: dict[str, Aperture]) -> dict[str, Aperture]:
        if not 1 <= len(apertures) <= limits.MAX_APERTURES:
            raise ValueError(
                f"has {len(apertures):,} entries; the limit is 1 to {limits.MAX_APERTURES:,}. "
                "Each [apertures.NAME] table makes one."
            )
        seen = set()
        for name in apertures:
            if not name.strip() or "\0" in name or len(name) > limits.MAX_NAME_CHARACTERS:
                raise ValueError(
                    f"has the name {name[: limits.MAX_NAME_CHARACTERS]!r}. A name needs 1 to "
                    f"{limits.MAX_NAME_CHARACTERS} characters, not all blank and none of them NUL."
                )
            if (composed := unicodedata.normalize("NFC", name)) in seen:
                raise ValueError(f"has two names that both read {name}. Rename one.")
            seen.add(composed)
        return apertures

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        if fault := self.prior.crossed():
            raise ValueError(f"in [prior], {fault}. Swap them.")
        for name in self.apertures:
            if fault := self.prior_of(name).crossed():
                raise ValueError(f"in the prior of {name}, {fault}. Correct one of them.")
        simulation = self.simulation or Simulation()
        mentions: dict[str, Iterable[str]] = {
            "reference.cables": self.reference.cables,
            "reference.poses": self.reference.poses,
            "simulation.truth": simulation.truth,
            "simulation.blocked": itertools.chain(*simulation.blocked),
            "simulation.walk.apertures": (simulation.walk and simulation.walk.apertures) or (),
        }
        for key, names in mentions.items():
            for name in names:
                if name not in self.apertures:
                    remedy = suggest(name, self.apertures)
                    raise ValueError(f"{key} names the unknown aperture {name}. {remedy}")
        return self

    @model_validator(mode="after")
    def _check_antennas(self) -> Self:
        for name, aperture in self.apertures.items():
            if (design := aperture.antenna) is not None and design not in self.antennas:
                near = closest(design, self.antennas)
                raise ValueError(
                    f"apertures.{name}.antenna names the unknown design {design}. "
                    + (f"Did you mean {near}?" if near else f"Add [antennas.{design}], even empty.")
                )
        for design in self.antennas:
            self._require_alike(f"antennas.{design}", self._apertures_of(design))
        if self.simulation and self.simulation.antenna and self.simulation.antenna.names_files:
            self._require_alike("simulation.antenna", self._sharing_true_antenna())
        return self

    def _require_alike(self, key: str, names: list[str]) -> None:
        layouts = [self.elements_m(name) for name in names]
        tolerance_m = 0.05 * SPEED_OF_LIGHT / self.carrier_hz
        for name, layout in zip(names[1:], layouts[1:], strict=True):
            if layout.shape != layouts[0].shape or np.abs(layout - layouts[0]).max() > tolerance_m:
                raise ValueError(
                    f"{names[0]} and {name} share [{key}], but their arrays differ. "
                    "Give each layout its own antenna."
                )
