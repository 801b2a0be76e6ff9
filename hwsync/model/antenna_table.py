"""The `[antennas.NAME]` table, and the packed form in which its files travel inside a setup."""

import base64
import math
import zlib
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from hwsync.model.antenna import AntennaDesign, Patterns, SParameters
from hwsync.model.errors import InputError
from hwsync.model.schema import Coordinates, Degrees, SetupPath, Table, Vector

MAX_PACKED_NUMBERS = 2**24
_ROUNDING = 3e-4  # RMS, relative to the values
Axis = Literal["+x", "-x", "+y", "-y", "+z", "-z"]


class Packed(Table):
    """Complex values as multiples of `step`: little-endian int32 by byte plane, zlib, base64."""

    frequencies_hz: tuple[PositiveFloat, ...] = Field(min_length=1, repr=False)
    shape: tuple[PositiveInt, ...]
    step: PositiveFloat
    text: str = Field(repr=False)

    @classmethod
    def of(cls, frequencies_hz: np.ndarray, values: np.ndarray) -> Self:
        parts = np.ascontiguousarray(values, complex).view(float).ravel()
        step = _ROUNDING * math.sqrt(12 * np.mean(parts**2)) or 1.0
        counts = np.rint(parts / step).astype(np.int32)
        unsigned = ((counts << 1) ^ (counts >> 31)).astype("<i4")  # 0, -1, 1 ... as 0, 1, 2 ...
        planes = unsigned.view(np.uint8).reshape(-1, 4).T.tobytes()
        text = base64.b64encode(zlib.compress(planes)).decode()
        return cls(frequencies_hz=tuple(frequencies_hz), shape=values.shape, step=step, text=text)

    def values(self) -> np.ndarray:
        """Raises ValueError or zlib.error if the text is damaged."""
        planes = zlib.decompressobj().decompress(
            base64.b64decode(self.text), 8 * math.prod(self.shape)
        )
        unsigned = np.frombuffer(planes, np.uint8).reshape(4, -1).T.copy().view("<i4").ravel()
        counts = (unsigned >> 1) ^ -(unsigned & 1)
        return (counts * self.step).view(complex).reshape(self.shape)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.prod(self.shape) > MAX_PACKED_NUMBERS or (np.diff(self.frequencies_hz) <= 0).any():
            raise ValueError("is damaged. Name the antenna's files in a setup file again")
        return self


class AntennaData(Table):
    """What an antenna's files held, in the array's frame and element order."""

    harmonics: Packed | None = None
    grid_from_local: tuple[Vector, Vector, Vector] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    s_parameters: Packed | None = None


class Antenna(Table):
    """An array's design.

    Attributes:
        boresight, up: The files' axes that are the array's +x and +z.
        phase_reference: Whether the patterns' phases refer to one origin or each to its element.
        origin_m: Where the array's origin lies in the files' frame.
        ports: For each element, the number from 1 of its pattern and its Touchstone port.
        feed_phase_deg: The electrical length from a port of `s_parameters` to its element.
        data: Filled from the files when a setup file is loaded; recordings carry it along.
    """

    patterns: tuple[SetupPath, ...] | None = Field(default=None, min_length=1)
    s_parameters: SetupPath | None = None
    boresight: Axis | None = None
    up: Axis | None = None
    phase_reference: Literal["origin", "element"] | None = None
    origin_m: Coordinates | None = None
    ports: tuple[PositiveInt, ...] | None = None
    feed_phase_deg: Degrees | None = None
    data: AntennaData | None = None

    @property
    def names_files(self) -> bool:
        return bool(self.patterns or self.s_parameters)

    @property
    def files_from_local(self) -> np.ndarray:
        """The array's x, y and z as columns, in the files' frame."""
        boresight = self.boresight or "+x"
        up = self.up or ("+y" if boresight[1] == "z" else "+z")
        x, z = (float(f"{axis[0]}1") * np.eye(3)["xyz".index(axis[1])] for axis in (boresight, up))
        return np.stack([x, np.cross(z, x), z], axis=1)

    def design(self, name: str, elements: int) -> AntennaDesign:
        """The table as arrays. Equal arguments give the same object."""
        if self.names_files and self.data is None:
            raise InputError(
                f"The files of the antenna {name} have not been read. "
                "Load the setup with hwsync.load_setup."
            )
        try:
            return _design(name, elements, self.data or _NO_DATA, self.feed_phase_deg or 0.0)
        except (ValueError, zlib.error) as error:
            raise InputError(
                f"The stored data of the antenna {name} are damaged or of another array ({error}). "
                "Give a setup file that names its files."
            ) from None

    @field_validator("patterns", mode="before")
    @classmethod
    def _one_or_many(cls, patterns: Any) -> Any:
        return [patterns] if isinstance(patterns, str) else patterns

    @field_validator("boresight", "up", mode="before")
    @classmethod
    def _signed(cls, axis: Any) -> Any:
        return f"+{axis.lower()}" if axis in tuple("xyzXYZ") else axis

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.up and self.up[1] == (self.boresight or "+x")[1]:
            raise ValueError("has up along its boresight. Name two axes at a right angle.")
        if self.ports and len(set(self.ports)) < len(self.ports):
            raise ValueError("names a port twice in ports. Give each element its own.")
        for key in "boresight", "up", "phase_reference", "origin_m":
            if getattr(self, key) and not self.patterns:
                raise ValueError(f"has {key} without patterns. Name the pattern files too.")
        return self


_NO_DATA = AntennaData()


@lru_cache(16)
def _design(name: str, elements: int, data: AntennaData, feed_phase_deg: float) -> AntennaDesign:
    patterns = s_parameters = None
    if packed := data.harmonics:
        count, bins = packed.shape[0], len(packed.frequencies_hz)
        shape = (math.isqrt(count) ** 2, bins, elements, 3)
        harmonics = np.broadcast_to(packed.values(), shape)  # one pattern may stand for all
        patterns = Patterns(
            np.array(packed.frequencies_hz), harmonics, np.array(data.grid_from_local, float)
        )
    if packed := data.s_parameters:
        matrices = packed.values().reshape(len(packed.frequencies_hz), elements, elements)
        s_parameters = SParameters(np.array(packed.frequencies_hz), matrices)
    return AntennaDesign(name, elements, patterns, s_parameters, math.radians(feed_phase_deg))
