"""The `[antennas.NAME]` table, and the packed form in which its files travel inside a setup."""

import base64
import math
import zlib
from dataclasses import replace
from functools import cache, lru_cache
from importlib import resources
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
        built_in: A full-wave design that comes with hwsync, in place of `patterns`.
        boresight, up: The files' axes that are the array's +x and +z.
        phase_reference: Whether the patterns' phases refer to one origin or each to its element.
        origin_m: Where the array's origin lies in the files' frame.
        ports: For each element, the number from 1 of its pattern and its Touchstone port.
        feed_phase_deg: The electrical length from a port of `s_parameters` to its element.
        data: Filled from the files when a setup file is loaded; recordings carry it along.
    """

    patterns: tuple[SetupPath, ...] | None = Field(default=None, min_length=1)
    s_parameters: SetupPath | None = None
    built_in: Literal["dipoles"] | None = None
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
    def has_source(self) -> bool:
        return bool(self.names_files or self.built_in or self.data)

    @property
    def files_from_local(self) -> np.ndarray:
        """The array's x, y and z as columns, in the files' frame."""
        boresight = self.boresight or "+x"
        up = self.up or ("+y" if boresight[1] == "z" else "+z")
        x, z = (float(f"{axis[0]}1") * np.eye(3)["xyz".index(axis[1])] for axis in (boresight, up))
        return np.stack([x, np.cross(z, x), z], axis=1)

    def design(self, name: str, elements_m: np.ndarray, carrier_hz: float) -> AntennaDesign:
        """The table as arrays, for elements of shape (element, 3). The result is cached."""
        if self.built_in:
            return _built_in(name, self.built_in, _like_four_by_four(elements_m), carrier_hz)
        if self.names_files and self.data is None:
            raise InputError(
                f"The files of the antenna {name} have not been read. "
                "Load the setup with hwsync.load_setup."
            )
        try:
            return _design(name, len(elements_m), self.data or _NO_DATA, self.feed_phase_deg or 0.0)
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
        if self.built_in and self.names_files:
            raise ValueError("mixes built_in with files. Give one or the other.")
        if self.ports and len(set(self.ports)) < len(self.ports):
            raise ValueError("names a port twice in ports. Give each element its own.")
        for key in "boresight", "up", "phase_reference", "origin_m":
            if getattr(self, key) and not self.patterns:
                raise ValueError(f"has {key} without patterns. Name the pattern files too.")
        return self


_NO_DATA = AntennaData()


def _like_four_by_four(elements_m: np.ndarray) -> tuple[int, ...]:
    """For each element, the one of a 4 x 4 grid that lies alike: at a corner, an edge or inside."""
    across = elements_m[:, 1:] - elements_m[:, 1:].min(axis=0)
    share = np.divide(across, across.max(axis=0), where=across.any(axis=0), out=0 * across + 0.5)
    return tuple(np.searchsorted([0.01, 0.51, 0.99], share) @ [4, 1])


@lru_cache(64)
def _built_in(name: str, kind: str, like: tuple[int, ...], carrier_hz: float) -> AntennaDesign:
    solved = _solved(kind)
    scaled_hz = solved.frequencies_hz * carrier_hz / solved.frequencies_hz.mean()
    patterns = replace(solved, frequencies_hz=scaled_hz, of_element=np.array(like))
    return AntennaDesign(name, len(like), patterns)


@cache
def _solved(kind: str) -> Patterns:
    """A 4 x 4 array from scripts/solve_antennas.py."""
    text = resources.files("hwsync.model").joinpath(f"{kind}.json").read_text()
    patterns = _design(kind, 16, AntennaData.model_validate_json(text), 0.0).patterns
    assert patterns
    return patterns


@lru_cache(64)
def _design(name: str, elements: int, data: AntennaData, feed_phase_deg: float) -> AntennaDesign:
    patterns = s_parameters = None
    if packed := data.harmonics:
        count, bins = packed.shape[0], len(packed.frequencies_hz)
        shared = packed.shape[2:] == (1, 3)
        patterns = Patterns(
            np.array(packed.frequencies_hz),
            packed.values().reshape(math.isqrt(count) ** 2, bins, 1 if shared else elements, 3),
            np.array(data.grid_from_local, float),
            np.zeros(elements, int) if shared else None,
        )
    if packed := data.s_parameters:
        matrices = packed.values().reshape(len(packed.frequencies_hz), elements, elements)
        s_parameters = SParameters(np.array(packed.frequencies_hz), matrices)
    return AntennaDesign(name, elements, patterns, s_parameters, math.radians(feed_phase_deg))
