"""Raw captures: what the radios recorded, and all that is needed to interpret it."""

from dataclasses import dataclass, field

import numpy as np

from hwsync.model.pilots import PilotPlan

FULL_SCALE = 32768
"""The count that stands for a converter's full scale."""

Settings = dict[str, str | int | float | bool]
"""A radio's settings as it applied them."""


@dataclass(frozen=True, eq=False)
class Reception:
    """One aperture's recording of another's repeating pilot.

    A tick is one sample period on that aperture's own clock.

    Attributes:
        band: Index of the sub-band.
        tx_state, rx_state: Switch states; 0 without a switch.
        tx_tick: When the transmitter began the pilot period that was expected to arrive at the
            first sample, give or take half a period.
        rx_tick, rx_fraction: When the first sample was taken: whole ticks, and the rest.
        time_s: When the first sample left the transmitter, after the snapshot's instant.
        samples: int16, shape (radio channel, sample, 2) for I and Q, a whole number of pilot
            periods. A mixer's mirroring is undone. No samples when the radio failed.
        flags: Short words for what went wrong, such as "clipped" or "timeout".
    """

    rx: str
    tx: str
    band: int
    tx_state: int
    rx_state: int
    tx_tick: int
    rx_tick: int
    rx_fraction: float
    time_s: float
    samples: np.ndarray
    flags: tuple[str, ...] = ()

    @property
    def key(self) -> tuple[str, str, int, int, int]:
        """Equal for receptions that measure the same thing."""
        return self.rx, self.tx, self.band, self.tx_state, self.rx_state


@dataclass(frozen=True, eq=False)
class RawSnapshot:
    """One round in which every aperture sent in turn.

    Attributes:
        time_s: The instant to which all links are referred, after `RawHeader.started_unix_s`.
        session: Names the opening of the radios. Their phases change with each.
        receptions: In the order taken. Of those with the same link, band and switch states, the
            first gives the channel and the others measure the oscillators.
        reopened: The apertures whose radios were lost in this session and have come back.
    """

    time_s: float
    session: str
    receptions: tuple[Reception, ...]
    reopened: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RawHeader:
    """What holds for all snapshots of a capture.

    Attributes:
        started_unix_s: When the capture began; 0 on simulated radios, whose time is virtual.
        settings: By aperture. Each has "driver" and "timing", and what its driver read back.
        reference: A round through the known channel of the setup's `[reference]`.
        cables: By aperture, the transmission of its reference cable, complex, shape
            (band, point, element) on `pilots.points_hz`, with `cable_delays_s` taken out.
    """

    pilots: PilotPlan
    started_unix_s: float
    settings: dict[str, Settings]
    reference: RawSnapshot | None = None
    cables: dict[str, np.ndarray] = field(default_factory=dict)
    cable_delays_s: dict[str, float] = field(default_factory=dict)
