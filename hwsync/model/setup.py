"""The setup: the apertures, what is known of each, and bounds on the rest."""

from typing import Literal

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT, rectangular_elements
from hwsync.model.hardware import Pilots, RadioSetup
from hwsync.model.schema import Table, Vector
from hwsync.model.simulation import Simulation


class ArrayLayout(Table):
    """A rectangular grid, or element positions in the array's local frame."""

    columns: int | None = None
    rows: int | None = None
    spacing_wavelengths: float | None = None
    elements_m: tuple[Vector, ...] | None = None


class Prior(Table):
    """Bounds on the unknowns. Equal bounds fix a coordinate; a missing bound is open."""

    position_min_m: Vector | None = None
    position_max_m: Vector | None = None
    clock_offset_min_s: float | None = None
    clock_offset_max_s: float | None = None


class Aperture(Table):
    """One antenna array. Each quantity is known if given and estimated if not."""

    array: ArrayLayout
    pattern: Literal["front", "isotropic"] = "front"
    position_m: Vector | None = None
    orientation_deg: Vector | None = None
    clock_offset_s: float | None = None
    phase_offset_rad: float | None = None
    prior: Prior = Prior()
    radio: RadioSetup | None = None


class Setup(Table):
    """A whole setup file."""

    carrier_hz: float
    apertures: dict[str, Aperture]
    prior: Prior = Prior()
    pilots: Pilots = Pilots()
    simulation: Simulation | None = None

    def elements_m(self, name: str) -> np.ndarray:
        """Local positions of an aperture's elements, shape (element, 3)."""
        array = self.apertures[name].array
        if array.elements_m is not None:
            return np.array(array.elements_m, dtype=float)
        assert array.columns and array.rows and array.spacing_wavelengths
        spacing_m = array.spacing_wavelengths * SPEED_OF_LIGHT / self.carrier_hz
        return rectangular_elements(array.columns, array.rows, spacing_m)

    def prior_of(self, name: str) -> Prior:
        """The shared prior, overridden key by key by the aperture's own."""
        own = self.apertures[name].prior.model_dump(exclude_none=True)
        return self.prior.model_copy(update=own)
