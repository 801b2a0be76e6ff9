"""What a self-calibration learnt of the antennas, the chains and the surveys.

A chain or an element multiplies the channel by exp(sum_m c[m] P_m(x)), where P_m is a Legendre
polynomial and x runs from -1 to 1 across `band_hz`. The coefficients c are complex.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre

# The directions of the maps, in the array's frame.
AZIMUTHS_DEG = ELEVATIONS_DEG = np.arange(-75.0, 76.0, 10.0)


@dataclass(frozen=True, eq=False)
class ApertureModel:
    """One aperture.

    Attributes:
        antenna: Its entry in `ArrayModel.antennas`.
        elements_m: The layout that the setup gave, and `shifts_m`, what to add; (element, 3).
        survey: The setup's position (m), world-from-array matrix by rows and clock offset (m).
        chains: Shape (rx or tx, order, element).
        responses: How its elements depart from their design, shape (term, order, element).
        mismatch: What its elements add to the diagonal of their design's `coupling`, shape (order,
            element); empty for nothing.
    """

    antenna: str
    elements_m: np.ndarray
    shifts_m: np.ndarray
    survey: np.ndarray
    chains: np.ndarray
    responses: np.ndarray
    mismatch: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class AntennaModel:
    """One design.

    Attributes:
        boresight_field: Of the declared patterns, shape (element, 3); zeros without patterns.
        responses: Each element's departure from those, or from an ideal element, in smooth terms
            of direction; shape (term, order, element).
        maps: For people: "delay_m", "bending_deg" and "phase_deg", each also with "_std", and
            "links", the directions seen. Shape (elevation, azimuth).
        coupling: The matrix that undoes the mutual coupling, less that of the patterns or else the
            identity. Shape (order, element, element), in `band_terms`; empty for nothing.
    """

    boresight_field: np.ndarray
    responses: np.ndarray
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    coupling: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Validation:
    """RMS residuals of snapshots that the model had not seen, once their poses are fitted.

    Attributes:
        direction_deg: Of the direction cosines, as an angle at boresight.
        elements_db: Of the elements' responses on the median link, noise and echoes included.
        chi_squared: Per spare measurement. Above 1, the model is too sure of itself.
        phase_deg: Of the carrier phases; NaN if the model has none.
    """

    snapshots: int
    delay_m: float
    direction_deg: float
    elements_db: float
    chi_squared: float
    phase_deg: float


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """The result of `selfcal`, for `estimate`, `run` and `beamform`.

    Attributes:
        band_hz: The lowest and the highest frequency that it was learnt on.
        variables: The blocks of `mean` and `covariance`, each named "cause/owner". They are the
            errors that links share: of delay (m), direction (cosines), phase (rad) and survey.
        link_errors: The scales of what is left on single links, by cause.
        snapshots: How many it was learnt from.
        undetermined: A sentence on each thing that the recording left open.
        advice: Where to put an array next.
    """

    carrier_hz: float
    band_hz: tuple[float, float]
    apertures: dict[str, ApertureModel]
    antennas: dict[str, AntennaModel]
    variables: tuple[str, ...]
    mean: np.ndarray
    covariance: np.ndarray
    link_errors: dict[str, float]
    snapshots: int = 0
    held_out: Validation | None = None
    undetermined: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()

    @property
    def coherent(self) -> bool:
        """Whether it holds carrier phases."""
        return any(name.startswith("aperture phase/") for name in self.variables)

    def summary(self) -> dict[str, str]:
        """Lines for people, by label. Their wording may change."""
        lines = {"learnt from": f"{self.snapshots} snapshot(s)"}
        for name, aperture in self.apertures.items():
            lines[f"aperture {name}"] = (
                f"{len(aperture.elements_m)} element(s), antenna {aperture.antenna}"
            )
        lines["carrier phase"] = "learnt" if self.coherent else "not learnt"
        if found := self.held_out:
            figures = {
                "delay {:.1f} mm": 1e3 * found.delay_m,
                "direction {:.2f} deg": found.direction_deg,
                "carrier phase {:.1f} deg": found.phase_deg,
                "elements {:.0f} dB": found.elements_db,
                "chi-squared {:.2f} per degree of freedom": found.chi_squared,
            }
            known = [text.format(value) for text, value in figures.items() if np.isfinite(value)]
            lines["held-out residuals"] = f"{', '.join(known)} ({found.snapshots} snapshots)"
        for label, sentences in ("undetermined", self.undetermined), ("next", self.advice):
            lines |= {f"{label} {n}": text for n, text in enumerate(sentences, start=1)}
        return lines


def band_terms(band_hz: tuple[float, float], frequencies_hz: np.ndarray, orders: int) -> np.ndarray:
    """P_m(x), shape (frequency, order)."""
    half_hz = (band_hz[1] - band_hz[0]) / 2
    return legendre.legvander(
        (frequencies_hz - band_hz[0] - half_hz) / (half_hz or np.inf), orders - 1
    )
