"""Capturing and calibrating in memory, and sending through the same opened radios."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike

import numpy as np

from hwsync.api.calibrate import make_calibrator
from hwsync.api.radios import open_radios, seeded_setup
from hwsync.calibration.apply import Calibrator
from hwsync.drivers.session import Session
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.raw import RawSnapshot
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot


class Live:
    """Opened and calibrated radios.

    Attributes:
        setup: With the seed in use.
        header: What a raw file of these snapshots needs.
        calibration: The chains that are taken out, if any are known.
    """

    def __init__(self, setup: Setup, session: Session, calibrator: Calibrator) -> None:
        self.setup, self.header = setup, session.header
        self.calibration = calibrator.calibration
        self._session, self._calibrator = session, calibrator

    def snapshots(
        self, count: int | None = None, start: int = 0
    ) -> Iterator[tuple[RawSnapshot, Snapshot, dict[str, State] | None]]:
        """Raw and calibrated snapshots, with the truth if simulated; endless without `count`."""
        for raw, truth in self.captures(count, start):
            yield raw, self.calibrated(raw), truth

    def captures(
        self, count: int | None = None, start: int = 0
    ) -> Iterator[tuple[RawSnapshot, dict[str, State] | None]]:
        """As `snapshots`, before they are calibrated."""
        return itertools.islice(self._session.snapshots(start), count)

    def calibrated(self, raw: RawSnapshot) -> Snapshot:
        return self._calibrator(raw)

    def send_weights(self, weights: Mapping[str, np.ndarray], probe: str) -> np.ndarray:
        """Send from several apertures at once, and return what `probe` receives.

        Args:
            weights: By aperture, the complex amplitude at each antenna, shape (bin, element).

        Returns:
            Shape (bin, probe element): the sum over the apertures of their whole channel to the
            probe, as in a snapshot, times their weights; plus noise.
        """
        setup, bins = self.setup, len(self.header.pilots.bins_hz)
        if probe in weights or not {probe, *weights} <= set(setup.apertures):
            raise InputError(
                f"The probe and the senders must be different ones of {', '.join(setup.apertures)}."
            )
        for name, each in weights.items():
            shape = (bins, setup.element_count(name))
            if each.shape != shape or not np.isfinite(each).all():
                raise InputError(
                    f"The weights of {name} must be finite and of shape {shape}, not {each.shape}."
                )
        tones = {name: self._calibrator.tones_for(name, each) for name, each in weights.items()}
        if not any(each.any() for each in tones.values()):
            raise InputError("All weights are zero, so there is nothing to send.")
        return self._calibrator.at_antennas(probe, self._session.send_tones(tones, probe))


@contextmanager
def open_live(
    setup: Setup | str | PathLike[str],
    *,
    seed: int | None = None,
    transmit: bool = False,
    calibration: str | PathLike[str] | None = None,
) -> Iterator[Live]:
    """Open the radios and calibrate them. The arguments are those of `capture` and `calibrate`."""
    setup = seeded_setup(setup, seed)
    with open_radios(setup, transmit=transmit, reference=calibration is None) as session:
        yield Live(setup, session, make_calibrator(setup, session.header, calibration))
